"""Measuring beads without fitting a pupil: the widths of small beads, and the centres of large ones."""

import dataclasses
import datetime
import hashlib
from collections.abc import Iterable, Sequence
from importlib.metadata import version
from typing import NamedTuple, Self

import numpy as np
from threadpoolctl import threadpool_limits

from .._types import Numbers, PartialSpacing
from ..imaging._camera import Camera
from ..imaging.modalities._modality import Modality, as_modality
from ..numerics._arrays import to_host
from ..optics._microscope import Microscope
from ._fit import CountsWithSpacing
from ._records import FittedStack, MeasuredBead, Rejected
from ._widths import BeadWidths
from .beads._initialize import _LARGE_BEAD_DIAMETER
from .detect._centre import centre_of_symmetry
from .detect._defects import noise_level, repair_spikes
from .detect._detections import Detections, NoBeadError, choose_spots, detect_spots
from .detect._large_beads import MIN_LARGE_DIAMETER, LargeSpot, find_large_spots
from .detect._profile import measure_profile
from .detect._scans import Scan, as_scans, pixel_size_warning
from .detect._spots import Spot
from .diagnose._processing import padding_finding
from .diagnose._status import Finding

_MAX_SMALL_DIAMETER, _MAX_DIAMETER = 5.0, 30.0  # µm
_MIN_LARGE_DIAMETER_FOR_FIT = 8.0  # wavelength / NA; a pupil fit can model a stated size below this
_MIN_WIDTH_RATIO = 0.65  # No pupil makes a PSF narrower than this fraction of the usual limit.
_MIN_LENGTH_RATIO = 0.5  # No mismatch of indices makes a sphere look flatter than this.
_LARGE_BEAD_REACH = 0.75  # the radius, in diameters, within which the symmetry is measured


def measure_widths(
    data: Numbers | CountsWithSpacing | Sequence[Numbers | CountsWithSpacing],
    microscope: Microscope,
    spacing: PartialSpacing | np.ndarray | None = None,
    *,
    z: Numbers | None = None,
    bead_diameter: float = 0.0,
    camera: Camera | None = None,
    modality: Modality | str = "widefield",
    mask: Numbers | None = None,
    max_beads: int = 300,
) -> BeadWidths:
    """Find the beads in raw stacks, and measure their widths as MetroloJ_QC does, by Gaussian fits.

    The beads are chosen and measured as by `fit`, whose arguments these are. No pupil is fitted and
    nothing is compiled, so this is much faster, but it cannot show that an objective is good.

    Raises:
        ValueError: If the input is invalid, holds no bead, or shows beads of several µm.
    """
    stacks = BeadRecording.checked(
        data, microscope, spacing, z, bead_diameter, camera, modality, mask
    )
    stacks.require_small_beads(for_pupil=False)
    return stacks.measure_small_beads(max_beads)


class BeadRecording(NamedTuple):
    """The validated stacks of one colour, with what the user has stated about them."""

    scans: list[Scan]
    microscope: Microscope
    modality: Modality
    scope: Microscope  # a widefield microscope of the same resolution, with NumPy leaves
    camera: Camera
    bead_diameter: float

    @classmethod
    def checked(
        cls,
        data: object,
        microscope: Microscope,
        spacing: PartialSpacing | np.ndarray | None,
        z: Numbers | None,
        bead_diameter: float,
        camera: Camera | None,
        modality: Modality | str,
        mask: Numbers | None,
    ) -> Self:
        if not isinstance(microscope, Microscope) or (scope := to_host(microscope)) is None:
            raise ValueError(
                "microscope must be a dp.Microscope, and cannot be traced by jit or vmap."
            )
        if not isinstance(camera, Camera | None):
            raise ValueError(f"camera is a {type(camera).__name__}; give a dp.Camera.")
        if not 0 <= bead_diameter <= _MAX_DIAMETER:
            hint = (
                f"did you mean {bead_diameter / 1000:g}?" if bead_diameter > 0 else "0 is a point."
            )
            raise ValueError(f"bead_diameter={bead_diameter:g} is in µm; {hint}")
        modality = as_modality(modality)
        scope = modality.equivalent(scope) if modality.scans else scope
        scans = as_scans(data, scope, spacing, z, mask)
        return cls(scans, microscope, modality, scope, camera or Camera(), float(bead_diameter))

    def large_spots(self, for_pupil: bool) -> list[list[LargeSpot]] | None:
        """Return each stack's large objects, or None if the beads are small enough to show the PSF."""
        optics = to_host(self.microscope) or self.microscope
        resolution, stated = float(optics.wavelength / optics.rim), self.bead_diameter
        limit = (_MIN_LARGE_DIAMETER_FOR_FIT if for_pupil else MIN_LARGE_DIAMETER) * resolution
        if 0 < stated < min(limit, _MAX_SMALL_DIAMETER):
            return None
        spots = [find_large_spots(scan, resolution, stated) for scan in self.scans]
        return spots if stated or all(spots) else None

    def require_small_beads(self, for_pupil: bool) -> None:
        if (spots := self.large_spots(for_pupil)) is None:
            return
        if not any(spots):
            raise NoBeadError(self._no_large_bead)
        size = self.bead_diameter or spots[0][0].diameter
        doubt = " If that object is dirt among small beads, give their size with `bead_diameter=`."
        raise ValueError(
            f"A bead of about {size:.2g} µm is too large to show the PSF, so one colour of it says "
            "nothing about the objective. Record beads of 100 to 200 nm for that. A large bead gives "
            "the offsets between colours: give all its colours together, with `wavelengths=`."
            + ("" if self.bead_diameter else doubt)
        )

    @property
    def _no_large_bead(self) -> str:
        size = f"of {self.bead_diameter:g} µm " if self.bead_diameter else ""
        return f"No whole bead {size}was found. Check the pixel size, and `bead_diameter=` (in µm)."

    def measure_small_beads(self, max_beads: int) -> BeadWidths:
        if max_beads < 1:
            raise ValueError(f"max_beads={max_beads} must be at least 1.")
        scope, sectioned = self.scope, self.modality.scans  # Scanning rejects out-of-focus light.
        resolution = float(scope.wavelength / scope.rim)  # `rim` is the usable NA.
        with threadpool_limits(1, user_api="blas"):  # Threads only slow these small matrices down.
            stacks = [
                detect_spots(i, s, scope, self.camera, sectioned) for i, s in enumerate(self.scans)
            ]
            is_wide = self.bead_diameter > _LARGE_BEAD_DIAMETER * resolution
            spots, dropped = choose_spots(stacks, max_beads, is_wide)
            beads = [_measure_small_bead(stacks[spot.stack], spot, scope) for spot in spots]
        rejected = [Rejected(spot.stack, spot.position, reason) for spot, reason in dropped]
        result = self._result(beads, rejected, [stack.hot_pixels for stack in stacks])
        findings = [_scale_finding(result, self.scans[0], scope)]
        findings += [padding_finding(stack.scan.counts, stack.padding) for stack in stacks][:1]
        if flaw := spots[0].flaw:  # A spot with a flaw is chosen only if there is no better one.
            findings.append(Finding("flawed", f"The only usable bead is flawed ({flaw})."))
        return dataclasses.replace(result, findings=tuple(filter(None, findings)))

    def locate_large_beads(self, spots: Sequence[LargeSpot], max_beads: int) -> BeadWidths:
        """Measure the centres of the first stack's large objects."""
        if not (whole := [spot for spot in spots if not spot.flaw][:max_beads]):
            raise NoBeadError(self._no_large_bead)
        scan, located, cut_off = self.scans[0], [], []
        # Saturated voxels stay in use, since clipping keeps the image symmetric.
        hot = repair_spikes(
            scan.counts.astype(np.float32), noise_level(scan.counts), resolved=False
        )
        usable = ~hot if scan.mask is None else scan.mask & ~hot
        for spot in whole:
            radii = np.full(3, _LARGE_BEAD_REACH * spot.diameter)
            position, error, is_inside = centre_of_symmetry(
                scan, usable, spot.position, radii, 1 / 16
            )
            bead = MeasuredBead(0, position, error, spot.height, diameter=spot.diameter)
            (located if is_inside else cut_off).append(bead)
        outside = "its centre lies at the end of the stack, or beyond it"
        rejected = [Rejected(0, spot.position, spot.flaw) for spot in spots if spot.flaw]
        if located:
            rejected += [Rejected(0, bead.position, f"edge: {outside}") for bead in cut_off]
            findings = [_z_step_finding(whole[0])]
        else:
            cure = "Record planes on both sides of the bead's equator."
            text = f"The offset along z is unknown, since the bead is cut off: {outside}. {cure}"
            findings = [Finding("too_little_range", text)]
        return self._result(
            located or cut_off, rejected, [int(hot[0].sum())], filter(None, findings)
        )

    def _result(
        self,
        beads: Iterable[MeasuredBead],
        rejected: Iterable[Rejected],
        hot_pixels: Sequence[int],
        findings: Iterable[Finding] = (),
    ) -> BeadWidths:
        stacks, inputs = [], []
        for scan, hot in zip(self.scans, hot_pixels, strict=True):
            counts = np.ascontiguousarray(scan.counts)
            camera = self.camera.cropped(counts.shape[1:])
            stacks.append(FittedStack(counts.shape, scan.z, scan.pixel, camera, hot))
            array = {"shape": list(counts.shape), "dtype": counts.dtype.name}
            inputs.append(
                {**scan.origin, **array, "sha256": hashlib.sha256(counts.data).hexdigest()}
            )
        provenance = {
            "created": datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
            "versions": {"diffpsf": version("diffpsf")},
            "inputs": inputs,
        }
        records = tuple(beads), tuple(rejected), tuple(stacks)
        optics = self.microscope, self.modality
        return BeadWidths(*optics, *records, self.bead_diameter, provenance, tuple(findings))


def _measure_small_bead(stack: Detections, spot: Spot, scope: Microscope) -> MeasuredBead:
    resolution = float(scope.wavelength / scope.rim)
    profile = measure_profile(stack.scan, stack.usable, spot.position, resolution)
    # The centre is measured within about the PSF's first dark ring, or more of a wider image.
    least = np.array([1.5 / float(scope.cutoff[0]), resolution, resolution])
    radii = np.clip(1.2 * np.nan_to_num(np.array(profile.fwhm, float)), least, 3 * least)
    position, error, _ = centre_of_symmetry(stack.scan, stack.usable, spot.position, radii, 1 / 5)
    return MeasuredBead(spot.stack, position, error, spot.height, profile)


def _scale_finding(result: BeadWidths, scan: Scan, scope: Microscope) -> Finding | None:
    """Detect an image that is sharper than the optics allow, whose widths would pass for no merit."""
    axial, lateral = map(float, scope.cutoff)
    if message := pixel_size_warning(scan.counts, max(scan.pixel), lateral):
        return Finding("scale", message)
    ratios = np.nan_to_num(result.fwhm * [axial / 0.886, lateral, lateral], nan=1.0)
    if (ratio := ratios.min()) > _MIN_WIDTH_RATIO:
        return None
    kind, suspect = (
        ("scale", "pixel size") if ratios[1:].min() < _MIN_WIDTH_RATIO else ("z_step", "z step")
    )
    return Finding(
        kind,
        f"The FWHM along {'zyx'[ratios.argmin()]} is only {ratio:.2f} times the least that these optics "
        f"can give. Check the {suspect}, the NA and the wavelength, and that the stack is raw.",
    )


def _z_step_finding(spot: LargeSpot) -> Finding | None:
    if spot.length is None or spot.length > _MIN_LENGTH_RATIO * spot.diameter:
        return None
    text = (
        f"The bead is {spot.diameter:.2g} µm wide, but only about {spot.length:.2g} µm tall. If it is a "
        f"sphere, the z step and the offsets along z are about {spot.diameter / spot.length:.0f} times "
        "as large as stated. Check the z step."
    )
    return Finding("z_step", text, undermines=False)  # The offsets are still right in planes.

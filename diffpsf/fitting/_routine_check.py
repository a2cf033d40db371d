"""Measures of beads for a facility's routine quality check: widths, Strehl ratio and flatness."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol, Self

import numpy as np
from jaxtyping import Float, Int

from ..imaging.modalities._modality import FITTABLE_MODALITIES, Modality
from ..metrics._focus import facility_fwhm
from ..numerics._arrays import to_host
from ..optics._microscope import Microscope
from ._document import JsonObject
from ._records import Bead, FittedStack, MeasuredBead
from ._result import FitResult

_MIN_BEADS_FOR_TILT, _MIN_BEADS_FOR_CURVATURE = 4, 6


class BeadMeasurements(Protocol):
    """What a `FitResult` has in common with `BeadWidths`, which is measured without fitting a pupil."""

    @property
    def microscope(self) -> Microscope: ...

    @property
    def modality(self) -> Modality: ...

    @property
    def beads(self) -> Sequence[Bead | MeasuredBead]: ...

    @property
    def stacks(self) -> Sequence[FittedStack]: ...

    @property
    def provenance(self) -> JsonObject: ...


class Tolerances(NamedTuple):
    """The limits within which a microscope passes.

    `lateral` and `axial` limit the measured FWHM over the theoretical one. `r2` is the least R² at which
    a bead's Gaussian fit counts. `colours` limits two channels' offset, in theoretical FWHMs.
    """

    lateral: float = 1.5
    axial: float = 2.0
    r2: float = 0.95
    colours: float = 1.0

    @classmethod
    def of(cls, result: BeadMeasurements) -> Self:
        return cls(**result.provenance.get("tolerances", {}))  # The provenance holds the settings.


class FwhmStatistics(NamedTuple):
    """Statistics of the (z, y, x) FWHM in µm over the beads that a Gaussian fits well, or NaN."""

    mean: Float[np.ndarray, "3"]
    standard_deviation: Float[np.ndarray, "3"]
    bead_counts: Int[np.ndarray, "3"]  # The number of beads that count on each axis.
    theory: Float[np.ndarray, "3"]
    limits: Float[np.ndarray, "3"]  # The largest ratio of `mean` to `theory` that passes.

    @property
    def passed(self) -> bool | None:
        """Whether all widths are within their limits, or None if none fails but one is unknown."""
        if (self.mean > self.limits * self.theory).any():
            return False
        return True if self.bead_counts.all() else None


def acquisition_labels(result: BeadMeasurements) -> dict[str, str]:
    """Return texts such as the objective's name and the date. The user's texts take precedence."""
    # The provenance has the metadata of each input stack under "inputs".
    return result.provenance["inputs"][0].get("labels", {}) | result.provenance.get("labels", {})


def theoretical_fwhm(result: BeadMeasurements) -> Float[np.ndarray, "3"]:
    """Return the (z, y, x) FWHM in µm by the textbook formula for the fit's modality."""
    scope, name = result.microscope, result.modality.name
    if name == "confocal" and result.provenance["inputs"][0].get("modality") == "spinning-disk":
        name = "spinning-disk"
    elif name not in (*FITTABLE_MODALITIES, "spinning-disk"):
        # Only widefield, confocal, two-photon and spinning-disk have formulas. Any other microscope
        # counts as confocal if it scans a focus.
        name = "confocal" if result.modality.scans else "widefield"
    na, index, emission = map(float, (scope.na, scope.n_immersion, scope.wavelength))
    excitation = result.modality.excitation or emission  # the laser's wavelength, if it is known
    return np.array(facility_fwhm(name, na, index, emission, excitation))


def reliable_bead_fwhms(result: BeadMeasurements) -> Float[np.ndarray, "bead 3"]:
    """Return each bead's (z, y, x) FWHM in µm, with NaN where a Gaussian fits poorly."""
    # A bead's `profile` holds Gaussian fits to the lines through its brightest voxel along z, y and x.
    r2 = np.array([bead.profile.r2 if bead.profile else [None] * 3 for bead in result.beads], float)
    return np.where(r2 >= Tolerances.of(result).r2, [bead.fwhm for bead in result.beads], np.nan)


def fwhm_statistics(result: BeadMeasurements) -> FwhmStatistics:
    columns = [column[np.isfinite(column)] for column in reliable_bead_fwhms(result).T]
    tolerances = Tolerances.of(result)
    return FwhmStatistics(
        np.array([c.mean() if len(c) else np.nan for c in columns]),
        np.array([c.std(ddof=1) if len(c) > 1 else np.nan for c in columns]),
        np.array([len(c) for c in columns]),
        theoretical_fwhm(result),
        np.array([tolerances.axial, tolerances.lateral, tolerances.lateral]),
    )


def field_centre(result: BeadMeasurements) -> Float[np.ndarray, "2"]:
    """Return the first stack's centre, (y, x) in µm from voxel 0."""
    return (np.array(result.stacks[0].shape[1:]) - 1) / 2 * result.stacks[0].pixel


def _wavenumber(result: FitResult) -> float:
    """Return 2π / wavelength. `to_host` gives NumPy leaves (None if traced), to avoid compiling."""
    return float((to_host(result.microscope) or result.microscope).wavenumber)


def relative_strehl(result: FitResult) -> Float[np.ndarray, " bead"]:
    """Return each bead's Strehl ratio over the fit's, from its local pupil or else its peak height."""
    if result.field_order:  # The fitted aberrations vary over the field, as polynomials.
        squares = [np.sum(np.square(result.pupil_at(b.position).zernike)) for b in result.beads]
        excess_variance = np.array(squares) - np.sum(np.square(result.pupil.zernike))
        return np.exp(-(_wavenumber(result) ** 2) * excess_variance)
    peaks = np.array([(b.profile and b.profile.height / b.photons) or np.nan for b in result.beads])
    return peaks / np.nanmedian(peaks) if np.isfinite(peaks).any() else peaks


def focal_surface(result: BeadMeasurements) -> dict[str, tuple[float, float]]:
    """Return the slide's tilts (mrad) and the field's sag at a corner (µm), with standard errors."""
    points = np.array([bead.position for bead in result.beads if bead.stack == 0]).reshape(-1, 3)
    y, x = (points[:, 1:] - field_centre(result)).T
    terms = {"height": 1 + 0 * y, "tilt y": y / 1e3, "tilt x": x / 1e3}
    if len(points) >= _MIN_BEADS_FOR_CURVATURE:
        terms["sag"] = (y**2 + x**2) / np.sum(field_centre(result) ** 2)
    design = np.stack(list(terms.values()), 1)
    if len(points) < _MIN_BEADS_FOR_TILT or np.linalg.matrix_rank(design) < len(terms):
        return {}
    inverse = np.linalg.pinv(design)
    values = inverse @ points[:, 0]
    variance = np.sum((points[:, 0] - design @ values) ** 2) / (len(points) - len(terms))
    estimates = zip(terms, values, np.sqrt(variance * np.sum(inverse**2, 1)), strict=True)
    return {name: (float(v), float(error)) for name, v, error in estimates if name != "height"}

"""From optics and their margins to the worst case that a sampling must resolve, and to its valid range.

A sampling is a PSF method's set of sample counts, which is fixed when the model is built. A margin is
how far the user lets a parameter move afterwards, and the worst case is the most demanding optics within
the margins. "Slack" is a small default margin, so that small changes need no new sampling. An argument
`slack` switches it on (1) or off (0). The valid range is a list of `Limit`s, each with a name, two
bounds, the subject of its warning, and the margins that the warning suggests widening.
"""

import dataclasses
import functools
import itertools
from typing import NamedTuple

import jax
import numpy as np

from ...numerics._arrays import array_namespace
from ...numerics._leaves import named_leaves, replace_leaves
from ...optics._grid import Grid
from ...optics._microscope import Microscope
from ...optics._pupil import Pupil
from . import _criteria as criteria
from ._limits import Limit, Limits, Quantity
from ._margin import SamplingMargin, is_refractive_index
from ._worst_case import WorstCaseOptics, ZernikeBox, worst_case_pupil, worst_wavefront

MAX_PANEL_GROWTH = 1.1
"""How much a panel may widen. Critical angles and masks' "steps" (jumps) cut the pupil into panels."""

_WAVELENGTH_SLACK = 0.025  # This and the next two are fractions of the value.
_NA_SLACK = 0.02
_INDEX_SLACK = 0.05
_TILT_SLACK = 0.005  # radians
_AXIAL_SLACK = 0.15  # depths of focus
_LATERAL_SLACK = 0.2  # wavelength / NA
_NA_OR_INDEX = "na, n_sample or n_immersion"


class ValidRange(NamedTuple):
    """The range of optics in which a method's sampling is valid."""

    limits: Limits
    margin: SamplingMargin
    rim: float  # The pupil's radius as an NA, out to which `measure` divides it into annular zones.
    zernike_box: ZernikeBox  # The lowest and the highest value of each Zernike coefficient.

    def measure(self, scope: Microscope, pupil: Pupil) -> dict[str, Quantity]:
        """Return the quantities that the limits apply to."""
        # The layers give each zone of the pupil its own focus, whose z is complex for evanescent light.
        foci = criteria.zone_foci(scope, pupil, self.rim)
        xp, glass = array_namespace(scope.na), scope.coverslip
        measures = {
            "wavelength": lambda: scope.wavelength,
            "na": lambda: scope.rim,  # The NA at which the pupil ends, perhaps at a critical angle.
            "n_immersion": lambda: scope.n_immersion,
            "sines": lambda: criteria.marginal_sines(scope),  # The marginal ray's, in each medium.
            "tilt": lambda: xp.sqrt(xp.sum(glass.tilt**2)) if glass else 0,  # None is no coverslip.
            "panels": lambda: criteria.panel_widths(scope, pupil),
            "axial": lambda: (foci.axial, foci.decay),  # The real and imaginary parts of each z.
            "lateral": lambda: foci.lateral,
            "zernike": lambda: criteria.wavefront_excess(pupil, *self.zernike_box),
            "amplitude": lambda: criteria.amplitude_terms(pupil),
            "pixelwise": lambda: criteria.pixelwise_roughness(pupil),  # of a pupil given as pixels
            "masks": lambda: [criteria.mask_gradient(mask, xp) for mask in pupil.masks],
            "asymmetry": lambda: sum(criteria.mask_asymmetry(mask, xp) for mask in pupil.masks),
        }
        return {limit.name: measures[limit.name]() for limit in self.limits.limits}

    def contains(self, scope: Microscope, pupil: Pupil) -> bool:
        with np.errstate(invalid="ignore"):
            return self.limits.are_met_by(self.measure(scope, pupil))


@dataclasses.dataclass(frozen=True, eq=False)
class ParameterBounds:
    """Optics with NumPy leaves, and how far each of their parameters may move."""

    scope: Microscope
    pupil: Pupil
    margin: SamplingMargin  # By a leaf's path, or "axial" or "lateral" for the emitter's position.
    grid: Grid
    max_aberration: float | None  # The largest RMS wavefront error to sample for, in µm.
    needs_symmetry: bool  # Whether the method needs rotationally symmetric optics.

    def worst_case_and_range(
        self, method_name: str, periodic: bool, slack: float = 1.0
    ) -> tuple[WorstCaseOptics, ValidRange]:
        """Return the optics to sample for, and the range in which such a sampling is valid.

        A `periodic` method wraps light around its window, which also limits how wide the PSF may get.
        """
        margin, max_rms = self.margin, self.max_aberration
        scope = self._worst_case_microscope(slack)
        axial, lateral, focus_limits = self._focus_shifts(scope, slack)
        zernike, box, radius = worst_wavefront(self.pupil, margin, max_rms, scope, self.grid, slack)
        pupil, pupil_limits = worst_case_pupil(self.pupil, margin, bool(max_rms), zernike, slack)
        edges_move = self._edges_move(scope)
        limits = [*self._microscope_limits(scope, periodic), *focus_limits, *pupil_limits]
        if pupil.modes:  # The Zernike coefficients may lie up to `radius` µm RMS outside the `box`.
            limits.append(Limit.of("zernike", 0, radius, "the wavefront", "zernike"))
        if not edges_move:
            limits += self._panel_limits(scope)
        if self.needs_symmetry and pupil.masks:
            message = "a mask has no rotational symmetry, so the PSF is wrong. Use dp.Polar."
            limits.append(Limit.of("asymmetry", 0, criteria.MAX_ROUNDING_ASYMMETRY, message, ""))
        valid = ValidRange(Limits(method_name, tuple(limits)), self.margin, float(scope.rim), box)
        return WorstCaseOptics(scope, pupil, axial, lateral, edges_move, self._without_slack), valid

    def _without_slack(self) -> WorstCaseOptics:
        return self.worst_case_and_range("", periodic=False, slack=0.0)[0]

    def _margin_of(self, leaf: str) -> float:
        return self.margin[f"microscope.{leaf}"]

    @functools.cached_property
    def _index_names(self) -> list[str]:
        return list(filter(is_refractive_index, named_leaves(self.scope)))

    def _tilt_margin(self, slack: float) -> float:
        margin = max(self._margin_of("coverslip.tilt"), slack * _TILT_SLACK)
        return 0.0 if self.needs_symmetry else margin

    def _worst_case_microscope(self, slack: float) -> Microscope:
        """Return the microscope with the shortest wavelength, the widest cone and the lowest indices."""
        scope, leaves = self.scope, named_leaves(self.scope)
        ceilings, changes = criteria.indices_above_na(scope), {}
        # The NA must stay below the `ceilings`, the indices of the immersion and of the lens's design.
        # Those may fall by 30% of their gap to the NA, and the NA may rise by 60% of it.
        for name in self._index_names:
            is_ceiling = "immersion" in name or "design" in name
            max_drop = 0.3 * (leaves[name] - scope.na) if is_ceiling else leaves[name] - 0.99
            changes[name] = leaves[name] - min(self._margin_of(name), max_drop)
        next_index = min(n for n in (*ceilings, *scope.indices) if n > scope.na)
        na_slack = slack * min(_NA_SLACK * scope.na, (next_index - scope.na) / 12)
        na_margin = min(self._margin_of("na"), 0.6 * (min(ceilings) - scope.na))
        changes["na"] = scope.na + max(na_margin, na_slack)
        shortest = max(scope.wavelength - self._margin_of("wavelength"), scope.wavelength / 4)
        changes["wavelength"] = min(shortest, scope.wavelength * (1 - slack * _WAVELENGTH_SLACK))
        changes["depth"] = scope.depth + self._margin_of("depth")
        worst = replace_leaves(scope, jax.tree.map(np.asarray, changes))
        if (glass := scope.coverslip) is not None:
            angle = np.hypot(*glass.tilt)
            gap_to_grazing = np.arccos(worst.na / worst.n_immersion) - angle
            direction = glass.tilt / angle if angle else np.full(2, 0.5**0.5)
            increase = np.clip(0.5 * gap_to_grazing, 0, self._tilt_margin(slack))
            worst = replace_leaves(worst, {"coverslip.tilt": glass.tilt + direction * increase})
        # The worst emitter is isotropic (dipole=None), as it has every dipole's azimuthal harmonics.
        # Unless `supercritical` is set, the pupil ends at any critical angle. That angle moves with the
        # refractive indices, so if any of them has a margin, the pupil may grow to the full NA.
        full_na = scope.supercritical or any(map(self._margin_of, self._index_names))
        return worst._replace_fields(dipole=None, supercritical=full_na)

    def _microscope_limits(self, worst: Microscope, periodic: bool) -> list[Limit]:
        scope, longest, min_na = self.scope, np.inf, 0.0
        if periodic:
            longest = 1.1 * (scope.wavelength + self._margin_of("wavelength"))
            min_na = 0.9 * (scope.rim - self._margin_of("na"))
        max_index = (1 + _INDEX_SLACK) * scope.n_immersion + self._margin_of("n_immersion")
        # If the pupil ends at a critical angle, a refractive index sets its radius, so the NA's slack
        # does not widen it. The extra 1% lets that index rise a little.
        max_na = min(1.01 * worst.rim, worst.na)
        max_sines = criteria.marginal_sines(worst)
        limits = [
            Limit.of("wavelength", worst.wavelength, longest, "the wavelength", "wavelength"),
            Limit.of("na", min_na, max_na, "the NA", "na"),
            Limit.of("n_immersion", 0, max_index, "n_immersion", "n_immersion"),
            Limit.of("sines", 0, max_sines, "the NA or an index", _NA_OR_INDEX),
        ]
        if worst.coverslip is None:
            return limits
        if self.needs_symmetry:
            text = "a tilted coverslip has no rotational symmetry, so the PSF is NaN. Use dp.Polar."
            return [Limit.of("tilt", 0, 0.0, text, ""), *limits]
        max_tilt = np.hypot(*worst.coverslip.tilt)
        return [Limit.of("tilt", 0, max_tilt, "the coverslip's tilt", "tilt"), *limits]

    def _extreme_microscopes(self, slack: float) -> list[Microscope]:
        """Return a microscope for each corner of the box that the margins of the layers span."""
        extremes = []
        for name, value in named_leaves(self.scope).items():
            if name == "coverslip.tilt":
                offsets = self._tilt_margin(slack) * np.array([(1, 1), (-1, -1)])
            else:
                offsets = self._margin_of(name) * np.array([1, -1])
            if offsets.any() and name not in ("na", "wavelength") and "dipole" not in name:
                extremes.append([(name, value + offset) for offset in offsets])
        return [replace_leaves(self.scope, dict(corner)) for corner in itertools.product(*extremes)]

    def _focus_shifts(self, worst: Microscope, slack: float) -> tuple[float, float, list[Limit]]:
        """Return how far the focus may move axially and laterally, in µm, and limits to match."""
        scope, na, rim = self.scope, self.scope.rim, float(worst.rim)
        with np.errstate(invalid="ignore"):
            extremes = [scope, *self._extreme_microscopes(slack)]
            foci = [criteria.zone_foci(extreme, self.pupil, rim) for extreme in extremes]
        worst_foci = criteria.zone_foci(worst, self.pupil, rim)
        z, yx = np.array((worst_foci.axial, worst_foci.decay)), foci[0].lateral
        axial = np.nanmax([abs((focus.axial, focus.decay) - z) for focus in foci])
        axial += max(self.margin["axial"], slack * _AXIAL_SLACK / scope.cutoff[0])
        lateral = np.nanmax([abs(focus.lateral - yx) for focus in foci])
        lateral += max(self.margin["lateral"], slack * _LATERAL_SLACK * scope.wavelength / na)
        subject = "the emitter's position, or the path through the layers,"
        names = "position, or for whichever of depth, thickness, tilt and the indices changes"
        axial_limit = Limit.of("axial", z - axial, z + axial, subject, names)
        lateral_limit = Limit.of("lateral", yx - lateral, yx + lateral, subject, names)
        return float(axial), float(lateral), [axial_limit, lateral_limit]

    def _edges_move(self, worst: Microscope) -> bool:
        """Return whether the margins let a critical angle or a mask's step move within the pupil."""
        mask_leaves = [name for name in named_leaves(self.pupil) if "masks" in name]
        masks_move = any(self.margin[f"pupil.{name}"] for name in mask_leaves)
        angles_move = any(map(self._margin_of, ["na", *self._index_names]))
        steps_move = bool(self.pupil.steps) and (masks_move or angles_move)
        return steps_move or bool(min(worst.indices) < worst.na and angles_move)

    def _panel_limits(self, worst: Microscope) -> list[Limit]:
        widths = np.stack([criteria.panel_widths(end, self.pupil) for end in (self.scope, worst)])
        if np.count_nonzero(widths[1]) < 2:
            return []
        low, high = 0.8 * widths.min(axis=0) - 1e-6, MAX_PANEL_GROWTH * widths.max(axis=0) + 1e-6
        subject = "a critical angle or a mask's step"
        return [Limit.of("panels", low, high, subject, f"masks, {_NA_OR_INDEX}")]

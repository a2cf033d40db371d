"""From optics and their room to the probe that a sampling must resolve, and the limits it earns."""

import dataclasses
import functools
import itertools
from typing import NamedTuple

import jax
import numpy as np

from ...numerics._arrays import AnyArray, namespace
from ...numerics._leaves import named_leaves, with_leaves
from ...optics._grid import Grid
from ...optics._microscope import Microscope
from ...optics._pupil import Pupil
from . import _demands as demands
from ._hardest_pupil import hardest_pupil, hardest_wavefront
from ._limits import Limit, Limits
from ._probe import Probe
from ._room import Room, is_index

PANEL_GROWTH = 1.1
"""How much wider a panel of rings may become when a critical angle or a step moves."""

# The room that every plan has to spare, so that small changes need no new one.
_SPARE_WAVELENGTH, _SPARE_NA, _SPARE_INDEX = 0.025, 0.02, 0.05
_SPARE_TILT = 0.005
_SPARE_AXIAL, _SPARE_LATERAL = 0.15, 0.2
"""In depths of focus, and in wavelength / NA."""

_INDICES = "na, n_sample or n_immersion"


class Range(NamedTuple):
    """Where a method's sampling holds."""

    limits: Limits
    room: Room
    rim: float
    """Of the zones whose foci are limited."""
    box: tuple[tuple[float, ...], tuple[float, ...]]
    """The Zernike coefficients from which the wavefront's excess is measured."""

    def measure(self, scope: Microscope, pupil: Pupil) -> dict[str, AnyArray]:
        """The quantities that the limits are on."""
        foci = demands.zone_foci(scope, pupil, self.rim)
        like, glass = scope.na, scope.coverslip
        xp = namespace(like)
        ways = {
            "wavelength": lambda: scope.wavelength,
            "na": lambda: scope.rim,
            "n_immersion": lambda: scope.n_immersion,
            "closeness": lambda: demands.closeness(scope),
            "tilt": lambda: xp.sqrt(xp.sum(glass.tilt**2)) if glass else 0,
            "panels": lambda: demands.panel_widths(scope, pupil),
            "axial": lambda: foci[:2],
            "lateral": lambda: foci.lateral,
            "zernike": lambda: demands.wavefront_excess(pupil, *self.box),
            "terms": lambda: demands.factor_terms(pupil),
            "pixelwise": lambda: demands.roughness(pupil.pixelwise),
            "masks": lambda: [demands.mask_slope(m, like) for m in pupil.masks],
            "asymmetry": lambda: sum(demands.mask_asymmetry(m, like) for m in pupil.masks),
        }
        return {limit.name: ways[limit.name]() for limit in self.limits.limits}

    def holds(self, scope: Microscope, pupil: Pupil) -> bool:
        """For optics on the host."""
        with np.errstate(invalid="ignore"):
            return self.limits.hold(self.measure(scope, pupil))


@dataclasses.dataclass(frozen=True, eq=False)
class Reach:
    """Optics on the host, and how far they may move."""

    scope: Microscope
    pupil: Pupil
    room: Room
    grid: Grid
    max_aberration: float | None
    symmetric: bool
    """Whether the method takes no tilt."""

    def probe(self, spare: float = 1.0) -> Probe:
        return self._probe_and_range(spare, "", False)[0]

    def planned(self, owner: str, periodic: bool) -> tuple[Probe, Range]:
        """If the method is `periodic`, its window also limits how wide the PSF may become."""
        return self._probe_and_range(1.0, owner, periodic)

    def _probe_and_range(self, spare: float, owner: str, periodic: bool) -> tuple[Probe, Range]:
        scope = self._hardest_scope(spare)
        rim = float(scope.rim)
        axial, lateral, layers = self._focus_limits(scope, spare)
        zernike, box, radius = hardest_wavefront(
            self.pupil, self.room, self.max_aberration, scope, self.grid, spare
        )
        pupil, others = hardest_pupil(
            self.pupil, self.room, bool(self.max_aberration), zernike, spare
        )
        edges_move = self._edges_move(scope)
        limits = [*self._scope_limits(scope, periodic), *layers, *others]
        if pupil.modes:
            limits.append(Limit.of("zernike", 0, radius, "the wavefront", "zernike"))
        if not edges_move:
            limits += self._panel_limits(scope)
        if self.symmetric and pupil.masks:
            text = "a mask has no rotational symmetry, so the PSF is wrong. Use dp.Polar."
            limits.append(Limit.of("asymmetry", 0, demands.ASYMMETRY_BY_ROUNDING, text, ""))
        probe = Probe(scope, pupil, axial, lateral, edges_move, functools.partial(self.probe, 0.0))
        return probe, Range(Limits(owner, tuple(limits)), self.room, rim, box)

    def _room(self, leaf: str) -> float:
        return self.room[f"microscope.{leaf}"]

    @functools.cached_property
    def _index_names(self) -> list[str]:
        return list(filter(is_index, named_leaves(self.scope)))

    def _tilt_room(self, spare: float) -> float:
        return 0.0 if self.symmetric else max(self._room("coverslip.tilt"), spare * _SPARE_TILT)

    def _hardest_scope(self, spare: float) -> Microscope:
        """The shortest wavelength, the widest cone and the lowest indices."""
        scope, leaves = self.scope, named_leaves(self.scope)
        ceilings, indices = demands.media(scope)
        # The NA and the objective's own media each take at most their share of the gap between them.
        changes = {}
        for name in self._index_names:
            ceiling = "immersion" in name or "design" in name
            most = 0.3 * (leaves[name] - scope.na) if ceiling else leaves[name] - 0.99
            changes[name] = leaves[name] - min(self._room(name), most)
        above = min(n for n in (*ceilings, *indices) if n > scope.na)
        spare_na = spare * min(_SPARE_NA * scope.na, (above - scope.na) / 12)
        changes["na"] = scope.na + max(
            min(self._room("na"), 0.6 * (min(ceilings) - scope.na)), spare_na
        )
        shortest = max(scope.wavelength - self._room("wavelength"), scope.wavelength / 4)
        changes["wavelength"] = min(shortest, scope.wavelength * (1 - spare * _SPARE_WAVELENGTH))
        changes["depth"] = scope.depth + self._room("depth")
        hardest = with_leaves(scope, jax.tree.map(np.asarray, changes))
        if (glass := scope.coverslip) is not None:
            size = np.hypot(*glass.tilt)
            gap = np.arccos(hardest.na / hardest.n_immersion) - size
            way = glass.tilt / size if size else np.full(2, 0.5**0.5)
            tilt = glass.tilt + way * np.clip(0.5 * gap, 0, self._tilt_room(spare))
            hardest = with_leaves(hardest, {"coverslip.tilt": tilt})
        # An isotropic emitter has the harmonics of every dipole. A pupil that ends at a moving
        # index may reach the NA.
        whole = scope.supercritical or any(map(self._room, self._index_names))
        return hardest._changed(dipole=None, supercritical=whole)

    def _scope_limits(self, hardest: Microscope, periodic: bool) -> list[Limit]:
        scope, longest, narrowest = self.scope, np.inf, 0.0
        if periodic:
            longest = 1.1 * (scope.wavelength + self._room("wavelength"))
            narrowest = 0.9 * (scope.rim - self._room("na"))
        densest = (1 + _SPARE_INDEX) * scope.n_immersion + self._room("n_immersion")
        # Without supercritical light the rim may follow an index, and the NA gives it no room.
        widest = min(1.01 * hardest.rim, hardest.na)
        limits = [
            Limit.of("wavelength", hardest.wavelength, longest, "the wavelength", "wavelength"),
            Limit.of("na", narrowest, widest, "the NA", "na"),
            Limit.of("n_immersion", 0, densest, "n_immersion", "n_immersion"),
            Limit.of("closeness", 0, demands.closeness(hardest), "the NA or an index", _INDICES),
        ]
        if hardest.coverslip is not None:
            most = 0.0 if self.symmetric else np.hypot(*hardest.coverslip.tilt)
            refusal = (
                "a tilted coverslip has no rotational symmetry, so the PSF is NaN. Use dp.Polar."
            )
            words = (refusal, "") if self.symmetric else ("the coverslip's tilt", "tilt")
            limits.insert(0, Limit.of("tilt", 0, most, *words))
        return limits

    def _corners(self, spare: float) -> list[Microscope]:
        """The microscope at each extreme of the room of its layers."""
        leaves, moves = named_leaves(self.scope), []
        for name, value in leaves.items():
            if name == "coverslip.tilt":
                ways = self._tilt_room(spare) * np.array([(1, 1), (-1, -1)])
            else:
                ways = self._room(name) * np.array([1, -1])
            if ways.any() and name not in ("na", "wavelength") and "dipole" not in name:
                moves.append([(name, value + way) for way in ways])
        return [with_leaves(self.scope, dict(corner)) for corner in itertools.product(*moves)]

    def _focus_limits(self, hardest: Microscope, spare: float) -> tuple[float, float, list[Limit]]:
        """How far the grid must be widened along z and across, and the limits that this earns."""
        scope, rim = self.scope, float(hardest.rim)
        with np.errstate(invalid="ignore"):
            foci = [
                demands.zone_foci(one, self.pupil, rim) for one in (scope, *self._corners(spare))
            ]
        along, across = np.array(demands.zone_foci(hardest, self.pupil, rim)[:2]), foci[0].lateral
        axial = np.nanmax([abs(one[:2] - along) for one in foci]) + max(
            self.room["axial"], spare * _SPARE_AXIAL / scope.cutoff[0]
        )
        lateral = np.nanmax([abs(one.lateral - across) for one in foci]) + max(
            self.room["lateral"], spare * _SPARE_LATERAL * scope.wavelength / scope.rim
        )
        what = "the emitter's position, or the path through the layers,"
        names = "position, or for whichever of depth, thickness, tilt and the indices changes"
        limits = [
            Limit.of("axial", along - axial, along + axial, what, names),
            Limit.of("lateral", across - lateral, across + lateral, what, names),
        ]
        return float(axial), float(lateral), limits

    def _edges_move(self, hardest: Microscope) -> bool:
        steps = any(
            self.room[f"pupil.{name}"] for name in named_leaves(self.pupil) if "masks" in name
        )
        critical = min(hardest.indices) < hardest.na
        angles = any(map(self._room, ["na", *self._index_names]))
        return bool(self.pupil.steps and (steps or angles)) or bool(critical and angles)

    def _panel_limits(self, hardest: Microscope) -> list[Limit]:
        widths = np.stack([demands.panel_widths(one, self.pupil) for one in (self.scope, hardest)])
        if np.count_nonzero(widths[1]) < 2:
            return []
        low, high = 0.8 * widths.min(axis=0) - 1e-6, PANEL_GROWTH * widths.max(axis=0) + 1e-6
        return [
            Limit.of("panels", low, high, "a critical angle or a mask's step", f"masks, {_INDICES}")
        ]

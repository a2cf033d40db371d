"""All unknowns of a fit as one vector, and the linear maps from it to each bead's image.

The compiled model knows two things only: a vector of optics, and five numbers per plane (the
offsets in z, y and x, the logarithm of the brightness, and the background). Position, z step, drift,
bleaching, flicker and the variation across the field are all linear maps onto those.
"""

from typing import NamedTuple

import numpy as np

from ..numerics._arrays import AnyArray, contract
from ._free import OPTICAL, Optics, flatten, labels
from ._windows import Window

PER_PLANE = 5
BEAD_TERMS = ("z", "y", "x", "log_photons", "background")
_FLICKER = 0.05


class Link(NamedTuple):
    """An affine map from some entries of the vector."""

    columns: np.ndarray
    matrix: np.ndarray
    constant: np.ndarray

    def __call__(self, x: AnyArray) -> AnyArray:
        if isinstance(x, np.ndarray):
            return self.matrix @ x[self.columns] + self.constant
        return contract("...c,c->...", self.matrix, x[self.columns]) + self.constant


def field_exponents(order: int) -> list[tuple[int, int]]:
    """The powers of y and x in a polynomial across the field, without the constant."""
    return [(i, total - i) for total in range(1, order + 1) for i in range(total + 1)]


def field_terms(order: int, position: np.ndarray, extent: np.ndarray) -> np.ndarray:
    """Those monomials at (y, x), in coordinates that run from −1 to 1 over the image."""
    y, x = 2 * np.asarray(position) / extent - 1
    return np.array([y**i * x**j for i, j in field_exponents(order)])


class Layout:
    """Names, starting values and prior widths of the unknowns, in blocks."""

    def __init__(
        self,
        optics: Optics,
        groups: tuple[str, ...],
        extras: frozenset[str],
        field_order: int,
        extent: np.ndarray,
        stacks: list[np.ndarray],
    ) -> None:
        self.names: list[str] = []
        self.start, self.scale = np.zeros(0), np.zeros(0)
        self.blocks: dict[str, np.ndarray] = {}
        self.field_order, self.extent, self.stacks = field_order, extent, stacks
        scope, pupil = optics
        self.focus, self.width = 1 / float(scope.cutoff[0]), float(scope.wavelength / scope.rim)

        for group in groups:
            self._add(group, labels(optics, group), flatten(optics, (group,)), OPTICAL[group].scale)
        if "blur" in extras:
            scale = (0.2 * np.array([self.focus, self.width])) ** 2
            self._add("blur", ["blur_variance[z]", "blur_variance[xy]"], 0, scale)
        self.optical = np.arange(len(self.names))
        terms = [
            f"zernike[{j}]*y^{a}*x^{b}"
            for a, b in field_exponents(field_order)
            for j in pupil.modes
        ]
        self._add("field", terms, 0, 0.05)
        if "z_step" in extras:
            self._add("z_step", ["z_scale"], 1, 0.2)
        self.shared = len(self.names)
        for i, z in enumerate(stacks):
            if "drift" in extras:
                self._add(f"drift {i}", [f"stack[{i}].drift[{axis}]" for axis in "yx"], 0, 0.05)
            if "flicker" in extras:
                self._add(f"bleaching {i}", [f"stack[{i}].bleaching"], 0, 0.5)
                terms = [f"stack[{i}].flicker[{k}]" for k in range(len(z))]
                self._add(f"flicker {i}", terms, 0, _FLICKER)
        self.beads = 0

    def _add(self, block: str, names: list[str], start: AnyArray, scale: AnyArray) -> None:
        self.blocks[block] = len(self.names) + np.arange(len(names))
        self.names += names
        self.start = np.append(self.start, np.broadcast_to(start, len(names)))
        self.scale = np.append(self.scale, np.broadcast_to(scale, len(names)))

    def add_bead(
        self, window: Window, position: np.ndarray, peak: float
    ) -> tuple[np.ndarray, Link, Link]:
        """Append a bead. Returns its entries, and its maps to the optics and to the planes."""
        block = f"bead {self.beads}"
        scale = [2 * self.focus, 2 * self.width, 2 * self.width, 2, peak]
        self._add(block, [f"{block}.{term}" for term in BEAD_TERMS], [*position, 0, 0], scale)
        self.beads += 1
        own = self.blocks[block]
        return own, self._optics_link(window), self._planes_link(window, own)

    def _optics_link(self, window: Window) -> Link:
        count, field = len(self.optical), self.blocks["field"]
        matrix = np.eye(count, count + len(field))
        if len(field):
            terms = field_terms(self.field_order, window.middle, self.extent)
            modes = self.blocks["zernike"]
            matrix[modes, count:] = np.kron(terms, np.eye(len(modes)))
        return Link(np.concatenate([self.optical, field]), matrix, np.zeros(count))

    def _planes_link(self, window: Window, own: np.ndarray) -> Link:
        planes, stack = len(window.z), window.spot.stack
        from_focus = window.z - window.spot.position[0]
        constant = np.zeros((planes, PER_PLANE))
        constant[:, 0], constant[:, 1:3] = window.z, window.middle
        columns = [own]
        parts = [np.broadcast_to(np.diag([-1.0, -1, -1, 1, 1]), (planes, PER_PLANE, PER_PLANE))]

        def add(block: str, effects: dict[int, np.ndarray]) -> None:
            if block in self.blocks:
                columns.append(self.blocks[block])
                parts.append(np.zeros((planes, PER_PLANE, len(self.blocks[block]))))
                for quantity, effect in effects.items():
                    parts[-1][:, quantity] = effect

        if "z_step" in self.blocks:
            # The scale pivots on the focus, so that changing it does not move the bead.
            constant[:, 0] = window.spot.position[0]
            add("z_step", {0: from_focus[:, None]})
        add(f"drift {stack}", {1: np.outer(from_focus, [-1, 0]), 2: np.outer(from_focus, [0, -1])})
        rows = slice(window.corner[0], window.corner[0] + planes)
        bleaching, flicker = plane_effects(len(self.stacks[stack]))
        add(f"bleaching {stack}", {3: bleaching[rows]})
        add(f"flicker {stack}", {3: flicker[rows]})
        return Link(np.concatenate(columns), np.concatenate(parts, axis=-1), constant)


def plane_effects(planes: int) -> tuple[np.ndarray, np.ndarray]:
    """What bleaching and flicker add to each plane's log brightness.

    Flicker has no mean and no trend, which belong to the beads' brightness and to bleaching.
    """
    trend = np.linspace(0.5, -0.5, planes)[:, None]
    return trend, np.eye(planes) - 1 / planes - trend @ trend.T / np.sum(trend**2)

"""The parameters of a bead fit, and `BeadModel` in the stages that the estimator takes."""

import math
from typing import ClassVar, NamedTuple, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...imaging._bead_model import BeadModel, Planes, ScanGeometry
from ...inference._stages import StagedModel
from ...numerics._arrays import namespace, on_device
from ...numerics._leaves import with_leaves
from ...parameters._selection import Selection

_CORE_RADIUS = 2.0
"""In wavelength / NA."""


class Shared(NamedTuple):
    """What all beads share. The first two shape the PSF; see `BeadModel` for most of the others."""

    optics: tuple[np.ndarray, ...]
    """The values of a `Selection` of the model."""
    blur_variance: np.ndarray
    field: np.ndarray
    """(term, mode): how the Zernike coefficients vary with each of the `field_terms`."""
    z_scale: np.ndarray
    pixel_scale: np.ndarray
    input_error: np.ndarray
    """The logarithm of the factor by which one stated input, such as the NA, is wrong."""
    input_powers: np.ndarray
    """The powers of that factor by which the pixel and the z step then change. They are never free."""
    sectioning: np.ndarray
    drift: np.ndarray
    """This and the next two have a row for each stack."""
    bleaching: np.ndarray
    flicker: np.ndarray

    @property
    def scales(self) -> np.ndarray:
        """The true pixel and z step over the stated ones."""
        xp = namespace(self.z_scale)
        return xp.stack([self.pixel_scale, self.z_scale]) * xp.exp(
            self.input_error * self.input_powers
        )


class Local(NamedTuple):
    """What each bead has of its own. The position is counted from its `Window.origin`."""

    position: np.ndarray
    log_photons: np.ndarray
    background: np.ndarray
    background_trend: np.ndarray


class BeadParameters(NamedTuple):
    """Values, or anything else that there is one of for each value, such as a prior or a label."""

    shared: Shared
    local: Local

    @property
    def vector(self) -> np.ndarray:
        """In the estimator's order."""
        shared = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(self.shared)])
        return np.append(shared, np.column_stack(self.local))

    def like(self, vector: np.ndarray) -> Self:
        """The reverse of `vector`."""
        leaves, structure = jax.tree.flatten(self.shared)
        *parts, rest = np.split(vector, np.cumsum([np.size(leaf) for leaf in leaves]))
        shared = [part.reshape(np.shape(leaf)) for part, leaf in zip(parts, leaves, strict=True)]
        rows = rest.reshape(len(self.local.position), -1)
        local = Local(rows[:, :3], rows[:, 3], rows[:, 4], rows[:, 5:])
        return type(self)(structure.unflatten(shared), local)

    def changed(self, **fields: object) -> Self:
        """With other values for some fields of `shared` or of `local`."""
        return type(self)(
            self.shared._replace(**{k: v for k, v in fields.items() if k in Shared._fields}),
            self.local._replace(**{k: v for k, v in fields.items() if k not in Shared._fields}),
        )

    def of_beads(self, indices: list[int]) -> Self:
        return self._replace(local=Local(*(leaf[indices] for leaf in self.local)))


class WindowConstants(NamedTuple):
    """What is known of one bead's window."""

    stack: np.ndarray
    scan: ScanGeometry
    field_terms: np.ndarray
    plane_subsets: np.ndarray
    """Weights (subset, plane) that pick the parts whose fits are compared to estimate a misfit."""
    used_size: np.ndarray
    """How many of its rows and columns lie in the image."""


def window_planes(
    beads: BeadModel, shared: Shared, local: Local, window: WindowConstants
) -> Planes:
    """The inputs of one bead's planes, on the host or on the device."""
    pixel_scale, z_scale = shared.scales
    effects = {
        name: getattr(shared, name)[window.stack] for name in ("drift", "bleaching", "flicker")
    }
    effects |= {"z_scale": z_scale, "pixel_scale": pixel_scale, "sectioning": shared.sectioning}
    names, values = zip(*effects.items(), strict=True)
    return eqx.tree_at(lambda m: [getattr(m, n) for n in names], beads, values).planes(
        window.scan, *local
    )


@final
class BeadStages(StagedModel):
    """The setup is the spectrum of a bead's image. The caller checks the model's sampling."""

    beads: BeadModel
    selection: Selection = eqx.field(static=True)
    field_group: int | None = eqx.field(static=True)
    """Which of the free arrays varies across the field, if any."""
    subset_count: ClassVar[int] = 5

    def __init__(self, beads: BeadModel, selection: Selection, field_group: int | None) -> None:
        self.beads = on_device(beads.unchecked())
        self.selection = selection
        self.field_group = field_group

    @property
    def _shapes(self) -> list[tuple[int, ...]]:
        return [*self.selection.shapes(self.beads.model), (2,)]

    @property
    def setup_size(self) -> int:  # pyright: ignore[reportIncompatibleVariableOverride]
        return sum(map(math.prod, self._shapes))

    @property
    def setup_per_item(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.field_group is not None

    def setup(self, inputs: Array) -> Array:
        parts = jnp.split(inputs, np.cumsum([math.prod(shape) for shape in self._shapes])[:-1])
        *optics, blur = (
            part.reshape(shape) for part, shape in zip(parts, self._shapes, strict=True)
        )
        model = self.selection.with_values(self.beads.model, optics)
        beads = eqx.tree_at(lambda beads: beads.model, self.beads, model)
        return with_leaves(beads, {"blur_variance": blur}).spectrum()

    def setup_inputs(self, shared: Shared, constants: WindowConstants) -> Array:
        change = (constants.field_terms[:, None] * shared.field).sum(axis=0)
        optics = [v + change if i == self.field_group else v for i, v in enumerate(shared.optics)]
        return jnp.concatenate([value.ravel() for value in (*optics, shared.blur_variance)])

    def frame_inputs(self, shared: Shared, local: Local, constants: WindowConstants) -> Planes:
        return window_planes(self.beads, shared, local, constants)

    def render(self, prepared: Array, inputs: Planes, constants: WindowConstants) -> Array:
        return inputs.render(self.beads.imager, prepared)

    def frame_subsets(self, constants: WindowConstants) -> Array:
        return jnp.asarray(constants.plane_subsets)

    def subregion(self, frames: Array, constants: WindowConstants) -> Array:
        """The window's core. A window that the image cuts to that size still gets a smaller one."""
        imager, inside = self.beads.imager, []
        for i, (size, pixel) in enumerate(zip(imager.window, imager.pixel, strict=True)):
            radius = int(min(_CORE_RADIUS * 2 / imager.axes[1].band / pixel, 0.3 * size))
            frames = jax.lax.slice_in_dim(
                frames, size // 2 - radius, size // 2 + radius + 1, axis=i + 1
            )
            inside.append(abs(np.arange(-radius, radius + 1)) <= 0.3 * constants.used_size[i])
        return frames * (inside[0][:, None] & inside[1])


def field_exponents(order: int) -> list[tuple[int, int]]:
    """The powers of y and x in a polynomial across the field, without the constant."""
    return [(i, total - i) for total in range(1, order + 1) for i in range(total + 1)]


def field_terms(order: int, position: np.ndarray, extent: np.ndarray) -> np.ndarray:
    """Those monomials at (y, x), in coordinates that run from −1 to 1 over the image."""
    y, x = 2 * np.asarray(position) / extent - 1
    return np.array([y**i * x**j for i, j in field_exponents(order)])

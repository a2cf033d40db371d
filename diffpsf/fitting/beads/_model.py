"""The parameters of a bead fit, and the bead's image in the stages that `fit_model` evaluates.

A window is the box of voxels around one bead. `fit_model` calls beads "items" and planes "frames".
A `BeadModel`'s `imager` turns the Fourier coefficients (spectrum) of the bead's image into pixels.
Its `window` is a window's (rows, columns), and its `pixel` is the (y, x) pixel size in µm.
"""

import math
from typing import ClassVar, NamedTuple, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Real, Shaped

from ...imaging._bead_model import BeadModel, PlaneParameters, ScanGeometry
from ...inference._stages import StagedModel
from ...numerics._arrays import array_namespace, to_device
from ...numerics._leaves import replace_leaves
from ...parameters._selection import Selection

_CORE_RADIUS = 2.0  # The half-width of a window's core, in wavelength / NA.


class SharedParameters(NamedTuple):
    """The parameters common to all beads. A scale is a true step over the stated one."""

    optics: tuple[np.ndarray, ...]  # The free arrays of the PSF model.
    blur_variance: Shaped[np.ndarray, "2"]  # Axial and lateral, of a Gaussian blur, in µm².
    field_variation: Shaped[np.ndarray, "term mode"]
    """The change of each Zernike coefficient with each monomial of `field_terms`."""
    z_scale: Shaped[np.ndarray, ""]
    pixel_scale: Shaped[np.ndarray, ""]
    input_error: Shaped[np.ndarray, ""]
    """The logarithm of the factor by which one of the user's inputs, such as the NA, is wrong."""
    input_powers: Shaped[np.ndarray, "2"]
    """The pixel size and the z step are multiplied by exp(`input_error`) to these fixed powers."""
    sectioning: Shaped[np.ndarray, "4"]  # Weights of four terms that dim the defocused planes.
    drift: Shaped[np.ndarray, "stack 2"]  # The motion along y and x, in µm per µm of the scan.
    bleaching: Shaped[np.ndarray, " stack"]  # The fall of the log intensity through the stack.
    flicker: Shaped[np.ndarray, "stack plane"]  # Each plane's own change of the log intensity.

    @property
    def scales(self) -> np.ndarray:
        """The true pixel size and z step, each divided by the value that the user stated."""
        xp, log_factors = array_namespace(self.z_scale), self.input_error * self.input_powers
        return xp.stack([self.pixel_scale, self.z_scale]) * xp.exp(log_factors)


class LocalParameters(NamedTuple):
    """Each bead's own parameters. Its position is in µm from its detected z and its window's middle."""

    position: Shaped[np.ndarray, "*bead 3"]
    log_photons: Shaped[np.ndarray, "*bead"]
    background: Shaped[np.ndarray, "*bead"]
    background_trend: Shaped[np.ndarray, "*bead 4"]
    """The background's linear and quadratic changes along z, then its slopes along y and x."""


class BeadParameters(NamedTuple):
    """One entry for each parameter of the fit: its value, or else its prior width, label or index."""

    shared: SharedParameters
    local: LocalParameters

    @property
    def vector(self) -> Shaped[np.ndarray, " parameter"]:
        """All entries in the estimator's order: the shared ones, and then bead after bead."""
        shared = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(self.shared)])
        return np.append(shared, np.column_stack(self.local))

    def unflatten(self, vector: Shaped[np.ndarray, " parameter"]) -> Self:
        leaves, structure = jax.tree.flatten(self.shared)
        *parts, rest = np.split(vector, np.cumsum([np.size(leaf) for leaf in leaves]))
        shared = [part.reshape(np.shape(leaf)) for part, leaf in zip(parts, leaves, strict=True)]
        rows = rest.reshape(len(self.local.position), -1)
        local = LocalParameters(rows[:, :3], rows[:, 3], rows[:, 4], rows[:, 5:])
        return type(self)(structure.unflatten(shared), local)

    def replace(self, **fields: np.ndarray | tuple[np.ndarray, ...]) -> Self:
        shared = {name: fields.pop(name) for name in self.shared._fields if name in fields}
        return type(self)(self.shared._replace(**shared), self.local._replace(**fields))

    def select_beads(self, indices: list[int]) -> Self:
        return self._replace(local=LocalParameters(*(leaf[indices] for leaf in self.local)))


class WindowConstants(NamedTuple):
    stack: Int[np.ndarray, ""]  # The index of the stack that holds the bead.
    scan: ScanGeometry  # Where and when the window's planes were recorded.
    field_terms: Float[np.ndarray, " term"]  # The monomials of its (y, x) in the field of view.
    plane_subsets: Float[np.ndarray, "subset plane"]
    """Weights that pick subsets of the planes. Fits to the subsets disagree if the model is wrong."""
    size_in_image: Int[np.ndarray, "2"]  # How many rows and columns lie inside the image.


def window_planes(
    beads: BeadModel, shared: SharedParameters, local: LocalParameters, window: WindowConstants
) -> PlaneParameters:
    """Return each plane's (z, y, x) offset from the bead, photons and background, in NumPy or JAX."""
    pixel_scale, z_scale = shared.scales
    effects = {"z_scale": z_scale, "pixel_scale": pixel_scale, "sectioning": shared.sectioning}
    per_stack = "drift", "bleaching", "flicker"
    effects |= {key: getattr(shared, key)[window.stack] for key in per_stack}
    beads = eqx.tree_at(lambda m: [getattr(m, key) for key in effects], beads, [*effects.values()])
    return beads.planes(window.scan, *local)


@final
class BeadStages(StagedModel):
    """A bead's image in two stages: its costly spectrum (`setup`), then each plane (`render`).

    The PSF model's sample counts are valid only near the parameters for which it was built. The model's
    own check of that is turned off here (`unchecked`), so the caller must rebuild the model when needed.
    """

    beads: BeadModel
    selection: Selection = eqx.field(static=True)  # Which arrays of the PSF model are free.
    field_dependent: int | None = eqx.field(static=True)
    """The index of the free array that varies over the field of view, if any does."""
    subset_count: ClassVar[int] = 5  # Four subsets of the planes, and the window's core.

    def __init__(self, beads: BeadModel, selection: Selection, field_dependent: int | None) -> None:
        self.beads = to_device(beads.unchecked())
        self.selection = selection
        self.field_dependent = field_dependent

    @property
    def _input_shapes(self) -> list[tuple[int, ...]]:
        return [*self.selection.shapes(self.beads.model), (2,)]  # The last is the blur's variance.

    @property
    def setup_size(self) -> int:  # pyright: ignore[reportIncompatibleVariableOverride]
        return sum(map(math.prod, self._input_shapes))

    @property
    def setup_per_item(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.field_dependent is not None

    def setup(self, inputs: Float[Array, " input"]) -> Array:
        shapes = self._input_shapes
        parts = jnp.split(inputs, np.cumsum([math.prod(shape) for shape in shapes])[:-1])
        *optics, blur = (part.reshape(shape) for part, shape in zip(parts, shapes, strict=True))
        model = self.selection.with_values(self.beads.model, optics)
        beads = eqx.tree_at(lambda beads: beads.model, self.beads, model)
        return replace_leaves(beads, {"blur_variance": blur}).spectrum()

    def setup_inputs(self, shared: SharedParameters, constants: WindowConstants) -> Array:
        change = (constants.field_terms[:, None] * shared.field_variation).sum(axis=0)
        varying = self.field_dependent
        optics = (v + change if i == varying else v for i, v in enumerate(shared.optics))
        return jnp.concatenate([value.ravel() for value in (*optics, shared.blur_variance)])

    def frame_inputs(
        self, shared: SharedParameters, local: LocalParameters, constants: WindowConstants
    ) -> PlaneParameters:
        return window_planes(self.beads, shared, local, constants)

    def render(self, prepared: Array, inputs: PlaneParameters, constants: WindowConstants) -> Array:
        return inputs.render(self.beads.imager, prepared)

    def frame_subsets(self, constants: WindowConstants) -> Float[Array, "subset plane"]:
        return jnp.asarray(constants.plane_subsets)

    def subregion(self, frames: Array, constants: WindowConstants) -> Array:
        """Crop to the window's core, which is smaller if the image's edge cuts the window short."""
        imager, inside = self.beads.imager, []
        lateral_cutoff = imager.axes[1].band  # The highest frequency in y, about 2 NA / wavelength.
        for i, (size, pixel) in enumerate(zip(imager.window, imager.pixel, strict=True)):
            radius = int(min(_CORE_RADIUS * 2 / lateral_cutoff / pixel, 0.3 * size))
            start = size // 2 - radius
            frames = jax.lax.slice_in_dim(frames, start, start + 2 * radius + 1, axis=i + 1)
            inside.append(abs(np.arange(-radius, radius + 1)) <= 0.3 * constants.size_in_image[i])
        return frames * (inside[0][:, None] & inside[1])


def field_exponents(order: int) -> list[tuple[int, int]]:
    """Return the powers of y and x in a polynomial over the field of view, without the constant."""
    return [(i, total - i) for total in range(1, order + 1) for i in range(total + 1)]


def field_terms(order: int, position: np.ndarray, extent: np.ndarray) -> Real[np.ndarray, " term"]:
    """Return the polynomial's monomials at (y, x), scaled to run from −1 to 1 over the `extent`."""
    y, x = 2 * np.asarray(position) / extent - 1
    return np.array([y**i * x**j for i, j in field_exponents(order)])

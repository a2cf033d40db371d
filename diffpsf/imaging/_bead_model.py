"""A z stack of a fluorescent bead, with what a real acquisition adds to the PSF."""

import functools
from collections.abc import Mapping
from typing import NamedTuple, Self, TypeVar, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._types import Number, Numbers
from ..methods._model import Model, check_models, ready
from ..methods.planning._limits import Limit
from ..numerics._arrays import centred, namespace, not_negative, on_host
from ..numerics._leaves import map_parts
from ..numerics._programs import Program
from ..optics._checks import as_leaf, known
from ..optics._grid import Grid
from ._bead import BeadImager, required_reach
from .modalities._anatomy import is_scanned, main_optics, point_sampled
from .modalities._composite import OwnLimits, Wrapper, cutoff_limit, hardest, room_of

Values = Array | np.ndarray
V = TypeVar("V", Array, np.ndarray)
SECTIONING_KNEES = (0.7, 1.4, 2.8, 5.6)
"""The distances from the focus, in depths of focus, at which each sectioning term is half its limit."""
_BLUR_REACH = 4.0
"""In standard deviations."""


class Planes(NamedTuple):
    """What decides each plane of a bead's window, besides the PSF. Each field has an entry a plane."""

    z: Values
    """The focus as seen from the bead, in µm."""
    y: Values
    """The window's middle pixel as seen from the bead, in µm."""
    x: Values
    log_photons: Values
    background: Values
    slope_y: Values
    """The background's rise from the window's middle to its last row."""
    slope_x: Values
    pixel_scale: Values

    def background_image(self, shape: tuple[int, ...]) -> Values:
        y, x = (centred(count) / max(count // 2, 1) for count in shape)
        level, along_y, along_x = (term[..., None, None] for term in self[4:7])
        return level + along_y * y[:, None] + along_x * x

    def render(self, imager: BeadImager, spectrum: Array) -> Array:
        """The expected photons of a single plane, from the Fourier coefficients of the bead's image."""
        offset = jnp.stack([self.z, self.y, self.x])
        shares = imager.render(spectrum, offset[None], jnp.reshape(self.pixel_scale, 1))[0]
        return jnp.exp(self.log_photons) * shares + self.background_image(imager.window)


class ScanGeometry(NamedTuple):
    """Where and when the planes of a window were recorded."""

    z: Values
    """In µm from a point near the bead's focus, about which drift and the z scale pivot."""
    z_fraction: Values
    """The same, scaled to run from −1 to 1."""
    plane_numbers: Values
    """Their places in the whole stack."""
    stack_planes: Values
    """How many planes the stack has."""
    depth_of_focus: Values

    @classmethod
    def of(cls, z: np.ndarray, first: int, stack_planes: int, depth_of_focus: float) -> Self:
        fraction = (2 * z - z.min() - z.max()) / (np.ptp(z) or 1.0)
        return cls(
            z, fraction, first + np.arange(len(z)), np.array(stack_planes), np.array(depth_of_focus)
        )


def sectioning_terms(distance: V) -> V:
    """(plane, term) at these distances from the focus, in depths of focus.

    Each lowers the logarithm of the light like a Gaussian sheet at first, and then levels off, as
    under a lattice or a spinning disk.
    """
    squares = distance[:, None] ** 2
    return squares / (squares + np.array(SECTIONING_KNEES) ** 2)


@final
class BeadModel(Wrapper):
    """The expected photons in a z stack of one bead. It is the model that `fit` fits.

    Every number below is an array leaf, so `Trainable` can free it by name, together with any of the
    PSF's. The PSF is computed once at its Nyquist rate, and interpolated to the bead's voxels.

    Args:
        model: Any PSF model. Its grid is the stack's. Pixels integrate unless it is a scanning one.
        diameter: Of the bead, a uniform sphere, in µm.
        blur_variance: Of a Gaussian blur, axial and lateral, in µm².
        drift: Along y and x, in µm per µm of the scan.
        bleaching: How much the logarithm of the light falls from the first plane to the last.
        flicker: Each plane's own change of that logarithm. Its mean and its trend are ignored.
        sectioning: The factors on four terms by which that logarithm falls away from the focus.
        z_scale: The true z step over the grid's.
        pixel_scale: The true pixel over the grid's.
        imager: A `FitResult`'s, to interpolate exactly as that fit did. `model` is then on its canvas.
    """

    model: Model
    diameter: Float[Array, ""]
    blur_variance: Float[Array, "2"]
    drift: Float[Array, "2"]
    bleaching: Float[Array, ""]
    flicker: Float[Array, " plane"]
    sectioning: Float[Array, "4"]
    z_scale: Float[Array, ""]
    pixel_scale: Float[Array, ""]
    imager: BeadImager = eqx.field(static=True, repr=False)

    def __init__(
        self,
        model: Model,
        diameter: Number = 0.0,
        *,
        blur_variance: Numbers = (0.0, 0.0),
        drift: Numbers = (0.0, 0.0),
        bleaching: Number = 0.0,
        flicker: Numbers | None = None,
        sectioning: Numbers = (0.0, 0.0, 0.0, 0.0),
        z_scale: Number = 1.0,
        pixel_scale: Number = 1.0,
        imager: BeadImager | None = None,
    ) -> None:
        check_models(model=model)
        self.grid = Grid(imager.window, imager.pixel, z=[imager.centre]) if imager else model.grid
        planes = self.grid.shape[:1]
        self.diameter = as_leaf("diameter", diameter)
        self.bleaching = as_leaf("bleaching", bleaching)
        self.blur_variance = as_leaf("blur_variance", blur_variance, (2,))
        self.drift = as_leaf("drift", drift, (2,))
        self.sectioning = as_leaf("sectioning", sectioning, (4,))
        self.flicker = as_leaf("flicker", np.zeros(planes) if flicker is None else flicker, planes)
        self.z_scale = as_leaf("z_scale", z_scale)
        self.pixel_scale = as_leaf("pixel_scale", pixel_scale)
        if known(self.diameter) < 0 or known(self.diameter) >= 5:
            raise ValueError(f"diameter={known(self.diameter):g} is in µm, and must be 0 to 5.")
        self.imager = imager or self._planned_imager(model)
        self.model = model if imager else point_sampled(model).on(self.imager.canvas)
        (low, high), shift = self.imager.reach
        where, names = "the bead's position, drift or scale", "position"
        self._limits = OwnLimits(
            (
                cutoff_limit("cutoff", [1.02 * axis.band for axis in self.imager.axes[:2]]),
                Limit.of("axial", [low, low], high, where, names),
                Limit.of("lateral", 0, shift, where, names),
            )
        )

    def _planned_imager(self, model: Model) -> BeadImager:
        """It leaves the bead a depth of focus and a few pixels to move, or the model's own margins."""
        if (
            values := on_host(
                (self.diameter, self.blur_variance, self.drift, self.z_scale, self.pixel_scale)
            )
        ) is None:
            raise ValueError(
                "A BeadModel's values are traced. Build it outside jit, and pass it in."
            )
        diameter, variance, drift, z_scale, pixel_scale = values
        cutoff, margins, grid = hardest(model).cutoff, room_of(model), self.grid
        blur, z, pixel = _BLUR_REACH * np.sqrt(np.abs(variance)), z_scale * grid.z, grid.spacing[1:]
        axial = max(margins["axial"], 1 / float(cutoff[0])) + blur[0]
        lateral = (
            max(margins["lateral"], 4 * max(pixel)) + blur[1] + np.abs(np.outer(drift, z)).max()
        )
        lateral += max(pixel_scale - 1, 0) * np.max(np.multiply(grid.shape[1:], pixel)) / 2
        z_range = z.min() - axial, z.max() + axial
        imager = BeadImager.plan(cutoff, z_range, grid.shape[1:], pixel, float(diameter), lateral)
        return imager._replace(camera=not is_scanned(model))

    def __call__(
        self,
        position: Numbers = (0.0, 0.0, 0.0),
        photons: Number = 1.0,
        background: Number = 0.0,
        background_trend: Numbers = (0.0, 0.0, 0.0, 0.0),
    ) -> Float[Array, "z y x"]:
        """The stack of a bead at `position`, (z, y, x) in µm, that gives so many photons a plane.

        `background` is in photons a pixel. `background_trend` holds its linear and quadratic changes
        through the scan, and its rises from the middle to the last row and to the last column.
        """
        terms = as_leaf("photons", photons), as_leaf("background", background)
        return _stack(
            *ready(self, position), *terms, as_leaf("background_trend", background_trend, (4,))
        )

    def spectrum(self) -> Array:
        """The Fourier coefficients of the bead's image, from which `Planes.render` draws any plane."""
        return self.imager.spectrum(self.model(), self.blur_variance, self.diameter)

    def planes(
        self,
        scan: ScanGeometry,
        position: Values,
        log_photons: Values | float,
        background: Values | float,
        background_trend: Values,
    ) -> Planes:
        """The inputs of each plane. With NumPy arrays for all values, it runs on the host."""
        xp, numbers = namespace(position, self.flicker), np.arange(len(self.flicker))
        recorded = numbers < scan.stack_planes
        trend = recorded * (0.5 - numbers / xp.maximum(scan.stack_planes - 1, 1))
        # The flicker's mean and trend belong to the bead's brightness and to bleaching.
        bleaching = self.bleaching - (trend * self.flicker).sum() / (trend**2).sum()
        brightness = (
            self.flicker - (recorded * self.flicker).sum() / scan.stack_planes + bleaching * trend
        )
        lost = (sectioning_terms(xp.asarray(scan.z / scan.depth_of_focus)) * self.sectioning).sum(
            axis=1
        )
        t, (linear, quadratic, slope_y, slope_x) = scan.z_fraction, background_trend
        terms = (
            self.z_scale * scan.z - position[0],
            *(-position[1 + i] - self.drift[i] * scan.z for i in (0, 1)),
            log_photons + brightness[scan.plane_numbers] - lost,
            background + linear * t + quadratic * (1.5 * t * t - 0.5),
            slope_y,
            slope_x,
            self.pixel_scale,
        )
        return Planes(*xp.broadcast_arrays(*terms))

    def _scan(self) -> ScanGeometry:
        scan = ScanGeometry.of(self.grid.z, 0, len(self.grid.z), 1.0)
        return scan._replace(depth_of_focus=1 / main_optics(self.model)[0].cutoff[0])

    def _measure(self, position: Values | None) -> Mapping[str, Values | tuple]:
        place = 0 * self.sectioning[:3] if position is None else position
        planes = self.planes(self._scan(), place, 0.0, 0.0, np.zeros(4))
        axial, lateral = required_reach(
            planes[:3], self.pixel_scale, self.imager.window, self.imager.pixel
        )
        return {"cutoff": self.model.cutoff, "axial": axial, "lateral": lateral}

    def _rebuilt_for(self, position: np.ndarray | None) -> Self:
        return self.with_room(position=0 if position is None else np.abs(position))

    def _settled_parts(self, position: Values | None, trust: bool) -> Self:
        return map_parts(lambda part: part._settled(None, trust), self, Model)

    def on(self, grid: Grid) -> Self:
        names = "blur_variance", "drift", "bleaching", "sectioning", "z_scale", "pixel_scale"
        flicker = self.flicker if grid.shape[0] == len(self.flicker) else None
        effects = {name: getattr(self, name) for name in names}
        return type(self)(self.model.on(grid), self.diameter, flicker=flicker, **effects)


@functools.partial(Program, static=1, brief=True)
def render_planes(imager: BeadImager, spectrum: Array, planes: Planes) -> Array:
    return jax.vmap(lambda plane: plane.render(imager, spectrum))(planes)


@jax.jit
def _stack(
    beads: BeadModel, position: Array, photons: Array, background: Array, trend: Array
) -> Array:
    planes = beads.planes(beads._scan(), position, 0.0, 0.0, jnp.zeros(4))
    light = render_planes(beads.imager, beads.spectrum(), planes)
    level = beads.planes(beads._scan(), position, 0.0, background, trend).background_image(
        light.shape[1:]
    )
    return photons * beads._passed(position) * not_negative(light) + level

"""A z stack of a fluorescent bead, with what a real acquisition adds to the PSF.

The PSF is computed on a grid of its own, the canvas. A `BeadImager` turns it into the Fourier
coefficients (spectrum) of the bead's image, and from those draws the window of pixels around the bead.
The imager's `axes` are the canvas's z, y and x, and its `centre` is the z of the canvas's middle plane.
A model's grids are fixed when it is built, and stay valid while its parameters are within a margin of
their values then, which `with_room` widens. The worst case is the most demanding model in that margin.
"""

import functools
from typing import NamedTuple, Self, TypeVar, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._types import Number, Numbers
from ..methods._model import Model, check_models, prepare_for_jit
from ..methods.planning._limits import Limit
from ..metrics._focus import best_focus
from ..numerics._arrays import array_namespace, centred_indices, clip_negative, to_host
from ..numerics._leaves import map_nodes
from ..numerics._programs import Program
from ..optics._checks import as_leaf, value_or_nan
from ..optics._grid import Grid
from ..optics._microscope import Microscope
from ..optics._pupil import Pupil
from ._bead_imager import BeadImager, required_extent
from .modalities._composite import (
    Quantities,
    StaticLimits,
    Wrapper,
    cutoff_limit,
    margin_of,
    worst_case,
)
from .modalities._inspection import is_scanned, main_optics, point_sampled

Values = Array | np.ndarray
V = TypeVar("V", Array, np.ndarray)
SECTIONING_KNEES = (0.7, 1.4, 2.8, 5.6)
"""The distances from the focus, in depths of focus, at which each sectioning term is half its limit."""
BLUR_RADIUS_IN_SIGMAS = 4.0


class PlaneParameters(NamedTuple):
    """The values besides the PSF that determine a bead's window. Each has one entry for each plane."""

    z: Values  # The focus, in µm from the bead.
    y: Values  # The window's middle pixel, in µm from the bead.
    x: Values
    log_photons: Values
    background: Values  # In photons per pixel.
    slope_y: Values  # The background's rise from the window's middle to its last row.
    slope_x: Values
    pixel_scale: Values  # The true pixel size over the stated one.

    def background_image(self, shape: tuple[int, ...]) -> Values:
        y, x = (centred_indices(count) / max(count // 2, 1) for count in shape)
        terms = self.background, self.slope_y, self.slope_x
        level, along_y, along_x = (term[..., None, None] for term in terms)
        return level + along_y * y[:, None] + along_x * x

    def render(self, imager: BeadImager, spectrum: Array) -> Float[Array, "y x"]:
        """Return the expected photons of a single plane, for which each field is a scalar."""
        offset = jnp.stack([self.z, self.y, self.x])
        fractions = imager.render(spectrum, offset[None], jnp.reshape(self.pixel_scale, 1))[0]
        return jnp.exp(self.log_photons) * fractions + self.background_image(imager.window)


class ScanGeometry(NamedTuple):
    """Where and when the planes of a window were recorded."""

    z: Values  # In µm from a point near the bead's focus, about which drift and the z scale pivot.
    z_fraction: Values  # `z`, scaled to run from −1 to 1.
    plane_numbers: Values  # The planes' indices in the whole stack.
    stack_planes: Values  # The number of planes in the whole stack.
    depth_of_focus: Values  # One period of the axial cut-off frequency, in µm.

    @classmethod
    def of(cls, z: np.ndarray, first: int, stack_planes: int, depth_of_focus: float) -> Self:
        fraction = (2 * z - z.min() - z.max()) / (np.ptp(z) or 1.0)
        plane_numbers = first + np.arange(len(z))
        return cls(z, fraction, plane_numbers, np.array(stack_planes), np.array(depth_of_focus))


def sectioning_terms(distance: V) -> V:
    """Return the (plane, term) basis of optical sectioning, at distances in depths of focus.

    Each term lowers the log intensity quadratically near the focus, as a Gaussian light sheet does, and
    then levels off, as under a lattice sheet or a spinning disk.
    """
    squares = distance[:, None] ** 2
    return squares / (squares + np.array(SECTIONING_KNEES) ** 2)


@final
class BeadModel(Wrapper):
    """The expected photons in a z stack of one bead. It is the model that `fit` fits.

    Every number below is an array leaf, so `Trainable` can free it by name, together with any of the
    PSF's. The PSF is computed once at its Nyquist rate, and interpolated to the bead's voxels.

    Args:
        model: Any PSF model on the stack's grid. A camera integrates over pixels; a scanner does not.
        diameter: The diameter of the bead, a uniform sphere, in µm.
        blur_variance: The axial and the lateral variance of a Gaussian blur, in µm².
        drift: The bead's motion along y and x, in µm per µm of the scan.
        bleaching: How much the log intensity falls from the first plane to the last.
        flicker: Each plane's own change of the log intensity. Its mean and its trend are ignored.
        sectioning: The weights of four terms by which the log intensity falls away from the focus.
        z_scale: The true z step over the grid's.
        pixel_scale: The true pixel size over the grid's.
        imager: `FitResult.imager`, to interpolate as that fit did. `model` must be on `imager.canvas`.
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
        if (size := value_or_nan(self.diameter)) < 0 or size >= 5:
            raise ValueError(f"diameter={size:g} is in µm, and must be 0 to 5.")
        self.imager = imager or self._planned_imager(model)
        self.model = model if imager else point_sampled(model).on(self.imager.canvas)
        (low, high), shift = self.imager.extent  # The range of focus, and the largest y or x shift.
        cause = "the bead's position, drift or scale"
        # Beyond these limits the canvas is too coarse or too small, so the model is rebuilt or, under
        # jit, warns of the `cause` and names the margin to widen. `band` is an axis's top frequency.
        self._limits = StaticLimits.of(
            cutoff_limit("cutoff", [1.02 * axis.band for axis in self.imager.axes[:2]]),
            Limit.of("axial", [low, low], high, cause, margins="position"),
            Limit.of("lateral", 0, shift, cause, margins="position"),
        )

    def _planned_imager(self, model: Model) -> BeadImager:
        """Let the bead move by a depth of focus and four pixels, or by the model's margin if larger."""
        leaves = self.diameter, self.blur_variance, self.drift, self.z_scale, self.pixel_scale
        if (values := to_host(leaves)) is None:
            remedy = "Build it outside jit, and pass it in."
            raise ValueError(f"A BeadModel's values are traced. {remedy}")
        diameter, variance, drift, z_scale, pixel_scale = values
        cutoff, margin, grid = worst_case(model).cutoff, margin_of(model), self.grid
        blur = BLUR_RADIUS_IN_SIGMAS * np.sqrt(np.abs(variance))
        z, pixel = z_scale * grid.z, grid.spacing[1:]
        # The margins "axial" and "lateral" are those of the emitter's position, in µm.
        axial = max(margin["axial"], 1 / float(cutoff[0])) + blur[0]
        lateral = max(margin["lateral"], 4 * max(pixel)) + blur[1]
        lateral += np.abs(np.outer(drift, z)).max()
        lateral += max(pixel_scale - 1, 0) * np.max(np.multiply(grid.shape[1:], pixel)) / 2
        z_range = z.min() - axial, z.max() + axial
        imager = BeadImager.plan(cutoff, z_range, grid.shape[1:], pixel, float(diameter), lateral)
        return imager._replace(camera=not is_scanned(model))  # Only a camera's pixels integrate.

    def __call__(
        self,
        position: Numbers = (0.0, 0.0, 0.0),
        photons: Number = 1.0,
        background: Number = 0.0,
        background_trend: Numbers = (0.0, 0.0, 0.0, 0.0),
    ) -> Float[Array, "z y x"]:
        """Return the stack of a bead at `position`, (z, y, x) in µm, that gives `photons` per plane.

        `background` is in photons per pixel. `background_trend` holds its linear and quadratic changes
        through the scan, and its rises from the middle to the last row and to the last column.
        """
        terms = as_leaf("photons", photons), as_leaf("background", background)
        trend = as_leaf("background_trend", background_trend, (4,))
        return _render_stack(*prepare_for_jit(self, position), *terms, trend)

    def spectrum(self) -> Float[Array, "fz fy fx"]:
        """Return the Fourier coefficients of the bead's image, from which any plane can be drawn."""
        return self.imager.spectrum(self.model(), self.blur_variance, self.diameter)

    def planes(
        self,
        scan: ScanGeometry,
        position: Values,
        log_photons: Values | float,
        background: Values | float,
        background_trend: Values,
    ) -> PlaneParameters:
        """Return each plane's parameters. If all values are NumPy arrays, this runs on the host."""
        xp, numbers = array_namespace(position, self.flicker), np.arange(len(self.flicker))
        recorded = numbers < scan.stack_planes
        trend = recorded * (0.5 - numbers / xp.maximum(scan.stack_planes - 1, 1))
        # The flicker's mean and trend belong to the bead's brightness and to bleaching.
        bleaching = self.bleaching - (trend * self.flicker).sum() / (trend**2).sum()
        mean_flicker = (recorded * self.flicker).sum() / scan.stack_planes
        brightness = self.flicker - mean_flicker + bleaching * trend
        defocus = xp.asarray(scan.z / scan.depth_of_focus)
        attenuation = (sectioning_terms(defocus) * self.sectioning).sum(axis=1)
        t, (linear, quadratic, slope_y, slope_x) = scan.z_fraction, background_trend
        terms = (
            self.z_scale * scan.z - position[0],
            *(-position[1 + i] - self.drift[i] * scan.z for i in (0, 1)),
            log_photons + brightness[scan.plane_numbers] - attenuation,
            background + linear * t + quadratic * (1.5 * t * t - 0.5),
            slope_y,
            slope_x,
            self.pixel_scale,
        )
        return PlaneParameters(*xp.broadcast_arrays(*terms))

    def _scan(self) -> ScanGeometry:
        scan = ScanGeometry.of(self.grid.z, 0, len(self.grid.z), 1.0)
        scope, _ = main_optics(self.model)  # If there are several beams, that of detection is used.
        return scan._replace(depth_of_focus=1 / scope.cutoff[0])

    def _limited_quantities(self, position: Values | None) -> Quantities:
        """Return the present value of each quantity that `_limits` bounds, by name."""
        position = 0 * self.sectioning[:3] if position is None else position
        z, y, x, *_ = self.planes(self._scan(), position, 0.0, 0.0, np.zeros(4))
        window, pixel = self.imager.window, self.imager.pixel
        axial, lateral = required_extent((z, y, x), self.pixel_scale, window, pixel)
        return {"cutoff": self.model.cutoff, "axial": axial, "lateral": lateral}

    def _rebuilt_for(self, position: np.ndarray | None) -> Self:
        return self.with_room(position=0 if position is None else np.abs(position))

    def _with_valid_parts(self, position: Values | None, drop_checks: bool) -> Self:
        """Rebuild PSF grids whose limits are exceeded. `drop_checks` removes their runtime checks."""
        return map_nodes(lambda part: part._with_valid_sampling(None, drop_checks), self, Model)

    def on(self, grid: Grid) -> Self:
        names = "blur_variance", "drift", "bleaching", "sectioning", "z_scale", "pixel_scale"
        flicker = self.flicker if grid.shape[0] == len(self.flicker) else None
        effects = {name: getattr(self, name) for name in names}
        return type(self)(self.model.on(grid), self.diameter, flicker=flicker, **effects)


@functools.partial(Program, static=1, low_optimization=True)  # `jit`, with a static `imager`.
def render_planes(
    imager: BeadImager, spectrum: Array, planes: PlaneParameters
) -> Float[Array, "z y x"]:
    return jax.vmap(lambda plane: plane.render(imager, spectrum))(planes)


@jax.jit
def _render_stack(
    bead: BeadModel, position: Array, photons: Array, background: Array, trend: Array
) -> Float[Array, "z y x"]:
    without_background = bead.planes(bead._scan(), position, 0.0, 0.0, jnp.zeros(4))
    fractions = render_planes(bead.imager, bead.spectrum(), without_background)
    planes = bead.planes(bead._scan(), position, 0.0, background, trend)
    one = bead._runtime_check(position)  # This returns 1, and warns if a limit is exceeded.
    signal = photons * one * clip_negative(fractions)
    return signal + planes.background_image(fractions.shape[1:])


def measured_psf(
    model: Model,
    scope: Microscope,
    pupil: Pupil,
    blur_variance: np.ndarray,
    sectioning: list[float],
    integrate_pixels: bool,
) -> Float[Array, "z y x"]:
    """Return the image of a point on the model's grid, with blur and sectioning as in `BeadModel`."""
    grid, (axial, lateral) = model.grid, BLUR_RADIUS_IN_SIGMAS * np.sqrt(np.abs(blur_variance))
    z_range = grid.z.min() - axial, grid.z.max() + axial
    window, pixel = grid.shape[1:], grid.spacing[1:]
    imager = BeadImager.plan(model.cutoff, z_range, window, pixel, diameter=0.0, shift=lateral)
    imager = imager._replace(camera=integrate_pixels)
    spectrum = imager.spectrum(model.on(imager.canvas)(), jnp.asarray(blur_variance, float))
    psf = jnp.maximum(imager.render(spectrum, jnp.asarray(np.outer(grid.z, [1, 0, 0]), float)), 0)
    if not sectioning:
        return psf
    distance = (grid.z - best_focus(scope, pupil)) * float(scope.cutoff[0])
    # Beyond the measured planes the fitted attenuation could fall again, so it is made monotonic.
    outwards = np.linspace(0, np.abs(distance).max(), 256)
    attenuation = np.maximum.accumulate(sectioning_terms(outwards) @ sectioning)
    return psf * np.exp(-np.interp(np.abs(distance), outwards, attenuation))[:, None, None]

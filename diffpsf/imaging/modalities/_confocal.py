"""Scanning microscopes that detect through an aperture: confocal, and image scanning.

The detection PSF is computed on a "canvas", a grid that is wider than the user's, and convolved with
the aperture in Fourier space. The canvas is fixed when a model is built, so it allows each parameter a
margin by which to move later. `worst_case` gives the model with the highest cut-off within the margins.
A cut-off is the highest (axial, lateral) frequency of a PSF, in cycles/µm.
"""

from typing import Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._types import Number, Numbers
from ...methods._model import Cutoff, Model, check_models, integrates_pixels, prepare_for_jit
from ...methods._pixels import BAND_HEADROOM  # a canvas's bandwidth over the optical cut-off
from ...methods.planning._limits import Limit
from ...numerics._arrays import jit_method, round_up_geometrically
from ...numerics._bandlimited import BandlimitedAxis, Resampler
from ...numerics._bessel import reduced_bessel
from ...optics._checks import as_leaf, value_or_nan
from ...optics._grid import Grid
from ...optics._microscope import Microscope
from ._composite import (
    Composite,
    Quantities,
    StaticLimits,
    concrete_value,
    cutoff_limit,
    margin_of,
    worst_case,
)

_GROWTH_FACTOR = 1.3  # The pinhole or the Airy unit may grow this much after the canvas is fixed.
_TAIL_START = 12.0  # Airy units past the defocus cone. The energy beyond that falls as 1 / radius.


@final
class _WideCanvas(eqx.Module):
    """Samples at a model's Nyquist rate that extend `border` µm past the edges of `grid`."""

    grid: Grid
    axes: tuple[BandlimitedAxis, BandlimitedAxis] = eqx.field(static=True)

    def __init__(self, model: Model, grid: Grid, border: float) -> None:
        if integrates_pixels(model):
            raise ValueError("A scan has no camera pixels. Leave out integrate_pixels.")
        band = round_up_geometrically(BAND_HEADROOM * float(worst_case(model).cutoff[1]))
        # Each axis gets 5 more samples at each end, and 12 more in all than the Nyquist rate requires.
        halves = border - grid.y[0], border - grid.x[0]  # the half-widths in µm
        y, x = (BandlimitedAxis.covering(half, band, margin=5, surplus=12) for half in halves)
        self.grid, self.axes = grid, (y, x)

    def lateral_cutoff_limit(self, name: str) -> Limit:
        return cutoff_limit(name, self.axes[0].band / BAND_HEADROOM)

    @property
    def sample_grid(self) -> Grid:
        y, x = self.axes
        return Grid((y.size, x.size), (self.grid.spacing[0], y.step, x.step), z=self.grid.planes)

    def spectrum(self, psf: Float[Array, "z y x"]) -> Float[Array, "z fy fx"]:
        """Return the Fourier coefficients of each plane, converted from per pixel to per µm²."""
        return Resampler(self.axes).coefficients(psf, [1 / axis.step for axis in self.axes])

    def evaluate(self, spectrum: Float[Array, "z fy fx"], offset: Array) -> Float[Array, "z y x"]:
        """Return the Fourier sum at the grid's pixels plus `offset`, (y, x) in µm."""
        pixels = self.grid.y, self.grid.x
        return jnp.maximum(Resampler(self.axes).evaluate(spectrum, pixels, offset), 0)

    def aperture_transfer(self, width: Array, shape: str) -> Float[Array, "fy fx"]:
        """Return the Fourier transform of a disc or square of this width, in µm²."""
        fy, fx = self.axes[0].basis_frequencies[:, None], self.axes[1].basis_frequencies
        if shape == "square":
            return width**2 * jnp.sinc(width * fy) * jnp.sinc(width * fx)
        jinc = reduced_bessel(1, (np.pi * width) ** 2 * (fy**2 + fx**2))  # J₁(x) / x, given x²
        return np.pi / 2 * width**2 * jinc


def _microscope(detection: Model) -> Microscope:
    if (scope := getattr(detection, "microscope", None)) is None:
        kind = type(detection).__name__
        raise ValueError(f"detection is a {kind}, but must have a single microscope.")
    return scope


def _airy_unit(detection: Model) -> Array:
    scope = _microscope(detection)
    return 1.22 * scope.wavelength / scope.na


def _max_airy_unit(detection: Model) -> float:
    """Return the largest Airy unit within the margins of the wavelength and the NA, in µm."""
    scope, margin = _microscope(detection), margin_of(detection)
    wavelength = concrete_value(scope.wavelength, "The microscope")  # This refuses a traced value.
    na = concrete_value(scope.na, "The microscope")
    # The margin "wavelengths" is that of a polychromatic model's list of wavelengths.
    longest = wavelength + max(margin["microscope.wavelength"], margin["wavelengths"])
    return float(1.22 * longest / max(na - margin["microscope.na"], na / 2))


def _cutoff_of_product(first: Cutoff, second: Cutoff) -> Cutoff:
    return first[0] + second[0], first[1] + second[1]


@final
class Confocal(Composite):
    """The excitation times the fraction of the emitted photons that pass the pinhole.

    So a wide-open pinhole gives the excitation itself. The detection is computed as far beyond the
    grid as the pinhole extends, and the attribute `detection` is on that wider grid.

    Args:
        excitation: Any model.
        detection: A model on the same grid.
        pinhole: Its diameter, or a square's side, in Airy units of 1.22 λ / NA of the detection.
            0 stands for a point, and gives excitation × detection.
        shape: "round" or "square".
        offset: The displacement of the pinhole from the scanned focus, (y, x) in Airy units.
    """

    excitation: Model
    detection: Model
    pinhole: Float[Array, ""]
    offset: Float[Array, "2"]
    shape: str = eqx.field(static=True)
    _canvas: _WideCanvas = eqx.field(repr=False)
    _max_width: float = eqx.field(static=True, repr=False)  # the canvas's widest pinhole, in µm

    def __init__(
        self,
        excitation: Model,
        detection: Model,
        pinhole: Number = 1.0,
        shape: str = "round",
        offset: Numbers = (0.0, 0.0),
    ) -> None:
        check_models(excitation=excitation, detection=detection)
        if shape not in ("round", "square"):
            raise ValueError(f"shape={shape!r} must be 'round' or 'square'.")
        is_open = isinstance(pinhole, float) and pinhole == np.inf
        self.pinhole = as_leaf("pinhole", 1e9 if is_open else pinhole)
        self.offset, self.shape = as_leaf("offset", offset, (2,)), shape
        if (diameter := value_or_nan(self.pinhole)) < 0:  # A traced value gives NaN, and passes.
            raise ValueError(f"pinhole={diameter:g} is a diameter in Airy units, like 1.")
        self.grid, self.excitation = excitation.grid, excitation

        airy, margin = _max_airy_unit(detection), margin_of(detection)
        scope = _microscope(worst_case(detection))
        sine = float(scope.rim / scope.n_immersion)  # `rim` is the NA at which the pupil ends.
        cone_radius = np.abs(self.grid.z).max() * min(sine / np.sqrt(1 - sine**2), 4)
        shift = airy * (np.abs(concrete_value(self.offset, "offset")).max() + margin["offset"])
        psf_width = 2 * (self.grid.radius + shift + cone_radius + _TAIL_START * airy)
        pinhole = float(concrete_value(self.pinhole, "pinhole"))
        # A point pinhole may not grow, since its PSF is normalised unlike that of a small disc.
        widest = airy * max(_GROWTH_FACTOR * pinhole, pinhole + margin["pinhole"]) * (pinhole > 0)
        self._max_width = min(widest, float(psf_width))
        max_offset = _GROWTH_FACTOR * shift + airy / 8
        border = self._max_width / 2 + max_offset + airy / 8
        self._canvas = _WideCanvas(detection, self.grid, border)
        self.detection = detection.on(self._canvas.sample_grid)
        # If the canvas holds the whole PSF, any pinhole fits, so the Airy unit is limited instead.
        max_width = np.inf if widest > psf_width else widest
        max_airy = _GROWTH_FACTOR * airy if widest > psf_width else np.inf
        # Each limit bounds the entry of `_limited_quantities` with its name. Beyond a limit, the model
        # is rebuilt or, under `jit`, a warning says what has moved and which margins to widen.
        margin_names = "pinhole, wavelength or na"
        self._limits = StaticLimits.of(
            self._canvas.lateral_cutoff_limit("cutoff"),
            Limit.of("width", 1e-30 * (pinhole > 0), max_width, "the pinhole", margin_names),
            Limit.of("airy", 0, max_airy, "the Airy unit", margin_names),
            Limit.of("offset", -max_offset, [max_offset] * 2, "the pinhole's offset", "offset"),
        )

    def _limited_quantities(self, position: Array | np.ndarray | None) -> Quantities:
        airy, cutoff = _airy_unit(self.detection), self.detection.cutoff[1]
        width, offset = airy * self.pinhole, airy * self.offset
        return {"cutoff": cutoff, "width": width, "airy": airy, "offset": offset}

    def _psf(self, position: Array | None) -> Float[Array, "z y x"]:
        canvas, airy = self._canvas, _airy_unit(self.detection)
        spectrum, offset = canvas.spectrum(self.detection(position)), airy * self.offset
        if self._max_width == 0:
            detection = canvas.evaluate(spectrum, offset)
            return self.excitation(position) * detection * self.grid.pixel_area
        width = jnp.minimum(airy * self.pinhole, self._max_width)
        passed = canvas.evaluate(spectrum * canvas.aperture_transfer(width, self.shape), offset)
        # A pinhole wider than `_max_width` also passes part of the PSF's tail, which the canvas omits.
        # The energy outside a radius falls as 1 / radius, so the part blocked falls as 1 / width.
        tail_passed = 1 - self._max_width / jnp.maximum(airy * self.pinhole, self._max_width)
        return self.excitation(position) * (passed + (1 - passed) * tail_passed)

    def on(self, grid: Grid) -> Self:
        parts = self.excitation.on(grid), self.detection.on(grid)
        return type(self)(*parts, self.pinhole, self.shape, self.offset)

    @property
    def cutoff(self) -> Cutoff:
        return _cutoff_of_product(self.excitation.cutoff, self.detection.cutoff)


@final
class ImageScanning(Composite):
    """Image scanning microscopy: a square array of detector elements in place of the pinhole.

    Calling it gives the sum of the elements' images after pixel reassignment.

    Args:
        excitation: Any model.
        detection: A model on the same grid.
        side: The number of elements along each side.
        pitch: The spacing and the width of the elements, in Airy units.
        reassignment: The fraction of an element's offset by which its image is moved back.
    """

    excitation: Model
    detection: Model
    pitch: Float[Array, ""]
    reassignment: Float[Array, ""]
    side: int = eqx.field(static=True)
    _canvases: tuple[_WideCanvas, _WideCanvas] = eqx.field(repr=False)

    def __init__(
        self,
        excitation: Model,
        detection: Model,
        side: int = 5,
        pitch: Number = 0.25,
        reassignment: Number = 0.5,
    ) -> None:
        check_models(excitation=excitation, detection=detection)
        self.pitch = as_leaf("pitch", pitch)
        self.reassignment = as_leaf("reassignment", reassignment)
        if not isinstance(side, int) or not 1 <= side <= 32 or value_or_nan(self.pitch) <= 0:
            raise ValueError(f"side={side!r} must be 1 to 32, and pitch={pitch} positive.")
        if abs(value_or_nan(self.reassignment) - 0.5) > 0.5:
            raise ValueError(f"reassignment={reassignment} must be 0 to 1; 0.5 is usual.")
        self.grid, self.side = excitation.grid, side
        pitch = float(concrete_value(self.pitch, "pitch"))
        pitch = max(_GROWTH_FACTOR * pitch, pitch + margin_of(detection)["pitch"])
        max_pitch = _max_airy_unit(detection) * pitch
        border = side / 2 * max_pitch
        laser, emission = (_WideCanvas(beam, self.grid, border) for beam in (excitation, detection))
        self._canvases = laser, emission
        self.excitation = excitation.on(laser.sample_grid)
        self.detection = detection.on(emission.sample_grid)
        self._limits = StaticLimits.of(
            laser.lateral_cutoff_limit("excitation"),
            emission.lateral_cutoff_limit("detection"),
            Limit.of("pitch", 0, max_pitch, "the pitch", "pitch, wavelength or na"),
            Limit.of("shifts", -max_pitch, [max_pitch] * 2, "the reassignment", "pitch"),
        )

    def _limited_quantities(self, position: Array | np.ndarray | None) -> Quantities:
        pitch = self.pitch * _airy_unit(self.detection)
        cutoffs = {"excitation": self.excitation.cutoff[1], "detection": self.detection.cutoff[1]}
        shifts = [pitch * self.reassignment, pitch * (1 - self.reassignment)]
        return {**cutoffs, "pitch": pitch, "shifts": shifts}

    def _psf(self, position: Array | None) -> Float[Array, "z y x"]:
        return self._images(position, self.reassignment).sum(axis=(0, 1))

    def elements(self, position: Numbers | None = None) -> Float[Array, "row column z y x"]:
        """Return the PSF that each element records, before reassignment."""
        return ImageScanning._elements(*prepare_for_jit(self, position))

    @jit_method
    def _elements(self, position: Array | None) -> Array:
        # The runtime check is a factor of 1, whose computation warns if a limit is exceeded.
        return self._images(position, 0 * self.reassignment) * self._runtime_check(position)

    def _images(self, position: Array | None, reassignment: Array) -> Float[Array, "n n z y x"]:
        (laser, emission), pitch = self._canvases, self.pitch * _airy_unit(self.detection)
        excitation = laser.spectrum(self.excitation(position)) * self.grid.pixel_area
        detection = emission.spectrum(self.detection(position))
        detection = detection * emission.aperture_transfer(pitch, "square")

        def element(offset: Array) -> Array:
            shift = -reassignment * offset
            return laser.evaluate(excitation, shift) * emission.evaluate(detection, shift + offset)

        indices = np.indices((self.side, self.side)).reshape(2, -1).T - (self.side - 1) / 2
        return jax.lax.map(element, pitch * indices).reshape(self.side, self.side, *self.grid.shape)

    def on(self, grid: Grid) -> Self:
        parts = self.excitation.on(grid), self.detection.on(grid)
        return type(self)(*parts, self.side, self.pitch, self.reassignment)

    @property
    def cutoff(self) -> Cutoff:
        return _cutoff_of_product(self.excitation.cutoff, self.detection.cutoff)

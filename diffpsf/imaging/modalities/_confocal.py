"""Scanning microscopes that detect through an aperture: confocal, and image scanning."""

from collections.abc import Mapping
from typing import Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._types import Number, Numbers
from ...methods._model import Cutoff, Model, check_models, ready
from ...methods.planning._limits import Limit
from ...numerics._arrays import AnyArray, compiled
from ...numerics._bessel import reduced_bessel
from ...optics._checks import as_leaf, known
from ...optics._grid import Grid
from ...optics._microscope import Microscope
from ._composite import Composite, OwnLimits, hardest, room_of, summed, value_of
from ._plane_waves import Canvas

_ROOM = 1.3
"""For the pinhole to grow, or the Airy unit, after the canvas is fixed."""
_TAIL = 12.0
"""The Airy units past the defocus cone from where on the PSF's tail is taken in closed form."""


def _microscope(detection: Model) -> Microscope:
    if (scope := getattr(detection, "microscope", None)) is None:
        raise ValueError(
            f"The detection must have one microscope, and a {type(detection).__name__} has not."
        )
    return scope


def _airy_unit(detection: Model) -> Array:
    """1.22 λ / NA, in µm."""
    scope = _microscope(detection)
    return 1.22 * scope.wavelength / scope.na


def _aperture(canvas: Canvas, width: Array, shape: str) -> Array:
    """The Fourier transform of a disc or square of this width, in µm²."""
    fy, fx = canvas.frequencies
    if shape == "square":
        return width**2 * jnp.sinc(width * fy) * jnp.sinc(width * fx)
    return np.pi / 2 * width**2 * reduced_bessel(1, (np.pi * width) ** 2 * (fy**2 + fx**2))


def _widest_airy_unit(detection: Model) -> float:
    """Within the room of its wavelength and NA."""
    scope, room = _microscope(detection), room_of(detection)
    wavelength, na = (value_of(leaf, "The microscope") for leaf in (scope.wavelength, scope.na))
    longest = wavelength + max(room["microscope.wavelength"], room["wavelengths"])
    return float(1.22 * longest / max(na - room["microscope.na"], na / 2))


@final
class Confocal(Composite):
    """The excitation times the share of the emitted light that passes the pinhole.

    So a wide-open pinhole gives the excitation itself. The detection is computed as far beyond the
    grid as the pinhole reaches, and the attribute `detection` is on that wider grid.

    Args:
        excitation: Any model.
        detection: A model on the same grid.
        pinhole: Its diameter, or a square's side, in Airy units of 1.22 λ / NA of the detection.
            0 stands for a point, and gives excitation × detection.
        shape: "round" or "square".
        offset: Of the pinhole from the scanned focus, (y, x) in Airy units.
    """

    excitation: Model
    detection: Model
    pinhole: Float[Array, ""]
    offset: Float[Array, "2"]
    shape: str = eqx.field(static=True)
    _canvas: Canvas = eqx.field(repr=False)
    _widest: float = eqx.field(static=True, repr=False)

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
        self.pinhole = as_leaf(
            "pinhole", 1e9 if isinstance(pinhole, float) and pinhole == np.inf else pinhole
        )
        self.offset, self.shape = as_leaf("offset", offset, (2,)), shape
        if known(self.pinhole) < 0:
            raise ValueError(
                f"pinhole={known(self.pinhole):g} is a diameter in Airy units, like 1."
            )
        self.grid, self.excitation = excitation.grid, excitation

        airy, room = _widest_airy_unit(detection), room_of(detection)
        scope = _microscope(hardest(detection))
        sine = float(scope.rim / scope.n_immersion)
        cone = np.abs(self.grid.z).max() * min(sine / np.sqrt(1 - sine**2), 4)
        shift = airy * (np.abs(value_of(self.offset, "offset")).max() + room["offset"])
        everything = 2 * (self.grid.radius + shift + cone + _TAIL * airy)
        pinhole = float(value_of(self.pinhole, "pinhole"))
        # A point stays one, since it has another scale than a small disc.
        widest = airy * max(_ROOM * pinhole, pinhole + room["pinhole"]) * (pinhole > 0)
        self._widest, farthest = min(widest, float(everything)), _ROOM * shift + airy / 8
        self._canvas = Canvas(detection, self.grid, self._widest / 2 + farthest + airy / 8)
        self.detection = detection.on(self._canvas.samples)
        # Once the canvas holds all of the PSF, it serves any pinhole while the PSF is no wider.
        whole = widest > everything
        names = "pinhole, wavelength or na"
        self._limits = OwnLimits(
            (
                self._canvas.limit("cutoff"),
                Limit.of(
                    "width",
                    1e-30 * (pinhole > 0),
                    np.inf if whole else widest,
                    "the pinhole",
                    names,
                ),
                Limit.of("airy", 0, _ROOM * airy if whole else np.inf, "the Airy unit", names),
                Limit.of("offset", -farthest, [farthest] * 2, "the pinhole's offset", "offset"),
            )
        )

    def _measure(self, position: AnyArray | None) -> Mapping[str, AnyArray]:
        airy, cutoff = _airy_unit(self.detection), self.detection.cutoff[1]
        return {
            "cutoff": cutoff,
            "width": airy * self.pinhole,
            "airy": airy,
            "offset": airy * self.offset,
        }

    def _psf(self, position: Array | None) -> Array:
        canvas, airy = self._canvas, _airy_unit(self.detection)
        waves, offset = canvas.waves(self.detection(position)), airy * self.offset
        if self._widest == 0:
            return self.excitation(position) * canvas.read(waves, offset) * self.grid.pixel_area
        width = jnp.minimum(airy * self.pinhole, self._widest)
        passed = canvas.read(waves * _aperture(canvas, width, self.shape), offset)
        # Far out, the light that a pinhole misses falls as one over its width.
        wider = jnp.maximum(airy * self.pinhole, self._widest)
        return self.excitation(position) * (passed + (1 - passed) * (1 - self._widest / wider))

    def on(self, grid: Grid) -> Self:
        parts = self.excitation.on(grid), self.detection.on(grid)
        return type(self)(*parts, self.pinhole, self.shape, self.offset)

    @property
    def cutoff(self) -> Cutoff:
        return summed(self.excitation.cutoff, self.detection.cutoff)


@final
class ImageScanning(Composite):
    """Image scanning microscopy: a square array of detector elements in place of the pinhole.

    Calling it gives the sum of the elements' images after pixel reassignment.

    Args:
        excitation: Any model.
        detection: A model on the same grid.
        side: The elements along each side.
        pitch: Their spacing and width, in Airy units.
        reassignment: The share of an element's offset by which its image is moved back.
    """

    excitation: Model
    detection: Model
    pitch: Float[Array, ""]
    reassignment: Float[Array, ""]
    side: int = eqx.field(static=True)
    _canvases: tuple[Canvas, Canvas] = eqx.field(repr=False)

    def __init__(
        self,
        excitation: Model,
        detection: Model,
        side: int = 5,
        pitch: Number = 0.25,
        reassignment: Number = 0.5,
    ) -> None:
        check_models(excitation=excitation, detection=detection)
        self.pitch, self.reassignment = (
            as_leaf("pitch", pitch),
            as_leaf("reassignment", reassignment),
        )
        if not isinstance(side, int) or not 1 <= side <= 32 or known(self.pitch) <= 0:
            raise ValueError(f"side={side!r} must be 1 to 32, and pitch={pitch} positive.")
        if abs(known(self.reassignment) - 0.5) > 0.5:
            raise ValueError(f"reassignment={reassignment} must be 0 to 1; 0.5 is usual.")
        self.grid, self.side = excitation.grid, side
        pitch = float(value_of(self.pitch, "pitch"))
        widest = _widest_airy_unit(detection) * max(
            _ROOM * pitch, pitch + room_of(detection)["pitch"]
        )
        reach = side / 2 * widest
        self._canvases = Canvas(excitation, self.grid, reach), Canvas(detection, self.grid, reach)
        self.excitation = excitation.on(self._canvases[0].samples)
        self.detection = detection.on(self._canvases[1].samples)
        self._limits = OwnLimits(
            (
                self._canvases[0].limit("excitation"),
                self._canvases[1].limit("detection"),
                Limit.of("pitch", 0, widest, "the pitch", "pitch, wavelength or na"),
                Limit.of("moved", -widest, [widest] * 2, "the reassignment", "pitch"),
            )
        )

    def _measure(self, position: AnyArray | None) -> Mapping[str, AnyArray]:
        pitch, share = self.pitch * _airy_unit(self.detection), self.reassignment
        return {
            "excitation": self.excitation.cutoff[1],
            "detection": self.detection.cutoff[1],
            "pitch": pitch,
            "moved": [pitch * share, pitch * (1 - share)],
        }

    def _psf(self, position: Array | None) -> Array:
        return self._images(position, self.reassignment).sum(axis=(0, 1))

    def elements(self, position: Numbers | None = None) -> Float[Array, "row column z y x"]:
        """The PSF that each element records, before reassignment."""
        return ImageScanning._elements(*ready(self, position))

    @compiled
    def _elements(self, position: Array | None) -> Array:
        return self._images(position, 0 * self.reassignment) * self._passed(position)

    def _images(self, position: Array | None, reassignment: Array) -> Array:
        (lit, seen), pitch = self._canvases, self.pitch * _airy_unit(self.detection)
        excitation = lit.waves(self.excitation(position)) * self.grid.pixel_area
        detection = seen.waves(self.detection(position)) * _aperture(seen, pitch, "square")

        def element(offset: Array) -> Array:
            moved = -reassignment * offset
            return lit.read(excitation, moved) * seen.read(detection, moved + offset)

        places = np.indices((self.side, self.side)).reshape(2, -1).T - (self.side - 1) / 2
        return jax.lax.map(element, pitch * places).reshape(self.side, self.side, *self.grid.shape)

    def on(self, grid: Grid) -> Self:
        parts = self.excitation.on(grid), self.detection.on(grid)
        return type(self)(*parts, self.side, self.pitch, self.reassignment)

    @property
    def cutoff(self) -> Cutoff:
        return summed(self.excitation.cutoff, self.detection.cutoff)

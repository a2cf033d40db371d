"""Frames of many emitters, for localisation microscopy."""

import functools
import math
from collections.abc import Mapping
from typing import Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float

from .._types import Devices, Numbers
from ..methods._base import Method
from ..methods._depth import depth_band
from ..methods._model import Model, check_models, integrates_pixels, ready
from ..methods.planning._limits import warn
from ..numerics._arrays import AnyArray, abs2, centred, checkpoint, contract, on_host
from ..numerics._blocks import BLOCK_BYTES, in_blocks, sum_blocks
from ..numerics._chebyshev import Chebyshev
from ..numerics._leaves import named_parts
from ..numerics._sharding import as_mesh, sharded_map
from ..optics._field import pupil_field
from ..optics._grid import Grid
from ._bead import BeadImager
from .modalities._anatomy import is_scanned, main_optics
from .modalities._composite import OwnLimits, Wrapper, cutoff_limit, hardest

_LEAST_LIGHT = 0.9
_LEAST_RANGE = 0.05
"""In periods. Even for emitters at one depth, the gradient needs an interval."""


@final
class EmitterRenderer(Wrapper):
    """Draws emitters at continuous positions onto a model's grid, integrated over its pixels.

    The PSF is computed once per call, whatever the number of emitters. The result is differentiable
    in their positions and photons, and in the model.

    Args:
        model: Any point-sampled model. Its grid is the frame, which may be large, with one plane or
            several.
        z_range: The least and greatest z of any emitter, in µm. Those outside it give NaN.
        window: Each emitter is drawn in a square of so many pixels a side. A warning says if
            that loses over a tenth of the light, and which window would hold it.
        true_depth: An emitter's z is how much deeper in the sample than `microscope.depth` it lies,
            and the grid's planes are where the stage stays. Otherwise z shifts the focus, which is
            the same only if the sample's index is the immersion's.
    """

    model: Model
    z_range: tuple[float, float] = eqx.field(static=True)
    _imager: BeadImager = eqx.field(static=True, repr=False)
    _depths: Chebyshev | None = eqx.field(static=True, repr=False)

    def __init__(
        self,
        model: Model,
        z_range: tuple[float, float],
        window: int = 31,
        *,
        true_depth: bool = False,
    ) -> None:
        check_models(model=model)
        if integrates_pixels(model):
            raise ValueError(
                "The renderer integrates over pixels itself. Leave out integrate_pixels."
            )
        if not (np.shape(z_range) == (2,) and z_range[0] <= z_range[1]) or not 3 <= window <= 512:
            raise ValueError(
                f"z_range={z_range} must be (least, greatest), and window={window} 3 to 512."
            )
        self.grid, self.z_range = model.grid, (float(z_range[0]), float(z_range[1]))
        focus = (self.grid.z.min() - z_range[1], self.grid.z.max() - z_range[0])
        pixel = self.grid.spacing[1:]
        if window < max(self.grid.shape[1:]):
            _warn_if_light_is_lost(model, focus, window)
        self._imager = BeadImager.plan(
            hardest(model).cutoff, focus, (window, window), pixel, 0.0, max(pixel) / 2
        )
        canvas, self._depths = self._imager.canvas, None
        if true_depth:
            self._depths = _depth_nodes(model, *self.z_range)
            canvas = Grid(canvas.shape[1:], canvas.spacing, z=self.grid.z)
            model = model.with_room(position=(max(np.abs(self._depths.nodes)), 0, 0))
        self.model = model.on(canvas)
        self._limits = OwnLimits(
            [cutoff_limit("cutoff", [axis.band for axis in self._imager.axes[:2]])]
        )

    @property
    def true_depth(self) -> bool:
        return self._depths is not None

    def on(self, grid: Grid) -> Self:
        window = self._imager.window[0]
        return type(self)(self.model.on(grid), self.z_range, window, true_depth=self.true_depth)

    def _measure(self, position: AnyArray | None) -> Mapping[str, AnyArray]:
        return {"cutoff": self.model.cutoff}

    def __call__(
        self, positions: Numbers, photons: Numbers = 1.0, *, devices: Devices = None
    ) -> Float[Array, "z y x"]:
        """The expected photons of emitters at `positions`, (n, 3) as (z, y, x) in the grid's µm.

        `devices`, such as `jax.devices()`, share the emitters. Each gets the whole frame in the end.
        """
        positions = jnp.asarray(positions, float)
        if (
            positions.ndim != 2
            or positions.shape[1] != 3
            or np.shape(photons) not in ((), positions.shape[:1])
        ):
            raise ValueError(
                f"positions has shape {positions.shape} and photons {np.shape(photons)}; they must "
                "be (n, 3), and (n,) or one number."
            )
        photons = jnp.broadcast_to(jnp.asarray(photons, float), len(positions))
        return ready(self)[0]._draw(positions, photons, as_mesh(devices))

    @eqx.filter_jit
    def _draw(self, positions: Array, photons: Array, mesh: Mesh | None) -> Array:
        if not len(positions):
            return jnp.zeros(self.grid.shape, positions.dtype)
        waves, z = self._waves() * self._passed(None), positions[:, 0]
        inside = (z >= self.z_range[0] - 1e-6) & (z <= self.z_range[1] + 1e-6)
        emitters = jnp.column_stack([positions, jnp.where(inside, photons, jnp.nan)])
        # A block's patches take no more than the frame that they add to, or stay in cache.
        planes, *sides = self.grid.shape
        most = max(BLOCK_BYTES // (4 * planes), math.prod(sides)) // math.prod(self._imager.window)

        def frame(emitters: Array) -> Array:
            return sum_blocks(functools.partial(self._frame, waves), in_blocks(emitters, most))

        if mesh is None:
            return frame(emitters)
        shares = in_blocks(emitters, -(-len(emitters) // mesh.size))
        return sharded_map(frame, shares, mesh).sum(axis=0)

    @eqx.filter_jit
    def _centred(self, z: AnyArray, blur: AnyArray) -> Array:
        """One frame for each z, of one photon on the axis. The window must span the frame."""
        waves, (_, *sides) = self._waves(blur), self.grid.shape
        images = jax.vmap(lambda at: self._patch(waves, at, jnp.zeros(2)))(
            z[:, None] * np.eye(3)[0]
        )
        rows, columns = (centred(side) + self._imager.window[0] // 2 for side in sides)
        return jnp.maximum(images[..., rows[:, None], columns], 0)

    def _waves(self, blur: AnyArray = 0.0) -> Array:
        """Of the PSF or, with true depth, of each plane's image at each of the depth's nodes."""
        if self._depths is None:
            return self._imager.spectrum(self.model(), jnp.array([0, blur]))
        places = np.outer(self._depths.nodes, [1, 0, 0])
        images = jax.lax.map(checkpoint(functools.partial(self.model, true_depth=True)), places)
        return self._imager.lateral_spectrum(images, blur)

    def _patch(self, waves: Array, position: Array, middle: Array) -> Array:
        """The window whose middle pixel is at the (y, x) of `middle`."""
        imager, planes = self._imager, self.grid.z
        if self._depths is None:
            middle = jnp.broadcast_to(middle, (len(planes), 2))
            return imager.render(waves, jnp.column_stack([planes, middle]) - position)
        waves = contract("n,nzvu->zvu", self._depths.weights(position[0]), waves)
        return imager.lateral(waves, middle - position[1:], None)

    def _frame(self, waves: Array, emitters: Array) -> Array:
        """The light of emitters, which are rows of z, y, x and photons."""
        imager, grid, positions = self._imager, self.grid, emitters[:, :3]
        nearest = jnp.round(positions[:, 1:] / np.array(imager.pixel))

        @checkpoint
        def patch(emitter: tuple[Array, Array]) -> Array:
            position, pixel = emitter
            return self._patch(waves, position, pixel * np.array(imager.pixel))

        patches = jnp.maximum(jax.lax.map(patch, (positions, nearest), batch_size=16), 0)
        patches = patches * emitters[:, 3, None, None, None]
        rows, columns = (
            nearest[:, i, None].astype(jnp.int32)
            + centred(imager.window[i])
            + grid.shape[i + 1] // 2
            for i in (0, 1)
        )
        frame = jnp.zeros(grid.shape, patches.dtype).at[:, rows[:, :, None], columns[:, None]]
        return frame.add(patches.swapaxes(0, 1), mode="drop", wrap_negative_indices=False)


def _warn_if_light_is_lost(model: Model, focus: tuple[float, float], window: int) -> None:
    """Trace rays to the farthest planes: each lands where the slope of the pupil's phase sends it."""
    if is_scanned(model) or (known := on_host(model)) is None:
        return
    scope, pupil = on_host(main_optics(known)) or main_optics(known)
    rim, k, step, pixel = float(scope.rim), float(scope.wavenumber), 1e-5, model.grid.spacing[1:]
    index = np.arange(2000) + 0.5
    s = 0.999 * rim * np.sqrt(index / len(index)) * np.exp(1j * np.pi * (3 - 5**0.5) * index)
    here, *beside = (
        pupil_field(scope, pupil, t.real, t.imag) for t in (s, s + 1j * step, s + step)
    )
    slopes = np.array([np.angle(np.sum(field * here.conj(), axis=0)) for field in beside]) / (
        k * step
    )
    tangents = np.array([s.imag, s.real]) / np.sqrt(scope.n_immersion**2 - abs2(s))
    # Diffraction leaves a tenth of the light beyond about wavelength / NA from where the rays land.
    spots = [
        np.hypot(slopes + z * tangents, 2 * np.pi / (k * rim)) / np.c_[pixel[0], pixel[1]].T
        for z in focus
    ]
    weights = abs2(here).sum(axis=0)
    reach = max(
        np.quantile(spot.max(axis=0), _LEAST_LIGHT, weights=weights, method="inverted_cdf")
        for spot in spots
    )
    if (needed := min(2 * math.ceil(reach) + 1, 2 * max(model.grid.shape[1:]) - 1, 511)) > window:
        warn(
            f"A window of {window} pixels cuts off over {1 - _LEAST_LIGHT:.0%} of the light of emitters "
            f"at the ends of z_range. Give window={needed} or more.",
            UserWarning,
        )


def _depth_nodes(model: Model, low: float, high: float) -> Chebyshev:
    with jax.ensure_compile_time_eval():
        model._deeper(low)  # It refuses an emitter inside the coverslip.
    scopes = [method._plan.hardest for method in named_parts(model, Method).values()]
    stretch = max(depth_band(scope) / float(scope.cutoff[0]) for scope in scopes)
    band = stretch * float(hardest(model).cutoff[0])
    return Chebyshev.covering(low, max(high, low + _LEAST_RANGE / band), band)

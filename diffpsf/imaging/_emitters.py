"""Frames of many emitters, for localisation microscopy.

The PSF is computed once, on a grid at its Nyquist rate (the "canvas"). Each emitter's patch of pixels
is then summed from the PSF's Fourier coefficients (its "spectrum"). A `BeadImager` does both steps,
here for a bead of diameter 0. A `cutoff` or a `band` is a highest frequency, in cycles/µm.

A model's sample counts are fixed when it is built, and stay valid while its parameters are within a
margin of their values then. The worst case is the most demanding optics in that margin. If the
renderer's `_limited_quantities` exceed its `_limits`, the base class rebuilds it or, under `jit`, warns.
"""

import functools
import math
from typing import Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float

from .._types import Devices, Number, Numbers
from ..methods._base import Method
from ..methods._model import (
    Model,
    check_models,
    depth_bandwidth,
    integrates_pixels,
    prepare_for_jit,
)
from ..methods.planning._limits import warn
from ..numerics._arrays import abs2, centred_indices, checkpoint, contract, to_host
from ..numerics._blocks import BLOCK_BYTES, split_blocks, sum_blocks
from ..numerics._leaves import named_nodes
from ..numerics._quadrature import ChebyshevInterpolator
from ..numerics._runtime_check import exportable
from ..numerics._sharding import as_mesh, sharded_map
from ..optics._field import pupil_field
from ..optics._grid import Grid
from ._bead_imager import BeadImager
from .modalities._composite import Quantities, StaticLimits, Wrapper, cutoff_limit, worst_case
from .modalities._inspection import is_scanned, main_optics

_MIN_FRACTION_IN_WINDOW = 0.9
_MIN_DEPTH_RANGE_IN_PERIODS = 0.05  # Even at a single depth, the gradient needs an interval.


@final
class EmitterRenderer(Wrapper):
    """Draws emitters at continuous positions onto a model's grid, integrated over its pixels.

    The PSF is computed once per call, whatever the number of emitters. The result is differentiable
    in their positions and photons, and in the model.

    Args:
        model: Any point-sampled model. Its grid is the frame, which may be large or have several planes.
        z_range: The least and greatest z of any emitter, in µm. Emitters outside it give NaN.
        window: The side of the square in which each emitter is drawn, in pixels. If that loses over a
            tenth of the photons, a warning names a window that is large enough.
        true_depth: If True, an emitter's z is its depth in the sample beyond `microscope.depth`, and the
            grid's planes are fixed stage positions. Otherwise z shifts the focus, which is the same
            only if the sample has the refractive index of the immersion medium.
    """

    model: Model
    z_range: tuple[float, float] = eqx.field(static=True)
    _imager: BeadImager = eqx.field(static=True, repr=False)
    _depths: ChebyshevInterpolator | None = eqx.field(static=True, repr=False)  # For `true_depth`.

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
            raise ValueError("The renderer sums over pixels itself. Leave out integrate_pixels.")
        if not (np.shape(z_range) == (2,) and z_range[0] <= z_range[1]) or not 3 <= window <= 512:
            message = f"z_range={z_range} must be (least, greatest), and window={window} 3 to 512."
            raise ValueError(message)
        self.grid, self.z_range = model.grid, (float(z_range[0]), float(z_range[1]))
        focus = (self.grid.z.min() - z_range[1], self.grid.z.max() - z_range[0])
        pixel = self.grid.spacing[1:]
        if window < max(self.grid.shape[1:]):
            _warn_if_light_is_lost(model, focus, window)
        cutoff = worst_case(model).cutoff  # (axial, lateral)
        # An emitter lies at most `shift` µm, which is half a pixel, from the middle of its window.
        self._imager = BeadImager.plan(
            cutoff, focus, (window, window), pixel, diameter=0.0, shift=max(pixel) / 2
        )
        canvas, self._depths = self._imager.canvas, None
        if true_depth:
            self._depths = _depth_nodes(model, *self.z_range)
            canvas = Grid(canvas.shape[1:], canvas.spacing, z=self.grid.z)
            # Widen the model's margin, so that the focus may move as far as any depth.
            model = model.with_room(position=(max(np.abs(self._depths.nodes)), 0, 0))
        self.model = model.on(canvas)
        max_cutoff = [axis.band for axis in self._imager.axes[:2]]  # the canvas's z and y axes
        self._limits = StaticLimits.of(cutoff_limit("cutoff", max_cutoff))

    @property
    def true_depth(self) -> bool:
        return self._depths is not None

    def on(self, grid: Grid) -> Self:
        window = self._imager.window[0]
        return type(self)(self.model.on(grid), self.z_range, window, true_depth=self.true_depth)

    def _limited_quantities(self, position: Array | np.ndarray | None) -> Quantities:
        return {"cutoff": self.model.cutoff}

    def __call__(
        self, positions: Numbers, photons: Numbers = 1.0, *, devices: Devices = None
    ) -> Float[Array, "z y x"]:
        """Return the expected photons of emitters at `positions`, (n, 3) as (z, y, x) in the grid's µm.

        `devices`, such as `jax.devices()`, share the emitters. Their frames are then summed.
        """
        positions = jnp.asarray(positions, float)
        if positions.shape[1:] != (3,) or np.shape(photons) not in ((), positions.shape[:1]):
            raise ValueError(
                f"positions has shape {positions.shape} and photons {np.shape(photons)}; they must "
                "be (n, 3), and (n,) or one number."
            )
        photons = jnp.broadcast_to(jnp.asarray(photons, float), len(positions))
        renderer, _ = prepare_for_jit(self)  # a rebuilt copy, if a parameter has left its margin
        return renderer._draw(positions, photons, as_mesh(devices))

    @exportable  # `jax.export` must omit the callback by which `_runtime_check` warns of `_limits`.
    @eqx.filter_jit
    def _draw(self, positions: Array, photons: Array, mesh: Mesh | None) -> Float[Array, "z y x"]:
        if not len(positions):
            return jnp.zeros(self.grid.shape, positions.dtype)
        # The check, given no position, returns 1. Multiplying by it stops the compiler dropping it.
        spectrum, z = self._spectrum() * self._runtime_check(None), positions[:, 0]
        inside = (z >= self.z_range[0] - 1e-6) & (z <= self.z_range[1] + 1e-6)
        emitters = jnp.column_stack([positions, jnp.where(inside, photons, jnp.nan)])
        # The patches of a block of emitters fit in the cache, or are no larger than the frame.
        planes, *sides = self.grid.shape
        max_pixels = max(BLOCK_BYTES // (4 * planes), math.prod(sides))

        def frame(emitters: Array) -> Array:
            blocks = split_blocks(emitters, max_pixels // math.prod(self._imager.window))
            return sum_blocks(functools.partial(self._frame, spectrum), blocks)

        if mesh is None:
            return frame(emitters)
        per_device = split_blocks(emitters, -(-len(emitters) // mesh.size))
        return sharded_map(frame, per_device, mesh).sum(axis=0)

    @eqx.filter_jit
    def _on_axis_frames(self, z: np.ndarray, blur: Number) -> Float[Array, "emitter z y x"]:
        """Return a frame for each z, of one photon on the axis. The window must span the frame."""
        spectrum, (_, *sides) = self._spectrum(blur), self.grid.shape
        positions = z[:, None] * np.eye(3)[0]
        images = jax.vmap(lambda position: self._patch(spectrum, position, jnp.zeros(2)))(positions)
        rows, columns = (centred_indices(side) + self._imager.window[0] // 2 for side in sides)
        return jnp.maximum(images[..., rows[:, None], columns], 0)

    def _spectrum(self, blur: Number = 0.0) -> Float[Array, "*depth z fy fx"]:
        """Return the PSF's 3D spectrum or, with `true_depth`, 2D spectra at each node of depth."""
        if self._depths is None:  # `blur` is the lateral variance of a Gaussian, in µm².
            return self._imager.spectrum(self.model(), jnp.array([0, blur]))
        positions = np.outer(self._depths.nodes, [1, 0, 0])
        images = jax.lax.map(checkpoint(functools.partial(self.model, true_depth=True)), positions)
        return self._imager.lateral_spectrum(images, blur)

    def _patch(self, spectrum: Array, position: Array, middle: Array) -> Float[Array, "z y x"]:
        """Return an emitter's image in the window whose middle pixel is at `middle`, (y, x) in µm."""
        imager, planes = self._imager, self.grid.z
        if self._depths is None:
            middle = jnp.broadcast_to(middle, (len(planes), 2))
            return imager.render(spectrum, jnp.column_stack([planes, middle]) - position)
        at_depth = contract("n,nzvu->zvu", self._depths.weights(position[0]), spectrum)
        return imager.lateral(at_depth, middle - position[1:], zoom=None)  # no change of pixel size

    def _frame(self, spectrum: Array, emitters: Float[Array, "emitter 4"]) -> Float[Array, "z y x"]:
        """Return the summed images of emitters, which are rows of z, y, x and photons."""
        imager, shape, positions = self._imager, self.grid.shape, emitters[:, :3]
        nearest = jnp.round(positions[:, 1:] / np.array(imager.pixel))

        @checkpoint
        def patch(emitter: tuple[Array, Array]) -> Array:
            position, pixel = emitter
            return self._patch(spectrum, position, pixel * np.array(imager.pixel))

        patches = jnp.maximum(jax.lax.map(patch, (positions, nearest), batch_size=16), 0)
        patches = patches * emitters[:, 3, None, None, None]
        centres = nearest.astype(jnp.int32) + np.array(shape[1:], np.int32) // 2
        rows, columns = (centres[:, i, None] + centred_indices(imager.window[i]) for i in (0, 1))
        frame = jnp.zeros(shape, patches.dtype).at[:, rows[:, :, None], columns[:, None]]
        return frame.add(patches.swapaxes(0, 1), mode="drop", wrap_negative_indices=False)


def _warn_if_light_is_lost(model: Model, focus: tuple[float, float], window: int) -> None:
    """Warn if a camera's window is too small, by tracing rays along the pupil's phase gradient."""
    if is_scanned(model) or (host_model := to_host(model)) is None:  # A traced model gives None.
        return
    # A model may have several beams, such as excitation and detection. The main one is the detection.
    # `to_host` gives NumPy leaves, or None if `jit` traces the optics, which are then used as they are.
    scope, pupil = to_host(main_optics(host_model)) or main_optics(host_model)
    rim, k, step, pixel = float(scope.rim), float(scope.wavenumber), 1e-5, model.grid.spacing[1:]
    # A golden-angle spiral spreads the rays evenly over the pupil, at s = s_x + i s_y, where
    # |s| = n sin θ reaches the pupil's radius `rim`.
    index = np.arange(2000) + 0.5
    s = 0.999 * rim * np.sqrt(index / len(index)) * np.exp(1j * np.pi * (3 - 5**0.5) * index)
    fields = [pupil_field(scope, pupil, t.real, t.imag) for t in (s, s + 1j * step, s + step)]
    phase_steps = np.array([np.angle(np.sum(f * fields[0].conj(), axis=0)) for f in fields[1:]])
    tangents = np.array([s.imag, s.real]) / np.sqrt(scope.n_immersion**2 - abs2(s))
    intensity, radius = abs2(fields[0]).sum(axis=0), 0.0
    quantile = functools.partial(np.quantile, weights=intensity, method="inverted_cdf")
    for z in focus:  # These are the farthest planes from an emitter, on either side.
        # Diffraction leaves a tenth of the photons beyond about wavelength / NA from where rays land.
        distances = np.hypot(phase_steps / (k * step) + z * tangents, 2 * np.pi / (k * rim))
        pixels = (distances / np.array(pixel)[:, None]).max(axis=0)
        radius = max(radius, quantile(pixels, _MIN_FRACTION_IN_WINDOW))
    if (needed := min(2 * math.ceil(radius) + 1, 2 * max(model.grid.shape[1:]) - 1, 511)) > window:
        warn(
            f"A window of {window} pixels cuts off over {1 - _MIN_FRACTION_IN_WINDOW:.0%} of the "
            f"photons of emitters at the ends of z_range. Give `window={needed}` or more.",
            UserWarning,
        )


def _depth_nodes(model: Model, low: float, high: float) -> ChebyshevInterpolator:
    """Return the depths between which the PSF can be interpolated, from `low` to `high` in µm."""
    with jax.ensure_compile_time_eval():
        model._with_deeper_emitter(low)  # This raises an error for an emitter inside the coverslip.
    beams = named_nodes(model, Method).values()
    scopes = [beam._plan.worst_case_scope for beam in beams]  # `_plan` records a beam's sampling.
    # The PSF varies with the emitter's depth up to `stretch` times as fast as with the focus.
    stretch = max(depth_bandwidth(scope) / float(scope.cutoff[0]) for scope in scopes)
    band = stretch * float(worst_case(model).cutoff[0])
    high = max(high, low + _MIN_DEPTH_RANGE_IN_PERIODS / band)
    return ChebyshevInterpolator.covering(low, high, band)

"""The optics as the host sees them when a method chooses its sampling."""

import inspect
import warnings
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np

from ..numerics._arrays import AnyArray, abs2, concrete, on_host
from ..numerics._zernike import noll_to_nm
from ..optics._field import pupil_field
from ..optics._grid import Grid
from ..optics._microscope import Microscope
from ..optics._pupil import Pupil
from ..optics._stratified import layer_path, trace_rays

_ROOM_FOR_TRAINING = 0.05
_ROOM_WHEN_TRACED = 0.4
_TRACED_AMPLITUDE, _TRACED_MASK = 0.1, 0.4
_WRAPPERS = ("diffpsf.", "equinox.", "jaxtyping.")


class SamplingWarning(UserWarning):
    """A method's sampling is too coarse for the optics and grid."""


def warn(message: str) -> None:
    """Give a `SamplingWarning` that points at the user's line."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith(_WRAPPERS):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, SamplingWarning, stacklevel=level)


class Probe(NamedTuple):
    """Float64 NumPy copies of the optics, with the pupil at the worst that is allowed for."""

    scope: Microscope
    pupil: Pupil
    steps_known: bool
    """False if the radii of the masks' steps are traced."""

    def field(self, sx: np.ndarray, sy: np.ndarray) -> np.ndarray:
        return pupil_field(self.scope, self.pupil, sx, sy)

    def spread(self, z: np.ndarray) -> float:
        """How far from the axis, in µm, rays land in the planes `z`.

        A ray lands at the slope of its optical path. That slope is unbounded at a critical angle,
        so the outermost few thousandths of the light are left out.
        """
        scope, step = self.scope, 1e-6
        radius = scope.rim * np.sqrt((np.arange(256) + 0.5) / 256)
        s = radius[:, None] * np.exp(2j * np.pi * np.arange(32) / 32)

        def path(s: AnyArray) -> np.ndarray:
            rays = trace_rays(scope, s.real, s.imag)
            wavefront = self.pupil.wavefront(s.real / scope.na, s.imag / scope.na)
            total = layer_path(scope, rays)[1].real + wavefront
            return total - np.array([z.min(), z.max()])[:, None, None] * rays.z

        slopes = [(path(s) - path(s - way * step)) / step for way in (1, 1j)]
        landing = np.hypot(*slopes).max(axis=0)
        light = abs2(self.field(s.real, s.imag)).sum(axis=0)
        image = self.pupil.pixelwise
        # A pixelwise pupil scatters light as far as its finest detail can.
        scatter = 0 if image is None else max(image.shape) / 4 * scope.wavelength / scope.na
        return float(scatter + np.quantile(landing, 0.997, weights=light, method="inverted_cdf"))


def make_probe(scope: Microscope, pupil: Pupil, max_aberration: float | None) -> Probe:
    """Copy the optics to the host, and stand in for the pupil's values where they are traced."""
    host = on_host(scope)
    if host is None:
        raise ValueError(
            "The microscope is traced, so its values cannot guide the sampling. Build the model "
            "outside jit or vmap with typical optics, and inside use model.replace(microscope=...)."
        )
    zernike = concrete(pupil.zernike)
    if max_aberration is None:
        max_aberration = _ROOM_WHEN_TRACED if zernike is None else _ROOM_FOR_TRAINING
    zernike = np.zeros(len(pupil.modes)) if zernike is None else zernike.copy()
    if pupil.modes:
        # The room goes to the modes that vary fastest along the radius and around the rim.
        orders = [(n, abs(m)) for n, m in map(noll_to_nm, pupil.modes)]
        radial = max(range(len(orders)), key=lambda i: (orders[i][0], -orders[i][1]))
        azimuthal = max(range(len(orders)), key=lambda i: orders[i][::-1])
        room = max(max_aberration - float(np.linalg.norm(zernike)), 0.0)
        for i in {radial, azimuthal}:
            zernike[i] += np.copysign(room, zernike[i])

    def stand_in(leaf: jax.Array) -> np.ndarray:
        value = concrete(leaf)
        if leaf.ndim == 3:
            # A traced pixelwise pupil could be anything, and noise has all its frequencies.
            return np.random.default_rng(0).normal(0.7, 0.2, leaf.shape) if value is None else value
        if leaf.ndim == 0:
            return np.array(_TRACED_MASK) if value is None else value
        if value is None:
            return np.full(leaf.shape, _TRACED_AMPLITUDE)
        # A term at zero is there to be trained, so it must count.
        return np.where(value == 0, 0.1 * _TRACED_AMPLITUDE, value)

    worst = eqx.tree_at(lambda p: p.zernike, jax.tree.map(stand_in, pupil), zernike)
    return Probe(host, worst, on_host(pupil.steps) is not None)


def check_scale(scope: Microscope, grid: Grid) -> None:
    """Catch a voxel size that is absurd for these optics, and so in the wrong unit."""
    axial, lateral = scope.cutoff
    step, pixel = abs(grid.spacing[0] or 0), max(grid.spacing[1:])
    if grid.shape[0] > 1 and step >= 20 and step * axial > 10:
        raise ValueError(
            f"z step={step:g} is in µm, and {step * axial:.0f} times the depth of focus; "
            f"did you mean {step / 1000:g}?"
        )
    if pixel >= 2 and pixel * lateral > 15:
        raise ValueError(
            f"pixel={pixel:g} µm is {pixel * lateral:.0f} times the resolution. If it is the "
            f"camera's own pixel, divide it by the magnification: {pixel / 60:.3g} at 60×."
        )

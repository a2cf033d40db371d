"""Random pupils drawn from a fit's covariance, which give any measure of the pupil its standard error.

The Strehl ratio and the effective NA are far from linear in the fitted numbers, and the phase is very
uncertain in the pupil's dark parts, where it does not matter. Measuring each draw allows for both.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float, Inexact

from ..imaging.modalities._inspection import main_beam_path
from ..methods.planning._margin import selects_leaf
from ..methods.planning._replanning import concrete_optics
from ..numerics._arrays import abs2
from ..numerics._leaves import named_leaves, replace_leaves
from ..numerics._zernike import zernike_basis
from ..optics._field import pupil_field
from ..optics._microscope import Microscope
from ..optics._pupil import Pupil, pixel_weights
from ..optics._stratified import layer_path, trace_rays
from ..parameters._selection import PIXELWISE_PHASE_NAME

if TYPE_CHECKING:
    from . import FitResult

RINGS, SPOKES = 64, 24  # The rings have equal areas, so every point stands for the same area.
_DRAW_PAIRS = 128  # Each random step is taken in both directions, which cancels its linear effect.
_LAYER_LEAVES = ("coverslip.tilt", "coverslip.thickness", "depth", "n_sample")
_DIFFERENCE_STEP = 1e-5


class PupilDraws(NamedTuple):
    """The fitted pupil in row 0, followed by random ones, at `RINGS` × `SPOKES` points."""

    microscope: Microscope  # the fitted one, with NumPy leaves
    s: Float[np.ndarray, "2 point"]  # each point's (x, y), as n sin θ
    ideal_amplitude: Float[
        np.ndarray, " point"
    ]  # of a perfect objective, with any deliberate masks
    path: Float[np.ndarray, "draw point"]  # the wavefront and the layers' optical path, in µm
    transmission: Inexact[np.ndarray, "draw point"]  # the fitted factor on the amplitude
    na: Float[np.ndarray, " draw"]

    @property
    def position_basis(self) -> Float[np.ndarray, "4 point"]:
        """The paths that only shift the PSF, and so are no aberration: piston, x, y and z."""
        rays = trace_rays(self.microscope, *self.s)
        return np.stack([np.ones_like(rays.z), rays.x, rays.y, rays.z])


def path_of_layers(
    scope: Microscope, s: Float[np.ndarray, "2 point"]
) -> Float[np.ndarray, " point"]:
    return np.real(layer_path(scope, trace_rays(scope, s[0], s[1]))[1])


def draw_pupils(result: "FitResult") -> PupilDraws:
    """Return the same draws for the same result, so that its standard errors can be reproduced."""
    scope, pupil, _ = concrete_optics(
        result.microscope, result.pupil, previous=None
    )  # NumPy leaves
    radius = float(scope.rim) * np.sqrt((np.arange(RINGS) + 0.5) / RINGS)
    points = np.outer(radius, np.exp(2j * np.pi * (np.arange(SPOKES) + 0.5) / SPOKES)).ravel()
    s, steps = np.stack([points.real, points.imag]), _random_steps(result, scope, pupil)
    (x, y), rows = s / float(scope.na), np.ones((2 * _DRAW_PAIRS + 1, 1))

    layers = path_of_layers(scope, s)
    path = rows * (layers + pupil.wavefront(x, y))
    if "pupil.zernike" in steps:
        path += steps["pupil.zernike"] @ zernike_basis(pupil.modes, x, y)
    for name in (name for name in _LAYER_LEAVES if f"microscope.{name}" in steps):
        value = np.asarray(named_leaves(scope)[name])
        for step, unit in zip(steps[f"microscope.{name}"].T, np.eye(value.size), strict=True):
            moved = replace_leaves(
                scope, {name: value + _DIFFERENCE_STEP * unit.reshape(value.shape)}
            )
            path += np.outer(step, path_of_layers(moved, s) - layers) / _DIFFERENCE_STEP

    transmission = rows * np.ones_like(x)
    if pupil.amplitude_modes:
        amplitudes = np.asarray(pupil.amplitude) + steps.get("pupil.amplitude", 0.0)
        transmission += amplitudes @ zernike_basis(pupil.amplitude_modes, x, y)
    if pupil.pixelwise is not None:
        _, height, width = pupil.pixelwise.shape
        parts = (np.ravel(pupil.pixelwise) + steps.get("pupil.pixelwise", 0.0)).reshape(
            -1, 2, height * width
        )
        images = (parts[:, 0] + 1j * parts[:, 1]) * np.exp(
            1j * steps.get(PIXELWISE_PHASE_NAME, 0.0)
        )
        weights = pixel_weights(height, y)[:, :, None] * pixel_weights(width, x)[:, None]
        transmission = transmission * (images @ weights.reshape(len(x), -1).T)

    only_masks = concrete_optics(scope, Pupil(masks=pupil.masks), previous=None)[1]
    ideal = np.sqrt(abs2(pupil_field(scope, only_masks, s[0], s[1])).sum(axis=0))
    na = np.ravel(float(scope.na) * rows + steps.get("microscope.na", 0.0))
    return PupilDraws(scope, s, ideal, path, transmission, na)


def _random_steps(
    result: "FitResult", scope: Microscope, pupil: Pupil
) -> dict[str, Float[np.ndarray, "draw entry"]]:
    """Return each draw's step in each fitted leaf, by a name such as "pupil.zernike". Row 0 is zero."""
    beam = main_beam_path(result.custom_model) if result.custom_model else ""
    leaves, rows = named_leaves({"microscope": scope, "pupil": pupil}), {}
    for row, label in enumerate(result.values):  # such as "zernike[5]", "tilt[x]" or "bead 0.z"
        name = label.partition("[")[0]
        if "*" not in label:  # A label with a star is a mode's variation over the field of view.
            rows.setdefault(name, []).append(row)
    fitted: dict[str, list[int]] = {}
    for name, indices in rows.items():
        leaf_name = name.replace(PIXELWISE_PHASE_NAME, "pixelwise")
        for leaf in (leaf for leaf in leaves if selects_leaf(leaf_name, f"{beam}{leaf}")):
            fitted[leaf if leaf_name == name else PIXELWISE_PHASE_NAME] = indices
    index = [row for indices in fitted.values() for row in indices]
    covariance = np.asarray(result.covariance[np.ix_(index, index)], float)
    deviations = np.sqrt(np.diag(covariance)) + 1e-30
    variances, vectors = np.linalg.eigh(covariance / np.outer(deviations, deviations))
    root = (vectors * np.sqrt(variances.clip(0))) @ vectors.T * deviations
    normal = np.random.default_rng(0).standard_normal((_DRAW_PAIRS, len(index)))
    if len(index) <= _DRAW_PAIRS:  # Orthogonal columns give the draws exactly the fit's covariance.
        normal = np.linalg.qr(normal)[0] * _DRAW_PAIRS**0.5
    steps = np.concatenate([np.zeros((1, len(index))), normal, -normal]) @ root
    ends = np.cumsum([len(indices) for indices in fitted.values()], dtype=int)
    return dict(zip(fitted, np.split(steps, ends, axis=1), strict=False))

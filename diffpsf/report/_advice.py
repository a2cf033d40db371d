"""Advice on what to adjust, in which direction and by how much, from a fitted pupil.

Each adjustment, such as turning the correction collar, adds a known shape to the wavefront. The amount
advised is the one that leaves the least wavefront variance over the illuminated pupil.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..fitting._aperture import illuminated_share
from ..fitting._pupil_draws import draw_pupils, path_of_layers
from ..fitting._result import FitResult
from ..numerics._arrays import to_host
from ..numerics._leaves import named_leaves, replace_leaves
from ..optics._layers import Coverslip
from ..optics._microscope import Microscope

MIN_NOTABLE_RMS = 1 / 60  # wavelengths; a smaller aberration costs about 1% of the Strehl ratio
_MIN_STANDARD_ERRORS = 3.0
_MIN_INDEX_STEP = 0.03
"""With an immersion this close to the glass's index, the coverslip's thickness and tilt are harmless."""
_USUAL_WORKING_DISTANCE = 150.0  # µm, of an oil objective
_MAX_TILT, _MAX_INDEX_ERROR = np.radians(5), 0.02  # A larger amount points to another cause.
_COLLAR_RANGE = 100.0, 250.0  # µm
_DIFFERENCE_STEP = 1e-5
_Z_DIRECTION = (
    "the focus moved deeper into the sample from plane to plane (if not, reverse the advice)"
)


class Advice(NamedTuple):
    """A fault that would explain part of the fitted pupil, and how to undo it.

    Attributes:
        kind: "aperture", "thickness", "immersion" or "tilt".
        amount: The size of the fault: the NA that is lost, the µm by which the coverslip is too thick,
            how much too high the immersion's index is, or the angles `Coverslip.tilt` in radians.
        error: The standard error of `amount`, or the larger one of the two angles.
        message: What to do, in words.
        assumption: What must be true for the advice to work.
    """

    kind: str
    amount: float | tuple[float, float]
    error: float
    message: str
    assumption: str


def advice(result: FitResult) -> list[Advice]:
    """Return each adjustment that would clearly improve the optics. An unreliable fit gets none."""
    if not result.converged:
        return []
    items = [_aperture_advice(result)] if result._aperture.is_reduced else []
    if result.pupil.masks or result.pupil.pixelwise is not None:
        return items  # The wavefront of an engineered PSF is deliberate.
    draws = draw_pupils(result)
    weight = illuminated_share(draws)[0] * draws.ideal_amplitude * abs(draws.transmission[0])
    root = np.sqrt(weight / weight.sum())
    scope = _with_adjustable_layers(draws.microscope)
    assert scope.coverslip is not None and scope.working_distance is not None

    def estimate(leaf: str) -> tuple[Float[np.ndarray, " entry"], float] | None:
        """Return the change of this leaf that explains the wavefront best, if that is notable."""
        value, path = np.asarray(named_leaves(scope)[leaf]), path_of_layers(scope, draws.s)
        steps = _DIFFERENCE_STEP * np.eye(value.size).reshape(-1, *value.shape)
        moved = [path_of_layers(replace_leaves(scope, {leaf: value + d}), draws.s) for d in steps]
        shapes, shifts = (moved - path) / _DIFFERENCE_STEP * root, draws.position_basis * root
        shapes -= shapes @ np.linalg.pinv(shifts) @ shifts  # Moving the PSF is no aberration.
        amount, *others = (draws.path * root) @ np.linalg.pinv(shapes)
        error = float(np.std(others, axis=0).max())
        is_notable = np.linalg.norm(amount @ shapes) > MIN_NOTABLE_RMS * scope.wavelength
        is_significant = np.linalg.norm(amount) > _MIN_STANDARD_ERRORS * error
        return (amount, error) if is_notable and is_significant else None

    if abs(scope.n_immersion - scope.coverslip.n) < _MIN_INDEX_STEP:
        if (found := estimate("design_n_immersion")) and abs(found[0][0]) < _MAX_INDEX_ERROR:
            items.append(_immersion_advice(-float(found[0][0]), found[1], scope))
        return items
    design = float(scope.coverslip.design_thickness)
    if (found := estimate("coverslip.thickness")) and abs(found[0][0]) < design:
        items.append(_thickness_advice(float(found[0][0]), found[1], design, scope))
    if (found := estimate("coverslip.tilt")) and np.hypot(*found[0]) < _MAX_TILT:
        items.append(_tilt_advice(*found, float(scope.coverslip.thickness)))
    return items


def _with_adjustable_layers(scope: Microscope) -> Microscope:
    """Add a usual coverslip and working distance where none is stated. They add no aberration."""
    if scope.coverslip is None:
        scope = scope._replace_fields(coverslip=to_host(Coverslip()))
    if scope.working_distance is None:
        distance = np.array(_USUAL_WORKING_DISTANCE)
        scope = scope._replace_fields(
            design_n_immersion=scope.n_immersion, working_distance=distance
        )
    return scope


def _with_error(value: float, error: float, least_error: float) -> str:
    """Write both numbers to the error's first significant digit."""
    error = max(error, least_error)
    digits = max(-int(np.floor(np.log10(error))), 0)
    return f"{value:.{digits}f} ± {error:.{digits}f}"


def _aperture_advice(result: FitResult) -> Advice:
    na, error, full_na, _ = result._aperture
    message = (
        f"Light passes only up to an NA of {_with_error(na, error, 0.01)}, not {full_na:.2f}. Open the "
        "objective's iris, and look for a bubble in the immersion or an obstacle behind the objective."
    )
    assumption = "This assumes that the stated NA, wavelength and pixel size are right"
    if result.modality.scans:
        assumption += ", that the laser fills the objective"
    medium = f"a medium with an index of at least {full_na:.2f} (if not, state its index)"
    is_index_matched = float(result.microscope.n_sample) > full_na > 1
    assumption += f", and that the beads lie in {medium}." if is_index_matched else "."
    return Advice("aperture", full_na - na, error, message, assumption)


def _bead_place(scope: Microscope) -> str:
    depth = float(scope.depth)
    return f"the beads lie {depth:.2g} µm deep" if depth > 0.5 else "the beads lie on the coverslip"


def _thickness_advice(excess: float, error: float, design: float, scope: Microscope) -> Advice:
    fault = f"{_with_error(abs(excess), error, 0.1)} µm too {'thick' if excess > 0 else 'thin'}"
    remedy = (
        f"use a coverslip that is {abs(excess):.0f} µm {'thinner' if excess > 0 else 'thicker'}"
    )
    if _COLLAR_RANGE[0] <= design + excess <= _COLLAR_RANGE[1]:
        remedy = f"set the correction collar to {(design + excess) / 1000:.3f}, or {remedy}"
    message = f"The spherical aberration is as if the coverslip were {fault}: {remedy}."
    assumption = (
        f"This assumes that the collar is now at {design / 1000:.3f}, that {_bead_place(scope)}, and "
        f"that {_Z_DIRECTION}."
    )
    return Advice("thickness", excess, error, message, assumption)


def _immersion_advice(excess: float, error: float, scope: Microscope) -> Advice:
    fault = f"{_with_error(abs(excess), error, 1e-4)} too {'high' if excess > 0 else 'low'}"
    message = (
        f"The spherical aberration is as if the oil's refractive index were {fault}: use an oil whose "
        f"index is that much {'lower' if excess > 0 else 'higher'}. Warming the oil by 1 °C lowers its "
        "index by about 0.0004."
    )
    assumption = (
        f"This assumes a working distance of {np.asarray(scope.working_distance):.0f} µm, that "
        f"{_bead_place(scope)}, and that {_Z_DIRECTION}."
    )
    return Advice("immersion", excess, error, message, assumption)


def _tilt_advice(angles: Float[np.ndarray, "2"], error: float, thickness: float) -> Advice:
    # A positive first angle turns the coverslip about y, and takes the side of large x farther away.
    axes, sides, tilts, moves = "yx", (("left", "right"), ("top", "bottom")), [], []
    for angle, axis, side in zip(angles, axes, sides, strict=True):
        if abs(angle) > 0.1 * np.abs(angles).max():
            degrees = _with_error(np.degrees(abs(angle)), np.degrees(error), 0.01)
            tilts.append(f"{degrees}° about {axis}")
            moves.append(
                f"the image's {side[int(angle > 0)]} side by {1e3 * abs(angle):.1f} µm per mm"
            )
    message = (
        f"The coma is as if the coverslip were tilted by {' and '.join(tilts)}: level the sample by "
        f"moving {' and '.join(moves)} towards the objective."
    )
    assumption = (
        f"This assumes a coverslip of {thickness:.0f} µm, and that the coma is not the objective's own. "
        "If turning the slide by 180° leaves it unchanged, it comes from the stage or the optics."
    )
    return Advice("tilt", (float(angles[0]), float(angles[1])), error, message, assumption)

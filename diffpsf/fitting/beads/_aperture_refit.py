"""Measuring a reduced aperture by a second fit, in which the NA is free.

The fit's smooth amplitude modes reveal a dark rim, but they cannot follow the sharp edge of an iris, and
may misplace it by 5%. The second fit supplies only the effective NA. The result keeps the stated optics.
"""

import dataclasses

import numpy as np

from ..._types import Progress
from ...imaging.modalities._inspection import main_beam_path, map_methods
from ...methods._base import Method
from ...numerics._arrays import to_host
from ...parameters._freeing import separate_beam_paths
from ...parameters._selection import Selection
from .._result import FitResult
from ._build_result import build_result
from ._calibration import CalibrationRefit
from ._initialize import initialize
from ._rounds import converge
from ._specification import FitSpecification
from ._state import FitState

_MAX_APERTURE_RATIO = 0.98  # A smaller loss is within what the smooth modes can measure well.
_START_FRACTION = 0.9
"""The second fit starts inside the edge. From outside, it could empty the rim with a steep phase."""
_LAST_SMOOTH_MODE = 10  # Higher Noll modes of the amplitude would imitate the edge.
_MAX_BEADS = 4
_MAX_MISFIT_RATIO = 1.15  # A worse fit means that the rim fades gradually, and has no sharp edge.


def with_refitted_aperture(
    result: FitResult, state: FitState, calibration: CalibrationRefit | None, report: Progress
) -> FitResult:
    """Return the result with a more exact effective NA, if its rim is dark and a sharp edge fits."""
    spec = state.spec
    if main_beam_path(spec.model) is None or spec.free_index("pupil.amplitude") is None:
        return result
    # Masks are scaled to the NA, and would move with it.
    if result.pupil.masks or result.pupil.pixelwise is not None or "na" in result.values:
        return result
    # A wrong input other than the NA, or too little data, leaves nothing to measure.
    problems = {finding.kind for finding in result.findings if finding.undermines}
    suspects = calibration.suspects if calibration and problems else {}
    if problems - {"scale"} or (suspects and "NA" not in suspects) or not state.steps_left:
        return result
    if (aperture := result._aperture).na > _MAX_APERTURE_RATIO * aperture.full_na:
        return result
    report("Measuring the aperture", 0.95)
    optimum = converge(
        initialize(_with_free_na(spec, _START_FRACTION * aperture.na), state.problem.detections)
    )
    quality = optimum.state.median_quality
    limit = max(_MAX_MISFIT_RATIO * state.median_quality.misfit, quality.misfit_noise)
    if not optimum.converged or quality.misfit > limit:
        return result
    refit = build_result(optimum, None)
    na = min(refit.effective_na, aperture.full_na)  # A wider pupil is no lost aperture.
    return dataclasses.replace(result, refitted_na=(na, refit.effective_na_error))


def _with_free_na(spec: FitSpecification, na: float) -> FitSpecification:
    def with_smooth_amplitude(method: Method) -> Method:
        terms = zip(method.pupil.amplitude_modes, method.pupil.amplitude, strict=True)
        pupil = method.pupil.replace(amplitude={j: c for j, c in terms if j <= _LAST_SMOOTH_MODE})
        return method._with_optics(method.microscope, pupil)

    aperture = Selection.of(spec.model, ["na"], separate_beam_paths(spec.model))
    model = map_methods(with_smooth_amplitude, aperture.with_values(spec.model, [np.array(na)]))
    return spec._replace(
        model=to_host(model) or model,
        selection=Selection((*spec.selection.free, *aperture.free)),
        field_order=0,
        max_beads=min(spec.max_beads, _MAX_BEADS),
    )

"""Finding Zernike modes beyond the default ones that would explain the structure in a fit's residual.

An aberration that the model lacks is partly imitated by the modes that it has, which then look precise
and are wrong. Fitting a hundred modes would be slow, so a cheap scalar model first screens them with a
score test on the brightest bead. The fit is repeated only with the modes that this test picks.
"""

import numpy as np
from jaxtyping import Float

from ..._types import Progress
from ...imaging.modalities._inspection import main_optics
from ...methods._base import Method
from ...numerics._arrays import abs2
from ...numerics._leaves import named_nodes
from ...numerics._zernike import zernike_basis
from ...optics._field import pupil_field, scalar_factor
from ...parameters._freeing import usable_modes
from ..diagnose._thresholds import MAX_MISFIT
from ._initialize import initialize
from ._rounds import Optimum, converge
from ._specification import with_optional_modes
from ._start import ScalarModel, scalar_equivalent
from ._state import FitState

_CANDIDATES = (*range(38, 94), 106, 137, 172)
"""All Noll modes up to radial order 12, coma of order 13, and spherical aberration up to order 18."""
_MIN_MISFIT_OVER_NOISE = (
    0.7  # The residual's power is then two standard deviations above the noise's.
)
_MIN_CHI2_PER_MODE = 16.0  # Noise alone gives one of the candidates this much once in 250 fits.
_MIN_SHARE_PER_MODE, _MIN_SHARE_OF_ALL = 0.02, 0.25
"""The modes must explain these shares of the residual's χ² beyond the noise. Smaller effects are left to
the standard errors, which grow with the misfit."""
_MIN_EXPLAINED_MISFIT = 0.02
"""A strong missing mode leads the fit into a wrong minimum, where a linear test sees little of it. So a
smaller share counts too, if it is this large a fraction of the bead's RMS signal."""
_MAX_ADDED_MODES, _MAX_REFITS = 20, 2


def refit_with_higher_modes(optimum: Optimum, report: Progress) -> Optimum:
    """Return a fit with more modes if they explain the residual, and otherwise `optimum` itself."""
    for _ in range(_MAX_REFITS):
        state = optimum.state
        if not (modes := _missing_modes(state)):
            break
        report("Trying higher modes", 0.9)
        spec = with_optional_modes(state.spec, modes)
        refit = converge(initialize(spec, state.problem.detections), report)
        if not refit.converged or refit.state.median_quality.misfit >= state.median_quality.misfit:
            break
        optimum = refit
    return optimum


def _missing_modes(state: FitState) -> list[int]:
    """Pick the candidates one by one, each time the one that lowers the linearised χ² most."""
    spec, (_, pupil), quality = state.spec, main_optics(state.model), state.median_quality
    # A user who lists the modes gets exactly those, and a pixelwise pupil has all modes already.
    if not (spec.optional_modes and len(state.zernike_index)) or pupil.pixelwise is not None:
        return []
    if quality.misfit < _MIN_MISFIT_OVER_NOISE * quality.misfit_noise or not state.steps_left:
        return []
    # A poor fit has a larger fault, such as a second bead, which enough modes could only disguise.
    if quality.misfit > MAX_MISFIT:
        return []
    symmetric = any(beam.needs_symmetry for beam in named_nodes(spec.model, Method).values())
    candidates = [j for j in usable_modes(_CANDIDATES, symmetric) if j not in pupil.modes]
    if (screen := _whitened_gram_matrix(state, candidates)) is None:
        return []
    gram, excess = screen
    first, picked, total = len(gram) - 1 - len(candidates), [], 0.0
    gram += 1e-4 * np.diag(np.diag(gram))  # This damping keeps nearly dependent columns harmless.

    def eliminate(i: int) -> None:
        """Let column i explain what it can of the residual and of all other columns."""
        gram[:] -= np.outer(gram[i], gram[i]) / max(gram[i, i], 1e-30)

    for i in range(first):
        eliminate(i)
    least_gain = max(_MIN_CHI2_PER_MODE * quality.dispersion, _MIN_SHARE_PER_MODE * excess)
    while len(picked) < _MAX_ADDED_MODES:
        gains = gram[first:-1, -1] ** 2 / np.maximum(np.diag(gram)[first:-1], 1e-30)
        gains[picked] = 0
        if gains.max() < least_gain:
            break
        picked.append(int(gains.argmax()))
        total += gains.max()
        eliminate(first + picked[-1])
    share = total / max(excess, total, 1.0)
    is_promising = share > _MIN_SHARE_OF_ALL or quality.misfit * share**0.5 > _MIN_EXPLAINED_MISFIT
    return [candidates[i] for i in picked] if is_promising else []


def _whitened_gram_matrix(
    state: FitState, candidates: list[int]
) -> tuple[Float[np.ndarray, "column column"], float] | None:
    """Return the inner products of the image's derivatives and the residual, and the χ² beyond noise.

    The columns are the values that are fitted already, the candidates, and the residual.
    """
    if (equivalent := scalar_equivalent(state.spec, state.model)) is None:
        return None
    (scope, pupil), power = equivalent
    bead = int(np.argmax(state.photons))
    window, data = state.problem.windows[bead], state.problem.measurement(bead)
    pixel = state.problem.detections[window.spot.stack].scan.pixel
    model = ScalarModel(scope, window, data, pixel, power)
    shifts, k = np.array([model.rays.z, -model.sy, -model.sx]), float(scope.wavenumber)
    position = state.values.local.position[bead] + [model.focus, 0, 0]
    modulus = np.sqrt(abs2(pupil_field(scope, pupil, model.sx, model.sy)).sum(axis=0))
    phase = np.angle(scalar_factor(scope, pupil, model.rays)) + k * position @ shifts
    x, y = model.sx / scope.na, model.sy / scope.na
    log_changes = [
        zernike_basis([1, *pupil.amplitude_modes], x, y),
        1j * shifts,
        1j * zernike_basis([*pupil.modes, *candidates], x, y),
    ]
    # A pixel, the bead's sphere and the fitted blur are together much like one Gaussian.
    blur = max(state.values.shared.blur_variance[1], 0) + state.spec.bead_diameter**2 / 20
    field = modulus / np.linalg.norm(modulus) * np.exp(1j * phase)
    columns = model.derivatives(
        field, np.concatenate(log_changes), blur / np.square(pixel) + 1 / 12
    )

    expected = next(image for i, image in enumerate(state.expected) if i == bead)
    deviation = np.sqrt(np.maximum(expected + data.read_variance, 0.1))[model.planes]
    residual = (data.photons - expected)[model.planes] * model.weight / deviation
    columns *= (model.weight / deviation).astype(np.float32)
    rows = np.concatenate([columns, residual[None].astype(np.float32)]).reshape(
        len(columns) + 1, -1
    )
    # Far from the bead, an uneven background would outweigh the PSF by its sheer area.
    is_near = columns[0] > 0.003 * columns[0].max()
    excess = max(float(np.sum(residual[is_near] ** 2 - 1)), 0.0)
    return (rows @ rows.T).astype(float), excess

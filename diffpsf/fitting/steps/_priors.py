"""Each unknown's label, and the prior that settles it where the data leave it open."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from ..._types import Numbers
from ...numerics._zernike import noll_to_nm
from ...parameters._selection import PLAUSIBLE
from ..solve._links import SECTIONING_KNEES
from ..solve._unknowns import BeadTerms, Lens, Prior, StackTerms, Unknowns, field_exponents, packed
from ._settings import Question

_BLUR = 0.2
"""In depths of focus, and in wavelength / NA."""
_POSITION = 2.0
"""In the same units."""
_ACROSS_THE_FIELD, _Z_SCALE, _DRIFT, _BLEACHING, _FLICKER, _LOG_PHOTONS = (
    0.05,
    0.2,
    0.05,
    0.5,
    0.05,
    2.0,
)


_HELD = 1e-7
"""The width for an input that is taken as stated."""
_ZOOM = 0.3
_SECTIONING = np.square(SECTIONING_KNEES) + 1
_GLOW = 0.05
"""Of the bead's peak."""
_BY_ORDER = (0.15, 0.15, 0.15, 0.1, 0.06, 0.03, 0.025, 0.012)
"""The RMS in µm to expect of a Zernike mode of each radial order, and of all above the last."""
_SPHERICAL = 2.0
"""The factor on that for symmetric modes, which mismatch and the objective's design make."""
_AMPLITUDE = 0.15


class _Term(NamedTuple):
    label: np.ndarray
    mean: np.ndarray
    width: np.ndarray


def _term(labels: Numbers, mean: Numbers, width: Numbers, fitted: bool = True) -> _Term:
    labels = np.array(labels, dtype=object)
    arrays = (np.broadcast_to(np.asarray(a, float), labels.shape).copy() for a in (mean, width))
    return _Term(*(array if fitted else array[:0] for array in (labels, *arrays)))


def mode_widths(modes: Sequence[int]) -> np.ndarray:
    """So that a dim bead or a small crop gives high modes wide errors, and not large values."""
    orders = (noll_to_nm(j) for j in modes)
    return np.array(
        [_BY_ORDER[min(n, len(_BY_ORDER) - 1)] * (1 if m else _SPHERICAL) for n, m in orders]
    )


def _terms(
    question: Question, planes: Sequence[int], positions: Sequence[Numbers], peaks: Sequence[float]
) -> Unknowns:
    (scope, pupil), selection, extras = question.optics, question.selection, question.extras
    focus, width = 1 / float(scope.cutoff[0]), float(scope.wavelength / scope.rim)
    modes = {"zernike": pupil.modes, "amplitude": pupil.amplitude_modes}
    parts = (
        selection.labels(question.optics, modes),
        selection.values(question.optics),
        selection.names,
    )
    widths = PLAUSIBLE | {"zernike": mode_widths(pupil.modes), "amplitude": _AMPLITUDE}
    free = (_term(label, start, widths[name]) for label, start, name in zip(*parts, strict=True))
    blur = (_BLUR * np.array([focus, width])) ** 2
    field = [
        [f"zernike[{j}]*y^{a}*x^{b}" for j in pupil.modes]
        for a, b in field_exponents(question.field_order)
    ]

    def stack(name: str, count: int) -> StackTerms:
        return StackTerms(
            _term([f"{name}.drift[{axis}]" for axis in "yx"], 0, _DRIFT, "drift" in extras),
            _term([f"{name}.bleaching"], 0, _BLEACHING, "flicker" in extras),
            _term([f"{name}.flicker[{k}]" for k in range(count)], 0, _FLICKER, "flicker" in extras),
        )

    def bead(name: str, position: Numbers, peak: float) -> BeadTerms:
        reach = _POSITION * np.array([focus, width, width])
        return BeadTerms(
            _term([f"{name}.{axis}" for axis in "zyx"], position, reach),
            _term(f"{name}.log_photons", 0, _LOG_PHOTONS),
            _term(f"{name}.background", 0, peak),
            _term(
                [f"{name}.background[{way}]" for way in ("z", "zz", "y", "x")],
                0,
                _GLOW * peak,
                "background" in extras,
            ),
        )

    return Unknowns(
        Lens(
            tuple(free), _term(["blur_variance[z]", "blur_variance[xy]"], 0, blur, "blur" in extras)
        ),
        _term(field, 0, _ACROSS_THE_FIELD),
        _term("z_scale", 1, _Z_SCALE if "z_step" in extras else _HELD),
        _term("zoom", 1, _HELD),
        _term(
            [f"sectioning[{i}]" for i in range(len(_SECTIONING))],
            0,
            _SECTIONING if "sectioning" in extras else _HELD,
        ),
        tuple(stack(f"stack[{i}]", count) for i, count in enumerate(planes)),
        tuple(bead(f"bead {i}", *one) for i, one in enumerate(zip(positions, peaks, strict=True))),
    )


def _part(terms: Unknowns, name: str) -> Unknowns:
    return jax.tree.map(
        lambda term: getattr(term, name), terms, is_leaf=lambda node: isinstance(node, _Term)
    )


def first_prior(
    question: Question, planes: Sequence[int], positions: Sequence[Numbers], peaks: Sequence[float]
) -> Prior:
    """For stacks of so many planes, and beads near these positions with these peaks in photons."""
    terms = _terms(question, planes, positions, peaks)
    return Prior(_part(terms, "mean"), _part(terms, "width"))


def released(prior: Prior, question: Question) -> Prior:
    """The prior with the scales free and, unless a pinhole sections already, the sectioning."""
    sectioning = prior.width.sectioning if question.modality.scans else _SECTIONING
    width = prior.width._replace(
        z_scale=np.array(2 * _ZOOM), zoom=np.array(_ZOOM), sectioning=sectioning
    )
    return prior._replace(width=width)


def is_fitted(prior: Prior) -> np.ndarray:
    """For each of the packed unknowns, whether it is more than an input that is taken as stated."""
    return packed(prior.width) != _HELD


def labels(question: Question, planes: Sequence[int], beads: int) -> Unknowns:
    """The names under which a result lists the values."""
    return _part(_terms(question, planes, [0] * beads, [0] * beads), "label")

"""Each unknown's label, and the prior that settles it where the data leave it open."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from .._types import Numbers
from ..parameters._selection import PLAUSIBLE
from ._settings import Question
from .solve._unknowns import BeadTerms, Lens, Prior, StackTerms, Unknowns, field_exponents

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


class _Term(NamedTuple):
    label: np.ndarray
    mean: np.ndarray
    width: np.ndarray


def _term(labels: Numbers, mean: Numbers, width: Numbers, fitted: bool = True) -> _Term:
    labels = np.array(labels, dtype=object)
    arrays = (np.broadcast_to(np.asarray(a, float), labels.shape).copy() for a in (mean, width))
    return _Term(*(array if fitted else array[:0] for array in (labels, *arrays)))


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
    free = (_term(label, start, PLAUSIBLE[name]) for label, start, name in zip(*parts, strict=True))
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
        )

    return Unknowns(
        Lens(
            tuple(free), _term(["blur_variance[z]", "blur_variance[xy]"], 0, blur, "blur" in extras)
        ),
        _term(field, 0, _ACROSS_THE_FIELD),
        _term(["z_scale"], 1, _Z_SCALE, "z_step" in extras),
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


def labels(question: Question, planes: Sequence[int], beads: int) -> Unknowns:
    """The names under which a result lists the values."""
    return _part(_terms(question, planes, [0] * beads, [0] * beads), "label")

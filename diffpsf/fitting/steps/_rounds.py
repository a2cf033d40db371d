"""Alternating descents with revisions of the noise, the sampling and the choice of beads."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._types import Progress
from ..solve._dormant import dormant_widths
from ..solve._errors_by_parts import plane_sets
from ..solve._normal import Normal
from ..solve._objective import Anchor
from ..solve._optimise import Point, descend, distance
from ..solve._uncertainty import inverse
from ..solve._unknowns import Unknowns
from ._revisions import merge_lobes, reject_outliers, revise_cameras, revise_sampling
from ._state import State

_MAX_ROUNDS = 16
# These are squared distances: the first in standard errors, the others per photon.
_TOLERANCE = 0.05
_SAME_IMAGE = 1e-3
_SAME_SLOPES = 2e-2
_STALLED = 40
"""Within so many times the tolerance, a descent that no longer gains has met rounding errors."""


class Linearised(NamedTuple):
    """The normal equations at an anchor: of all planes, and then of the other `plane_sets`."""

    anchor: Anchor
    normals: list[Normal]

    @property
    def information(self) -> np.ndarray:
        return self.normals[0].information


class Descent(NamedTuple):
    """How a round went. The distances are squared, and in standard errors."""

    linearised: Linearised
    before: float
    """From the start to the optimum."""
    left: float
    moved: float
    near: float
    """Within this, the image is much the same."""
    goal: float

    @property
    def was_far(self) -> bool:
        return max(self.before, self.moved / 10) > self.near

    @property
    def arrived(self) -> bool:
        return self.left <= self.goal or self.before / 2 < self.left < _STALLED * self.goal


Revision = Callable[[State, Descent], State]
"""It returns the state itself if nothing needs revising."""


class Solution(NamedTuple):
    state: State
    linearised: Linearised
    settled: bool
    """Whether the optimum was reached."""
    open_values: Unknowns
    """The values before any were held as dormant."""
    open_widths: Unknowns
    """The prior's widths then."""
    rival: np.ndarray | float = 0.0
    """The way to another optimum, times the root of the chance that that is the true one."""

    @classmethod
    def of(cls, state: State, linearised: Linearised, settled: bool) -> "Solution":
        return cls(state, linearised, settled, state.values, state.problem.prior.width)

    @property
    def information(self) -> np.ndarray:
        return self.linearised.information


def quietly(description: str, share: float) -> None:
    """For steps that are not the fit's own, and so are not reported."""


def run_rounds(
    state: State, report: Progress, revise: Revision | None = None, most: int = _MAX_ROUNDS
) -> Solution:
    """Descend and revise until neither changes anything."""
    for turn in range(1, most + 1):
        state, descent = _descend(state, report)
        if turn == most or state.out_of_steps:
            return Solution.of(state, _linearise(state), descent.left <= descent.goal)
        revised = (revise or revise_all)(state, descent)
        if revised is state and descent.arrived:
            return Solution.of(state, descent.linearised, True)
        state = revised
    raise AssertionError("The last round returns.")


def hold_dormant(solution: Solution, report: Progress) -> Solution:
    """Narrow the prior of what the data show no sign of, and descend to the optimum under it."""
    state, information = solution.state, solution.information
    if not solution.settled:
        return solution
    objective, question = state.problem.objective, state.problem.question
    spare = np.isin(question.optics.pupil.modes, question.spare_modes)
    modes = objective.free["zernike"][spare] if "zernike" in objective.free else np.zeros(0, int)
    free = inverse(information / state.dispersion, objective.width)
    widths = dormant_widths(objective, state.x, free, modes)
    if not (widths < objective.width).any():
        return solution
    state = state.with_problem(prior=state.problem.prior._replace(width=objective.named(widths)))
    # From where they stand, the narrow prior would pay for a step into any other minimum.
    start = np.where(widths < objective.width, objective.mean, state.x)
    state = state.changed(values=objective.named(start))
    for _ in range(_MAX_ROUNDS // 4):
        state, descent = _descend(state, report, solution.linearised, rough=False)
        if descent.left < descent.goal or state.out_of_steps:
            break
    return solution._replace(state=state)


def _linearise(state: State) -> Linearised:
    objective, sets = state.problem.objective, [plane_sets(one) for one in state.problem.exposures]
    anchor = state.anchor or objective.anchor(state.x)
    return Linearised(anchor, objective.normals(state.x, anchor, sets))


def _descend(
    state: State, report: Progress, linearised: Linearised | None = None, rough: bool = True
) -> tuple[State, Descent]:
    """One round of the optimiser. If `rough`, it may stop early when it starts far away."""
    objective, x, history = state.problem.objective, state.x, list(state.history)
    goal = _TOLERANCE * max(state.typical("dispersion"), 1.0)
    linearised = linearised or _linearise(state)
    information = linearised.information
    point = Point(x, *objective.value_and_grad(x))
    photons = sum(np.exp(planes.log_photons).sum() for planes in objective.planes(x))
    near = max(_SAME_IMAGE * photons, len(x))

    def on_step(loss: float) -> None:
        history.append(loss)
        done = 0.95 - 0.7 * 0.95 ** len(history)
        report(f"Fitting {len(objective.targets)} bead(s), step {len(history)}", done)

    before = left = distance(point, information, objective.width)
    stride, optimizer = state.stride, state.problem.settings.optimizer
    if before > goal:
        # From afar, a rough descent is enough to revise on.
        enough = max(goal, 0.01 * near) if rough and before > near else goal
        point, stride = descend(objective, point, information, optimizer, stride, enough, on_step)
        left = distance(point, information, objective.width)
    # Changes that cancel in the image still change its derivatives, so each counts alone.
    moved = float(np.diag(information) @ (point.x - x) ** 2)
    travelled = (state.travelled if state.anchor else 0.0) + moved**0.5
    state = state.changed(
        values=objective.named(point.x),
        anchor=None if travelled**2 > max(_SAME_SLOPES * photons, near) else linearised.anchor,
        travelled=travelled,
        stride=stride,
        history=tuple(history),
    )
    return state, Descent(linearised, before, left, moved, near, goal)


def revise_all(state: State, descent: Descent) -> State:
    merged = merge_lobes(state)
    if merged is state and descent.left < descent.near:
        merged = reject_outliers(state)
    return revise_model(merged, descent)


def revise_model(state: State, descent: Descent) -> State:
    """The sampling and the noise, but not the choice of beads."""
    state = revise_canvas(state, descent)
    # The information must describe the final point, so only a short round can be the last.
    return revise_cameras(state) if descent.was_far or not state.calibrated else state


def revise_canvas(state: State, descent: Descent) -> State:
    return revise_sampling(state) if descent.was_far else state

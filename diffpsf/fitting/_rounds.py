"""Alternating descents with revisions of the noise, the sampling and the choice of beads."""

from collections.abc import Callable

import numpy as np
import optax

from ._dormant import dormant_widths
from ._optimise import Point, descend, distance
from ._problem import Problem
from ._result import FitResult
from ._uncertainty import covariance
from ._verdict import conclude

_MAX_ROUNDS = 16
# These are squared distances: the first in standard errors, the others per photon.
_TOLERANCE = 0.05
_SAME_IMAGE = 1e-3
_SAME_SLOPES = 2e-2


def run_rounds(
    problem: Problem,
    optimizer: optax.GradientTransformation | None,
    max_steps: int,
    report: Callable[[str, float], None],
) -> FitResult:
    history: list[float] = []

    def on_step(loss: float) -> None:
        history.append(loss)
        done = 1 - 0.7 * 0.6**turn * 0.97 ** len(history)
        report(f"Fitting {len(problem.targets)} bead(s), step {len(history)}", done)

    qualities, calibrated, travelled, turn = problem.qualities(), False, 0.0, 0
    stride = 1.0
    report("Compiling", 0.2)
    while True:
        objective, scale = problem.objective, problem.layout.scale
        information = objective.information(problem.x)
        point = Point(problem.x, *objective.value_and_grad(problem.x))
        photons = sum(np.exp(target.planes(problem.x)[:, 3]).sum() for target in problem.targets)
        near = max(_SAME_IMAGE * photons, len(problem.x))
        goal = _TOLERANCE * max(float(np.median([q.dispersion for q in qualities])), 1.0)

        before = left = distance(point, information, scale)
        if before > goal:
            # From afar, a rough descent is enough to revise on.
            rough = max(goal, 0.01 * near) if before > near else goal
            point, stride = descend(
                objective, point, information, optimizer, stride, rough, on_step
            )
            left = distance(point, information, scale)
        # Changes that cancel in the image still change its derivatives, so each counts alone.
        moved = float(np.diag(information) @ (point.x - problem.x) ** 2)
        problem.x = point.x
        qualities = problem.qualities()
        travelled += moved**0.5
        if travelled**2 > max(_SAME_SLOPES * photons, near):
            objective.anchor, travelled = None, 0.0

        turn += 1
        if turn == _MAX_ROUNDS or len(history) >= max_steps:
            information = objective.information(problem.x)
            return conclude(problem, information, qualities, left <= goal, history, 0.0)
        merged = problem.merge_lobes()
        far = max(before, moved / 10) > near
        revised = (far and problem.revise_sampling()) or merged
        if merged or (left < near and problem.reject_outliers(qualities)):
            revised, calibrated = True, False
        # The information must describe the final point, so only a short round can be the last.
        if far or not calibrated:
            problem.revise_camera()
            revised = calibrated = True
        stalled = before / 2 < left < 40 * goal
        if revised:
            qualities = problem.qualities()
        elif left <= goal or stalled:
            break

    free = covariance(information, problem.layout, max(q.dispersion for q in qualities), None)
    widths = dormant_widths(problem.layout, problem.x, free, problem.spare_modes)
    if np.any(widths < scale):
        problem.layout.scale = widths
        point = Point(problem.x, *objective.value_and_grad(problem.x))
        for _ in range(_MAX_ROUNDS // 4):
            point, stride = descend(objective, point, information, optimizer, stride, goal, on_step)
            if distance(point, information, widths) < goal or len(history) >= max_steps:
                break
        problem.x = point.x
        qualities = problem.qualities()
    return conclude(
        problem, information, qualities, True, history, np.diag(free) * (widths < scale)
    )

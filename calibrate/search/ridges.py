"""Pushing each parameter up and down for as long as the others can make up for it.

Equally good fits often lie along a narrow, curved ridge, which random moves soon fall off. So each
push is corrected by a Gauss-Newton step of the other parameters, as for a profile likelihood.
"""

from collections.abc import Generator
from contextlib import suppress

import numpy as np
from scipy.optimize import lsq_linear

from calibrate.arrays import Floats
from calibrate.search.interface import Evaluate
from calibrate.search.least_squares import slopes

ROUNDS = 24
_CORRECTIONS = 2
# As shares of the bounds. The slopes are taken wide, to see the trend of a rough loss.
_SLOPE_STEP, _FIRST_PUSH, _SHORTEST_PUSH = 0.04, 0.05, 0.002

_Push = Generator[Floats, Floats | None, None]


def follow_ridges(centre: Floats, limit: float, evaluate: Evaluate) -> None:
    (residuals,) = evaluate.residuals(centre[None])
    if residuals is None:
        return
    axes = range(len(centre))
    jacobian = slopes(evaluate.residuals, centre, residuals, axes, _SLOPE_STEP)
    answers: dict[_Push, Floats | None] = {
        _push(centre, residuals, jacobian, limit, axis, end): None
        for axis in axes
        for end in (0.0, 1.0)
    }
    for _ in range(ROUNDS):
        points = {}
        for push, answer in answers.items():
            with suppress(StopIteration):
                points[push] = push.send(answer)
        if not points:
            return
        answers = dict(zip(points, evaluate.residuals(np.array([*points.values()])), strict=True))


def _push(
    point: Floats, residuals: Floats, jacobian: Floats, limit: float, axis: int, end: float
) -> _Push:
    """Yield points ever nearer to one end of an axis, and be sent their residuals."""
    length = _FIRST_PUSH
    while point[axis] != end and length >= _SHORTEST_PUSH:
        goal = min(point[axis] + length, 1.0) if end else max(point[axis] - length, 0.0)
        trial, found, learnt, growth = point, residuals, jacobian, 1 / 3
        for _ in range(1 + _CORRECTIONS):
            proposal = _corrected(trial, found, learnt, limit, axis, goal)
            move = proposal - trial
            if abs(move).max() < _SHORTEST_PUSH / 4 or (answer := (yield proposal)) is None:
                break
            # Broyden's update, so that the slopes turn with the ridge.
            learnt = learnt + np.outer(answer - found - learnt @ move, move) / (move @ move)
            trial, found = proposal, answer
            if found @ found <= limit:
                point, residuals, jacobian, growth = trial, found, learnt, 1.6
                break
        length *= growth


def _corrected(
    point: Floats, residuals: Floats, jacobian: Floats, limit: float, axis: int, goal: float
) -> Floats:
    """Move one axis to its goal, and the others to where the slopes promise the lowest loss."""
    moved, others = point.copy(), np.arange(len(point)) != axis
    moved[axis] = goal
    if others.any():
        expected = residuals + jacobian[:, axis] * (goal - point[axis])
        damping = np.eye(others.sum()) * max(limit, 1e-300) ** 0.5
        moved[others] += lsq_linear(
            np.vstack([jacobian[:, others], damping]),
            np.append(-expected, np.zeros(others.sum())),
            bounds=(-point[others], 1 - point[others]),
            method="bvls",
        ).x
    return moved.clip(0, 1)

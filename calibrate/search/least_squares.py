"""Least squares, in turn with annealing of the stepwise dimensions (Letort et al. 2008)."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from calibrate.arrays import Floats, reflected
from calibrate.search.interface import Evaluate, Problem

Residuals = Callable[[Floats], Sequence[Floats | None]]

# A tree's structure changes by jumps. A wide difference sees their trend, and a narrow one fits
# between them, which is to hold the structure fixed.
WIDE, NARROW = 0.02, 1e-7
_MOST_STEPS = {WIDE: 8, NARROW: 20}
_JUMP_RATIO = 2.0

CHAINS = 4
_SCOUTS_PER_DIMENSION = 4
_MOVES_PER_DIMENSION = 16
_HOT, _COLD = 0.1, 0.005  # Acceptance goes by the ratio of losses.
_WORTHWHILE_GAIN = 0.02
_KICK = 0.1


class _Fit(NamedTuple):
    point: Floats
    residuals: Floats

    @property
    def loss(self) -> float:
        return float(self.residuals @ self.residuals)


def search(problem: Problem, evaluate: Evaluate) -> None:
    """Alternate until neither method gains, then start again: near the best fit, or anywhere."""
    random = np.random.default_rng(problem.seed)
    smooth = [axis for axis in range(problem.dimensions) if axis not in problem.stepwise]
    best: _Fit | None = None
    starts = None if problem.start is None else problem.start[None]
    while True:
        if starts is None:
            shape = (_SCOUTS_PER_DIMENSION * problem.dimensions, problem.dimensions)
            starts = random.random(shape)
            if best is not None and random.random() < 2 / 3:
                starts = reflected(best.point + random.normal(0, _KICK, shape))
        fit, starts = _best_of(starts, evaluate), None
        if fit is None:
            continue
        fit = _descend(fit, smooth, evaluate)
        while problem.stepwise:
            annealed = _anneal(fit, smooth, problem, evaluate, random)
            before, fit = fit, min(fit, _descend(annealed, smooth, evaluate), key=_loss)
            if fit.loss >= (1 - _WORTHWHILE_GAIN) * before.loss:
                break
        problem.stalled()
        best = min(best or fit, fit, key=_loss)


def slopes(
    residuals_at: Residuals, point: Floats, centre: Floats, axes: Sequence[int], step: float
) -> Floats:
    """The Jacobian along some axes of the unit cube, where the residuals at `point` are `centre`.

    A side that crosses a jump, fails or leaves the cube is left out of the difference.
    """
    offsets = step * np.eye(len(point))[list(axes)]
    probes = np.clip(np.concatenate([point + offsets, point - offsets]), 0, 1)
    found = residuals_at(probes) if len(axes) else []
    jacobian = np.zeros((len(centre), len(axes)))
    for column, axis in enumerate(axes):
        sides = [
            (residuals - centre) / (probes[row, axis] - point[axis])
            for row in (column, column + len(axes))
            if (residuals := found[row]) is not None
            and abs(probes[row, axis] - point[axis]) > step / 2
        ]
        sizes = [np.linalg.norm(side) for side in sides]
        gentle = [
            s for s, size in zip(sides, sizes, strict=True) if size <= _JUMP_RATIO * min(sizes)
        ]
        if gentle:
            jacobian[:, column] = np.mean(gentle, axis=0)
    return jacobian


def _loss(fit: _Fit) -> float:
    return fit.loss


def _best_of(points: Floats, evaluate: Evaluate) -> _Fit | None:
    pairs = zip(points, evaluate.residuals(points), strict=True)
    return min((_Fit(p, found) for p, found in pairs if found is not None), key=_loss, default=None)


def _descend(fit: _Fit, smooth: list[int], evaluate: Evaluate) -> _Fit:
    for step in (WIDE, NARROW) if smooth else ():
        fit = _trust_region(fit, smooth, evaluate, step)
    return fit


def _trust_region(start: _Fit, smooth: list[int], evaluate: Evaluate, step: float) -> _Fit:
    """Each step is accepted only on a free run of the model, whatever structure that gives."""
    if start.loss == 0:
        return start
    size, seen = start.loss**0.5, [start]

    # scipy's first trust region is as large as the starting vector, so the cube is moved off 0.
    def residuals(shifted: Floats) -> Floats:
        point = start.point.copy()
        point[smooth] = shifted - 1
        fit = _best_of(point[None], evaluate)
        if fit is None and len(seen) > 1:
            return np.full(len(start.residuals), np.inf)
        seen.append(fit or start)
        return seen[-1].residuals / size

    def jacobian(_: Floats) -> Floats:  # It is always asked for at the last point tried.
        return slopes(evaluate.residuals, *seen[-1], smooth, step) / size

    with np.errstate(all="ignore"):
        least_squares(
            residuals,
            start.point[smooth] + 1,
            jacobian,
            bounds=(1, 2),
            ftol=1e-3 if step == WIDE else 1e-6,
            xtol=step / 20,
            max_nfev=_MOST_STEPS[step],
        )
    return min(seen, key=_loss)


def _anneal(
    fit: _Fit, smooth: list[int], problem: Problem, evaluate: Evaluate, random: np.random.Generator
) -> _Fit:
    """Move one stepwise dimension at a time, and return the most promising fit seen.

    The smooth dimensions have been bent to suit the present structure, so a better one would look
    worse. A move is therefore judged by the loss that would be left after a Gauss-Newton step.
    """
    jacobian = slopes(evaluate.residuals, *fit, smooth, NARROW)
    # Damped, so that the promise does not rest on a step across the whole cube.
    damping = np.eye(len(smooth)) * (fit.loss + 1e-300) ** 0.5
    damped = np.concatenate([jacobian, damping])
    correction = np.linalg.pinv(damped)[:, : len(fit.residuals)]

    def promise(residuals: Floats | None) -> float:
        if residuals is None:
            return np.inf
        return float(residuals @ (residuals - jacobian @ (correction @ residuals)))

    chains = problem.population or CHAINS
    points, losses = np.tile(fit.point, (chains, 1)), np.full(chains, promise(fit.residuals))
    best, lowest = fit, losses[0]
    steps = -(-_MOVES_PER_DIMENSION * len(problem.stepwise) // CHAINS)
    for temperature in np.geomspace(_HOT, _COLD, steps):
        moves = np.zeros_like(points)
        axes = random.choice(problem.stepwise, chains)
        moves[np.arange(chains), axes] = random.normal(0, random.choice([0.03, 0.1, 0.3], chains))
        proposals = reflected(points + moves)
        limits = losses * np.exp(temperature * random.exponential(size=chains))
        for chain, residuals in enumerate(evaluate.residuals(proposals)):
            loss = promise(residuals)
            if residuals is not None and loss <= limits[chain]:
                points[chain], losses[chain] = proposals[chain], loss
                if loss <= lowest:
                    best, lowest = _Fit(proposals[chain], residuals), loss
        points[losses.argmax()], losses[losses.argmax()] = best.point, lowest
    return best

"""Gauss-Newton steps on slopes that are regressed over a shrinking cloud of points.

Stands give dozens of residuals in each evaluation, and a method that uses them all needs far
fewer evaluations than one that sees only their sum. It ends when a fresh descent gains nothing.
"""

import numpy as np

from calibrate.arrays import Floats
from calibrate.search.interface import Evaluate, Problem
from calibrate.search.local_slopes import damped_step, regress

_SCOUTS_PER_DIMENSION = 2
_FEWEST_POINTS = 6
# Lengths are shares of a parameter's range.
_FIRST_RADIUS, _WIDEST_RADIUS, _FINEST_RADIUS = 0.15, 0.2, 1e-7
_SHRINK = 0.6
_STEP_LENGTHS = (1.0, 2.5, 6.0)  # in radii; each is tried
_ROUNDS_REMEMBERED = 4
_PATIENCE = 3
_LEAST_GAIN = 0.02


class _Archive:
    """Every point that was scored, with its residuals."""

    def __init__(self, evaluate: Evaluate) -> None:
        self._evaluate = evaluate
        self.points: list[Floats] = []
        self.residuals: list[Floats] = []

    def score(self, points: Floats) -> Floats:
        losses = np.full(len(points), np.inf)
        for row, found in enumerate(self._evaluate.residuals(points)):
            if found is not None:
                self.points.append(points[row])
                self.residuals.append(found)
                losses[row] = found @ found
        return losses


def search(problem: Problem, evaluate: Evaluate) -> None:
    random, archive = np.random.default_rng(problem.seed), _Archive(evaluate)
    scouts = problem.start[None] if problem.start is not None else _scouts(problem, random)
    while not np.isfinite(losses := archive.score(scouts)).any():
        scouts = _scouts(problem, random)
    _descend(scouts[losses.argmin()], float(losses.min()), problem, archive, random)
    problem.stalled()


def _scouts(problem: Problem, random: np.random.Generator) -> Floats:
    count = max(_SCOUTS_PER_DIMENSION * problem.dimensions, 2 * _FEWEST_POINTS)
    return random.random((count, problem.dimensions))


def _descend(
    centre: Floats, loss: float, problem: Problem, archive: _Archive, random: np.random.Generator
) -> tuple[Floats, float]:
    size = problem.population or max(problem.dimensions + 1, _FEWEST_POINTS)
    radius, records = _FIRST_RADIUS, [np.inf] * (_PATIENCE - 1) + [loss]
    while radius > _FINEST_RADIUS and loss > 0:
        cloud = _cloud(centre, radius, size, random)
        losses = archive.score(cloud)
        steps = _steps(centre, radius, archive, _ROUNDS_REMEMBERED * (size + len(_STEP_LENGTHS)))
        tried, losses = np.vstack([cloud, steps]), np.append(losses, archive.score(steps))
        best = int(losses.argmin())
        if losses[best] < loss:
            moved = float(np.sqrt(np.mean(np.square(tried[best] - centre))))
            centre, loss = tried[best], float(losses[best])
            radius = min(max(moved, _SHRINK**2 * radius), radius / _SHRINK, _WIDEST_RADIUS)
            radius *= 0.8
        else:
            radius *= _SHRINK
        records.append(loss)
        if loss > (1 - _LEAST_GAIN) * records[-1 - _PATIENCE]:
            break
    return centre, loss


def _cloud(centre: Floats, radius: float, size: int, random: np.random.Generator) -> Floats:
    """Points whose offsets are uncorrelated, which tells the most about slopes."""
    draws = random.standard_normal((size, len(centre)))
    left, _, right = np.linalg.svd(draws - draws.mean(axis=0) * (size > 1), full_matrices=False)
    points = centre + radius * size**0.5 * left @ right
    return abs((points + 1) % 2 - 1)  # Reflected at the bounds.


def _steps(centre: Floats, radius: float, archive: _Archive, remembered: int) -> Floats:
    points, residuals = (np.array(own[-remembered:]) for own in (archive.points, archive.residuals))
    distances = np.mean(np.square(points - centre), axis=1) / radius**2
    middle, level, jacobian = regress(points, residuals, 1 / (1 + distances / 2) ** 3)
    level = level + jacobian @ (centre - middle)
    _, singular, _ = np.linalg.svd(jacobian, full_matrices=False)
    dampings = singular[0] ** 2 * np.logspace(-8, 3, 45) + 1e-300
    free_steps = [
        np.linalg.solve(jacobian.T @ jacobian + each * np.eye(len(centre)), jacobian.T @ level)
        for each in dampings
    ]
    lengths = np.linalg.norm(free_steps, axis=1) / radius
    chosen = [dampings[np.argmax(np.append(lengths[:-1] <= most, True))] for most in _STEP_LENGTHS]
    return np.array([damped_step(centre, level, jacobian, each) for each in dict.fromkeys(chosen)])

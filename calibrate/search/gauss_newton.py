"""Gauss-Newton steps on slopes that are regressed over a shrinking cloud of points.

Stands give dozens of residuals in each evaluation, and a method that uses them all needs far
fewer evaluations than one that sees only their sum. It ends by itself when it has converged.
"""

import itertools
from typing import NamedTuple

import numpy as np

from calibrate.arrays import Floats, reflected
from calibrate.search.interface import Evaluate, Problem
from calibrate.search.local_slopes import damped_step, regress

_SCOUTS_PER_DIMENSION, _SCOUTS_AVERAGED = 2, 4
_FEWEST_POINTS = 6
# A cloud's radius is its standard deviation along each parameter, as a share of the range.
_FIRST_RADIUS, _RADIUS_ROUND_A_START = 0.2, 0.14
_SETTLED_RADIUS, _FINEST_RADIUS = 0.05, 1e-6
# A rough loss has many small basins, which a cloud passes over only if it shrinks slowly.
_ROUGH_SHRINK, _SMOOTH_SHRINK = 0.85, 0.4
_SMOOTH_UNEXPLAINED_SHARE = 0.02  # of the variance of the residuals in a cloud
_STEP_LENGTHS = (1.0, 2.5, 6.0)  # in radii; each is tried
# A rough round moves to this blend of the best point so far and its own best three.
_BLEND = np.array([0.5, 0.275, 0.15, 0.075])
_ROUNDS_REMEMBERED = 4
_PATIENCE = 3  # rounds
_LOW_CLOUD_RATIO = 2.0
_EXACT_SHARE = 1e-12  # of the first loss
_LEAST_ROUGH_GAIN, _LEAST_SMOOTH_GAIN = 0.03, 0.002  # as shares of the loss


class _Point(NamedTuple):
    loss: float
    place: Floats


class _Archive:
    """Every point that was scored, with its residuals."""

    def __init__(self, evaluate: Evaluate) -> None:
        self._evaluate = evaluate
        self.points: list[Floats] = []
        self.residuals: list[Floats] = []

    def score(self, points: Floats) -> list[_Point]:
        """Those that did not fail, best first."""
        scored = []
        for point, found in zip(points, self._evaluate.residuals(points), strict=True):
            if found is not None:
                self.points.append(point)
                self.residuals.append(found)
                scored.append(_Point(float(found @ found), point))
        return sorted(scored, key=_loss)


def search(problem: Problem, evaluate: Evaluate) -> None:
    """Descend `problem.descents` times. A smooth one is quick, so it is repeated if it gains."""
    random, start, record = np.random.default_rng(problem.seed), problem.start, np.inf
    count = max(_SCOUTS_PER_DIMENSION * problem.dimensions, 2 * _FEWEST_POINTS)
    for descent in itertools.count(1):
        archive, radius = _Archive(evaluate), _RADIUS_ROUND_A_START
        scouts = [] if start is None else archive.score(start[None])
        while not scouts:
            scouts, radius = (
                archive.score(random.random((count, problem.dimensions))),
                _FIRST_RADIUS,
            )
        centre = np.mean([scout.place for scout in scouts[:_SCOUTS_AVERAGED]], axis=0)
        loss, is_smooth = _descend(centre, radius, scouts[0], problem, archive, random)
        problem.stalled()
        has_gained = _EXACT_SHARE * scouts[0].loss < loss < (1 - _LEAST_ROUGH_GAIN) * record
        if descent >= problem.descents and not (is_smooth and has_gained):
            return
        start, record = None, min(loss, record)


def _descend(
    centre: Floats,
    radius: float,
    best: _Point,
    problem: Problem,
    archive: _Archive,
    random: np.random.Generator,
) -> tuple[float, bool]:
    """The lowest loss, and whether the slopes explained the last cloud."""
    size = problem.population or max(problem.dimensions + 1, _FEWEST_POINTS)
    remembered, records = _ROUNDS_REMEMBERED * (size + len(_STEP_LENGTHS)), [np.inf] * _PATIENCE
    medians = [np.inf] * 2 * _PATIENCE
    while True:
        found = archive.score(_cloud(centre, radius, size, random))
        medians.append(found[len(found) // 2].loss if found else np.inf)
        steps, is_smooth = _steps(centre, radius, archive, remembered)
        found = sorted(found + archive.score(steps), key=_loss)
        before, best = best, min([best, *found], key=_loss)
        if is_smooth:
            moved = float(np.sqrt(np.mean(np.square(best.place - before.place))))
            centre, radius = best.place, min(max(moved / 2, _SMOOTH_SHRINK * radius), _FIRST_RADIUS)
        else:
            places = [each.place for each in [best, *found, best, best, best][: len(_BLEND)]]
            centre, radius = _BLEND @ np.array(places), _ROUGH_SHRINK * radius
        records.append(best.loss)
        least_gain = _LEAST_SMOOTH_GAIN if is_smooth else _LEAST_ROUGH_GAIN
        has_stalled = best.loss >= (1 - least_gain) * records[-1 - _PATIENCE]
        # A cloud far above the best point is still too wide, unless shrinking no longer lowers it.
        latest, earlier = np.reshape(medians[-2 * _PATIENCE :], (2, -1)).min(axis=1)[::-1]
        is_low = latest <= _LOW_CLOUD_RATIO * best.loss or latest >= earlier
        has_settled = radius < _SETTLED_RADIUS and (is_smooth or is_low)
        if radius < _FINEST_RADIUS or (has_settled and has_stalled):
            return best.loss, is_smooth


def _loss(point: _Point) -> float:
    return point.loss


def _cloud(centre: Floats, radius: float, size: int, random: np.random.Generator) -> Floats:
    """Points whose offsets are uncorrelated, which tells the most about slopes."""
    left, _, right = np.linalg.svd(random.standard_normal((size, len(centre))), full_matrices=False)
    return reflected(centre + radius * size**0.5 * left @ right)


def _steps(
    centre: Floats, radius: float, archive: _Archive, remembered: int
) -> tuple[Floats, bool]:
    """Where steps of several lengths lead, and whether the residuals are near to linear here."""
    points, residuals = (np.array(own[-remembered:]) for own in (archive.points, archive.residuals))
    weights = 1 / (1 + np.mean(np.square(points - centre), axis=1) / (2 * radius**2)) ** 3
    middle, level, jacobian = regress(points, residuals, weights)
    varied = weights @ np.square(residuals - level).sum(axis=1)
    unexplained = weights @ np.square(residuals - level - (points - middle) @ jacobian.T).sum(
        axis=1
    )
    has_points_to_spare = weights.sum() ** 2 > 1.5 * (len(centre) + 1) * (weights @ weights)
    is_smooth = has_points_to_spare and unexplained <= _SMOOTH_UNEXPLAINED_SHARE * varied

    level = level + jacobian @ (centre - middle)
    left, singular, _ = np.linalg.svd(jacobian, full_matrices=False)
    dampings = singular[0] ** 2 * np.logspace(-8, 3, 45) + 1e-300
    unbounded = singular * (level @ left) / (singular**2 + dampings[:, None])
    lengths = np.linalg.norm(unbounded, axis=1) / radius
    chosen = [dampings[np.argmax(np.append(lengths[:-1] <= most, True))] for most in _STEP_LENGTHS]
    steps = [damped_step(centre, level, jacobian, each) for each in dict.fromkeys(chosen)]
    return np.array(steps), bool(is_smooth)

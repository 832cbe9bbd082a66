"""A quadratic surface over the parameters, fitted round one wave's trees."""

import warnings
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
from scipy.linalg import LinAlgWarning
from sklearn.linear_model import Ridge, RidgeCV

from calibrate.arrays import Floats, Integers

_PENALTIES = np.logspace(-7, 3, 11)
# Before any tree is seen, a curvature and one stand's own slope are expected to be these shares
# of a slope that all stands have.
CURVATURE_SHARE, _OWN_SLOPE_SHARE = 0.25, 0.15
_MOST_OWN_LEVELS, _MOST_OWN_SLOPES = 250, 450  # More would cost more than the trees do.
_MOST_CROSSED_AXES = 30  # With more, their products would outnumber the trees.
# A tree whose squared distance is this many times the wave's usual one has half the weight.
_HALF_WEIGHT_DISTANCE = 2.5
_FEWEST_NEAR_TREES, _NEAR_TREES_PER_AXIS = (
    30,
    5,
)  # So many have at least that, however far they lie.
_NARROWEST = 1e-9
# A miss of this many times the median is taken for another regime, such as a collapsing crown.
_OUTLYING_MISS = 4.0


@dataclass(frozen=True, eq=False)
class Region:
    """Where a wave's points lie in the unit cube."""

    centre: Floats
    spread: Floats

    @classmethod
    def of(cls, points: Floats) -> "Region":
        return cls(points.mean(axis=0), np.maximum(points.std(axis=0), _NARROWEST))

    def offsets(self, points: Floats) -> Floats:
        return (points - self.centre) / self.spread

    def distances(self, points: Floats) -> Floats:
        """Squared, and 1 on average for the region's own points."""
        return np.square(self.offsets(points)).mean(axis=-1)

    def weights(self, points: Floats) -> Floats:
        """What a quadratic leaves out grows with the cube of the distance."""
        distances = self.distances(points)
        needed = min(_FEWEST_NEAR_TREES + _NEAR_TREES_PER_AXIS * points.shape[1], len(points))
        return 1 / (
            1 + (distances / max(_HALF_WEIGHT_DISTANCE, np.sort(distances)[needed - 1])) ** 3
        )


@cache
def _pairs(count: int) -> tuple[Integers, Integers]:
    if count > _MOST_CROSSED_AXES:
        return np.arange(count), np.arange(count)
    first, second = np.triu_indices(count)
    return first, second


def quadratic(offsets: Floats) -> Floats:
    """The offsets, and then their products."""
    first, second = _pairs(offsets.shape[1])
    return np.hstack([offsets, CURVATURE_SHARE * offsets[:, first] * offsets[:, second]])


def fit_surfaces(
    offsets: Floats,
    conditions: Floats,
    visits: Integers,
    responses: Floats,
    weights: Floats,
    asked: Floats,
) -> tuple[Floats, Floats, Floats]:
    """Regress each column of responses on a tree's offsets and on its conditions.

    `asked` holds the conditions of each visit, and `visits` says which a row was grown for. For
    each visit and response, this returns a level, the coefficients of `quadratic`, and the level's
    slope along the last condition.
    """
    axes, visit_count = offsets.shape[1], len(asked)
    # What the conditions do not explain of a visit is its own, if there are trees to show it.
    own = np.eye(visit_count)[:, : visit_count * (1 < visit_count <= _MOST_OWN_LEVELS)]
    own_slopes = (
        _OWN_SLOPE_SHARE * own[:, : visit_count * (own.shape[1] * axes <= _MOST_OWN_SLOPES)]
    )

    def of_level(conditions: Floats, visits: Integers) -> Floats:
        return np.hstack([quadratic(conditions), own[visits]])

    def of_slopes(conditions: Floats, visits: Integers) -> Floats:
        return np.hstack([CURVATURE_SHARE * conditions, own_slopes[visits]])

    crossed = of_slopes(conditions, visits)[:, :, None] * offsets[:, None, :]
    blocks = [quadratic(offsets), crossed.reshape(len(offsets), -1), of_level(conditions, visits)]
    found, intercepts = _robust_ridge(np.hstack(blocks), responses, weights)
    shared, by_slopes, by_level = np.split(found, np.cumsum([b.shape[1] for b in blocks[:2]]))
    every, step = np.arange(visit_count), np.arange(asked.shape[1]) == asked.shape[1] - 1
    lower, level, higher = (of_level(asked + side * step, every) @ by_level for side in (-1, 0, 1))
    slopes = np.tile(shared[:, None, :], (1, visit_count, 1))
    by_slopes = by_slopes.reshape(crossed.shape[1], axes, responses.shape[1])
    slopes[:axes] += np.einsum("vc,cak->avk", of_slopes(asked, every), by_slopes)
    return level + intercepts, slopes, (higher - lower) / 2


def _cross_validated(features: Floats, responses: Floats, weights: Floats) -> RidgeCV:
    """With more trees than features the SVD is twice as quick, but now and then it fails."""
    ridge = partial(RidgeCV, _PENALTIES, alpha_per_target=True)
    if len(features) > features.shape[1]:
        with suppress(np.linalg.LinAlgError):
            return ridge(gcv_mode="svd").fit(features, responses, weights)
    return ridge(gcv_mode="eigen").fit(features, responses, weights)


def _robust_ridge(features: Floats, responses: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Slopes and levels. Each response's penalty best predicts the trees left out in turn."""
    ridge = _cross_validated(features, responses, weights)
    misses = np.abs(ridge.predict(features).reshape(responses.shape) - responses)
    usual = np.median(misses[weights >= np.median(weights)], axis=0) + 1e-300
    outlying = np.minimum(misses / usual / _OUTLYING_MISS, 1e6)
    weights = weights / (1 + np.square(outlying).mean(axis=1))
    penalties = np.atleast_1d(ridge.alpha_)
    slopes, levels = np.empty((len(penalties), features.shape[1])), np.empty(len(penalties))
    for penalty in np.unique(penalties):  # Together, those of one penalty need one solution.
        own = penalties == penalty
        with warnings.catch_warnings(action="ignore", category=LinAlgWarning):  # An exact model
            found = Ridge(penalty, solver="cholesky").fit(features, responses[:, own], weights)
        slopes[own], levels[own] = found.coef_, found.intercept_
    return slopes.T, levels

"""The emulator: what a model gives for any point near one wave's, learnt from all trees so far."""

import warnings
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from sklearn.linear_model import TweedieRegressor

from calibrate.arrays import Flags, Floats, Integers
from calibrate.emulation.aims import Aims, Trees
from calibrate.emulation.regression import CURVATURE_SHARE, Region, fit_surfaces, quadratic

FEWEST_SOUND_TREES = 3
_FEWEST_TRIES = 3
_EXCESS_PENALTY = 30.0  # in trees; it takes about so many to show a trend in such uneven numbers
_ROUGH_SHARE = 0.5  # of an emulator's error; the rest is its own, and narrower waves will mend it
_LEAST_EXCESS = 1e-3  # of the usual one, so that its logarithm has a floor
# A kind of value that can be zero is taken as linear below this share of its usual size.
_LINEAR_SHARE = 0.2
_SLIGHTEST_WEIGHT = 1e-4  # A tree with less is left out.
_FURTHEST_LOG = 50.0
_WIDEST_SCALE = 1.2  # A larger one would come from a few giants, and not from chance.
_CONDITION_SPREAD = 0.4  # The usual spread of the logarithms of ages, densities and heights.


class _Surface(NamedTuple):
    axes: Integers
    columns: Integers
    level: Floats
    slopes: Floats


class Emulator:
    """It needs `FEWEST_SOUND_TREES`. Each tree's `shares` of the weight resample the trees."""

    def __init__(self, aims: Aims, trees: Trees, region: Region, shares: Floats | float = 1.0):
        self.aims, self.region = aims, region
        self._conditions = (aims.conditions - aims.conditions.mean(axis=0)) / _CONDITION_SPREAD
        self._unit_visits = aims.visit[aims.of_unit[:, 0]]
        weights = region.weights(trees.points) * shares
        is_near = weights >= _SLIGHTEST_WEIGHT * weights[trees.is_sound].max()
        # A stand that is out of reach wherever it was tried says nothing of where to go.
        is_near &= ~_is_hopeless(trees)
        trees, weights = trees[is_near], weights[is_near]
        self._surfaces = list(self._learn_values(trees[trees.is_sound], weights[trees.is_sound]))
        self._is_known = np.isin(aims.unit, trees.unit[trees.is_sound])
        self._scales = np.ones(len(aims.unit))
        if aims.trees_averaged > 1:
            self._learn_scales(trees[trees.is_sound], weights[trees.is_sound])
        self._learn_excesses(trees, weights)

    def values(self, points: Floats) -> Floats:
        """A row of all the aims' values for each point, with every stand at its own height."""
        return self._unscaled(self._responses(points)[:, : len(self.aims.unit)])

    def sites(self, points: Floats) -> Floats:
        """A row of the units' sites for each point."""
        return self._responses(points)[:, len(self.aims.unit) :].clip(-_FURTHEST_LOG, _FURTHEST_LOG)

    def excesses(self, points: Floats) -> Floats:
        """What real trees add to a point's loss: by dying, by missing their height, by chance."""
        logs = _with_squares(self.region.offsets(points)) @ self._excess_slopes + self._excess_level
        return np.exp(np.minimum(logs, _FURTHEST_LOG))

    def residuals(self, points: Floats) -> Floats:
        """Their squares add up to the loss that is to be expected, less the aims' scatter."""
        misses = self.aims.misses(self.values(points)) * self._is_known
        return np.column_stack([misses, np.sqrt(self.excesses(points))])

    def losses(self, points: Floats) -> Floats:
        return np.square(self.residuals(points)).sum(axis=1) + self.aims.scatter.sum()

    def errors(self, trees: Trees) -> Floats:
        """How far it misses each value of some sound trees, weighted as in the loss."""
        aims, numbers = self.aims, self.aims.of_unit[trees.unit]
        emulated = self._like(trees)
        # As a share of the value, so that a tree far larger than its stand's counts no more.
        sizes = np.abs(aims.measured[numbers])
        shrunk = np.minimum(sizes / (np.abs(trees.values) + 1e-300), 1) ** (sizes > 0)
        errors = np.where(
            numbers >= 0, aims.factor[numbers] * (emulated - trees.values) * shrunk, 0
        )
        # Far from its wave a quadratic may give any number, which would outweigh all other trees.
        worst = aims.loss_of_no_tree[trees.unit] ** 0.5 + 1e-300
        return errors / np.maximum(np.linalg.norm(errors, axis=1) / worst, 1)[:, None]

    def _like(self, trees: Trees) -> Floats:
        """What it gives for the values of these trees, at the heights that they reached."""
        responses = self._responses(trees.points)[:, : len(self.aims.unit)]
        values = self._unscaled(responses + trees.height_miss[:, None] * self._per_height)
        return np.take_along_axis(values, self.aims.of_unit[trees.unit], axis=1)

    def _responses(self, points: Floats) -> Floats:
        offsets = self.region.offsets(points)
        found = np.zeros((len(points), len(self.aims.unit) + self.aims.units))
        features: dict[bytes, Floats] = {}
        for axes, columns, level, slopes in self._surfaces:
            if (key := axes.tobytes()) not in features:
                features[key] = quadratic(offsets[:, axes])
            found[:, columns] = features[key] @ slopes + level
        return found

    def _unscaled(self, responses: Floats) -> Floats:
        values = np.exp(responses.clip(-_FURTHEST_LOG, _FURTHEST_LOG))
        kneed, bases = np.flatnonzero(self._knees), np.flatnonzero(self.aims.below >= 0)
        values[:, kneed] = self._knees[kneed] * (values[:, kneed] - 1 / values[:, kneed]) / 2
        values *= self._scales
        values[:, bases] = values[:, self.aims.below[bases]] - values[:, bases]
        return values

    def _learn_values(self, trees: Trees, weights: Floats) -> Iterator[_Surface]:
        """Sizes are learnt as logarithms, and a crown base as the length of the crown."""
        aims = self.aims
        table = np.full((len(trees), len(aims.unit) + 1), np.nan)
        np.put_along_axis(table, aims.of_unit[trees.unit], trees.values, axis=1)
        table = table[:, :-1]
        table = np.where(aims.below >= 0, table[:, aims.below] - table, table)
        self._knees = np.zeros(len(aims.unit))
        for kind in np.unique(aims.kind):
            own = table[:, aims.kind == kind]
            if len(own := own[~np.isnan(own)]) and own.min() <= 0:
                self._knees[aims.kind == kind] = _LINEAR_SHARE * np.abs(own).mean() or 1.0
        with np.errstate(all="ignore"):
            table = np.where(self._knees > 0, np.arcsinh(table / self._knees), np.log(table))
        sites = np.where(trees.unit[:, None] == np.arange(aims.units), trees.site[:, None], np.nan)
        table = np.hstack([table, sites])
        self._per_height = np.zeros(table.shape[1])
        for visits, columns in self._groups():
            rows, places = np.nonzero(~np.isnan(table[:, columns[:, 0]]))
            if len(rows) >= FEWEST_SOUND_TREES:
                axes, asked = aims.axes[trees.unit[rows[0]]], self._conditions[visits]
                conditions = asked[places]
                if aims.has_sites:
                    conditions[:, -1] += trees.height_miss[rows] / _CONDITION_SPREAD
                offsets = self.region.offsets(trees.points[rows])[:, axes]
                responses = table[rows[:, None], columns[places]]
                level, slopes, rise = fit_surfaces(
                    offsets, conditions, places, responses, weights[rows], asked
                )
                self._per_height[columns] = rise * aims.has_sites / _CONDITION_SPREAD
                yield _Surface(
                    axes, columns.ravel(), level.ravel(), slopes.reshape(len(slopes), -1)
                )
            else:  # Nothing is known of these yet, so they steer nothing.
                known = np.append(aims.measured, np.zeros(aims.units))[columns.ravel()]
                none = np.zeros((0, len(known)))
                yield _Surface(np.arange(0), columns.ravel(), np.log(np.abs(known) + 1e-9), none)
        self._per_height = self._per_height[: len(aims.unit)]

    def _groups(self) -> Iterator[tuple[Integers, Integers]]:
        """Kinds that are measured on the same visits: those, and a column of numbers for each."""
        aims, count = self.aims, len(self.aims.unit)
        by_kind: dict[tuple[int, bytes], list[int]] = defaultdict(list)
        units = np.append(aims.unit, np.arange(aims.units * aims.has_sites))
        for column, unit in enumerate(units):
            kind = aims.kind[column] if column < count else -1  # The sites are one more kind.
            by_kind[kind, aims.axes[unit].tobytes()].append(column)
        visit, alike = np.append(aims.visit, self._unit_visits), defaultdict(list)
        for columns in by_kind.values():
            alike[tuple(visit[columns])].append(columns)
        return ((np.array(visits), np.transpose(kinds)) for visits, kinds in alike.items())

    def _learn_scales(self, trees: Trees, weights: Floats) -> None:
        """The mean of varying trees is above what the mean of their logarithms gives."""
        aims, numbers = self.aims, self.aims.of_unit[trees.unit]
        is_size = (numbers >= 0) & (aims.below[numbers] < 0) & (aims.measured[numbers] > 0)
        shares = np.where(is_size, weights[:, None] * aims.factor[numbers], 0.0)
        grown, emulated = (
            np.bincount(aims.kind[numbers].ravel(), (shares * each).ravel(), aims.kind.max() + 1)
            for each in (trees.values, self._like(trees))
        )
        scales = np.divide(grown, emulated, out=np.ones(len(grown)), where=emulated > 0)
        self._scales = scales.clip(1 / _WIDEST_SCALE, _WIDEST_SCALE)[aims.kind]

    def _learn_excesses(self, trees: Trees, weights: Floats) -> None:
        aims = self.aims
        excess = np.minimum(trees.loss, 2 * aims.loss_of_no_tree[trees.unit])
        errors = self.errors(trees[trees.is_sound])
        excess[trees.is_sound] = _ROUGH_SHARE * np.square(errors).sum(axis=1) / aims.trees_averaged
        usual = np.average(excess, weights=weights) + 1e-300
        by_point = _with_squares(self.region.offsets(trees.points))
        by_unit = self._conditions[self._unit_visits]
        # Between Poisson's and the gamma: most excesses are slight, and a few are very large.
        regressor = TweedieRegressor(
            power=1.5, alpha=_EXCESS_PENALTY / weights.sum(), solver="newton-cholesky"
        )
        with warnings.catch_warnings(action="ignore"):  # A rough fit serves.
            found = regressor.fit(
                np.hstack([by_point, by_unit[trees.unit]]), excess / usual + _LEAST_EXCESS, weights
            )
        self._excess_slopes, of_unit = np.split(found.coef_, [by_point.shape[1]])
        self._excess_level = np.log(usual * np.exp(by_unit @ of_unit + found.intercept_).sum())


def _is_hopeless(trees: Trees) -> Flags:
    tried, sound = np.bincount(trees.unit), np.bincount(trees.unit, trees.is_sound)
    return ((tried >= _FEWEST_TRIES) & (sound == 0))[trees.unit]


def _with_squares(offsets: Floats) -> Floats:
    return np.hstack([offsets, CURVATURE_SHARE * offsets**2])

"""The means of sample trees, and how far each may lie from the mean of its whole stand."""

import math
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from statistics import fmean
from typing import NamedTuple

import numpy as np
from scipy import special

from calibrate.loss.likeness import shares_of_a_fact
from calibrate.loss.targets import Target
from calibrate.tree.quantities import NEEDLE_AREA, NEEDLE_MASS, quantity_of, split_position

# A sample's own spread is joined with that of all samples, which counts as so many more trees.
POOLED_TREES = 4
# Stands differ in their spreads, but one of over twice the usual share is a slip or a stand of
# another kind, unless its sample is so small that chance could make it.
_WIDEST_POOLED_FACTOR, _RISK_OF_LEAVING_OUT = 2.0, 0.001
# A mean near zero, such as the DBH of saplings, is not known the better for that.
_SMALLEST_SIZE_SHARE = 0.1


class Sample(NamedTuple):
    mean: float
    trees: int
    spread: float  # the standard deviation between its trees; NaN if unknown


class Mean(NamedTuple):
    """One measurement of the trees of one stand and age."""

    name: str
    value: float
    trees: int
    error: float  # its standard error: pooled, and no less than the floor
    size: float  # what its errors are a share of
    is_assumed: bool  # for want of any spread, or of its sample's size, the error is a guess
    share: float = 1.0  # of a fact, which it has in common with the other whorls
    scan_error: float = 0.0  # the part of its error that all scanned stands have in common

    def standard_miss(self, simulated: float) -> float:
        """A simulated value's miss, in standard errors.

        Spread grows with size, so a sample that chanced to be small would count for more, and
        pull every fit low. The variance is therefore that of a size between the two values,
        for as far as the stand's true mean may lie from the sample's: two standard errors.
        """
        widest = self.widest_ratio
        ratio = min(max(simulated / self.size, 1 / widest), widest)
        return (simulated - self.value) / self.error / ratio**0.5

    @property
    def widest_ratio(self) -> float:
        return 1 + 2 * self.error / self.size if self.size == self.value else 1.0


def sample_of(targets: Sequence[Target], name: str) -> Sample:
    """Join single trees, classes and the means of samples into one sample, each by its weight."""
    members = [(t, values[name]) for t in targets if name in (values := {**t.values, **t.measured})]
    rows = [
        (value, t.weight(name), t.counts.get(name, 1), t.spreads.get(name, math.nan))
        for t, value in members
    ]
    if len(rows) == 1:
        return Sample(rows[0][0], *rows[0][2:])
    # Exact sums, so that the order of a table's rows does not move the last digit.
    total = math.fsum(weight for _, weight, _, _ in rows)
    mean = math.fsum(weight * value for value, weight, _, _ in rows) / total
    squares = math.fsum(
        weight * (value - mean) ** 2 + (weight / count * (count - 1) * sd**2 if count > 1 else 0)
        for value, weight, count, sd in rows
    )
    if any(t.represents_per_ha and name in t.spreads and not t.counts for t, _ in members):
        return Sample(mean, 1, math.sqrt(squares / total))  # Classes of an unknown number of trees
    trees = effective_trees([(weight, count) for _, weight, count, _ in rows])
    if round(trees) < 2:
        return Sample(mean, 1, math.nan)
    return Sample(mean, round(trees), math.sqrt(squares * (trees / total) / (trees - 1)))


def effective_trees(rows: Sequence[tuple[float, int]]) -> float:
    """How many trees of equal weight would give as sure a mean as these weights and counts do."""
    return math.fsum(w for w, _ in rows) ** 2 / math.fsum(w * w / count for w, count in rows)


def means_of(groups: Sequence[Sequence[Target]], *, pools_all: bool = False) -> list[list[Mean]]:
    """The means of each group of trees. Their variances are pooled over the groups.

    A spread far beyond the others is left out of the pool, unless it `pools_all`.
    """
    samples = [_samples(group) for group in groups]
    sizes = _sizes(samples)
    shown: dict[str, list[tuple[float, int]]] = defaultdict(list)
    for own, size in zip(samples, sizes, strict=True):
        for name, sample in own.items():
            if not math.isnan(sample.spread):
                share = sample.spread / size[name]
                shown[_kind(name)].append((share**2, max(sample.trees - 1, 1)))
    pooled = {
        kind: math.sqrt(fmean([s for s, _ in rows], [weight for _, weight in rows]))
        for kind, every in shown.items()
        for rows in [every if pools_all else _alike(every)]
    }
    shares = shares_of_a_fact(groups, [[*own] for own in samples])
    of_scans = [scan_errors_of(group) for group in groups]
    scanned = Counter(name for errors in of_scans for name in errors)
    return [
        [
            _widened(mean._replace(share=facts[name]), errors.get(name, 0.0), scanned[name])
            for name, sample in own.items()
            for mean in [_mean(name, sample, size[name], pooled.get(_kind(name)))]
        ]
        for own, size, facts, errors in zip(samples, sizes, shares, of_scans, strict=True)
    ]


def _widened(mean: Mean, scan_share: float, stands: int) -> Mean:
    """So many stands share the scanner's error, so each counts for less (Kish 1965)."""
    shared = scan_share * mean.size
    error = math.hypot(mean.error, shared)
    share = mean.share / (1 + (stands - 1) * (shared / error) ** 2)
    return mean._replace(error=error, share=share, scan_error=shared)


def scan_errors_of(trees: Sequence[Target]) -> dict[str, float]:
    """A scanner errs alike on all trees, so their mean is no better than one."""
    names = dict.fromkeys(name for tree in trees for name in tree.scan_errors)
    return {
        name: fmean(tree.scan_errors.get(name, 0.0) for tree in trees if name in tree.values)
        for name in names
    }


def _alike(variances: Sequence[tuple[float, int]]) -> list[tuple[float, int]]:
    """Those variances, with their degrees of freedom, that are not far above the middle one."""
    values, freedom = np.transpose(variances)
    # A small sample's variance is more often below the true one than above it.
    centred = np.sort(values * freedom / special.chdtri(freedom, 0.5))[:-1]
    if not (centred > 0).any():
        return list(variances)
    by_chance = special.fdtri(freedom, freedom.sum() - freedom, 1 - _RISK_OF_LEAVING_OUT)
    limits = np.median(centred[centred > 0]) * np.maximum(by_chance, _WIDEST_POOLED_FACTOR**2)
    return [each for each, limit in zip(variances, limits, strict=True) if each[0] <= limit]


def _samples(group: Sequence[Target]) -> dict[str, Sample]:
    by_name: dict[str, list[Target]] = defaultdict(list)
    for target in group:
        for name in target.measured:
            by_name[name].append(target)
    if NEEDLE_MASS in by_name:
        by_name.pop(NEEDLE_AREA, None)
    return {name: sample_of(targets, name) for name, targets in by_name.items()}


def _sizes(samples: Sequence[Mapping[str, Sample]]) -> list[dict[str, float]]:
    """A mean's size is itself, but a crown base, which may be on the ground, goes by height."""
    by_kind = defaultdict(list)
    for own in samples:
        for name, sample in own.items():
            by_kind[_kind(name)].append(abs(sample.mean))
    least = {
        kind: _SMALLEST_SIZE_SHARE * float(np.median(means) or np.max(means)) or 1.0
        for kind, means in by_kind.items()
    }
    return [
        {
            name: own["height_m"].mean
            if name == "crown_base_m" and "height_m" in own
            else max(abs(sample.mean), least[_kind(name)])
            for name, sample in own.items()
        }
        for own in samples
    ]


def _mean(name: str, sample: Sample, size: float, pooled_share: float | None) -> Mean:
    usual_share = quantity_of(name).usual_spread
    variance = ((usual_share if pooled_share is None else pooled_share) * size) ** 2
    if not math.isnan(sample.spread):
        own = max(sample.trees - 1, 1)
        variance = (own * sample.spread**2 + POOLED_TREES * variance) / (own + POOLED_TREES)
    error = max(math.sqrt(variance / sample.trees), quantity_of(name).least_error * size)
    lacks_count = sample.trees == 1 and not math.isnan(sample.spread)
    return Mean(name, sample.mean, sample.trees, error, size, pooled_share is None or lacks_count)


def _kind(name: str) -> str:
    return split_position(name)[0]

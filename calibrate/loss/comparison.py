"""A simulated tree's observations against their targets (Sievänen et al. 2018, Eq. 12)."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import Any, NamedTuple

import numpy as np

from calibrate.arrays import Flags, Floats, Integers
from calibrate.errors import NotGiven
from calibrate.loss import terms
from calibrate.loss.density import NO_NEEDLES, Density
from calibrate.loss.means import Mean
from calibrate.loss.targets import Target
from calibrate.tree.measurements import has_needles, length_share
from calibrate.tree.quantities import BRANCH_RADIUS, quantity_of, split_position
from calibrate.tree.table import Tree

_DENSITY = "needle_density"
# Quantities of one term that are measured in two ways, to suit what the target can show.
_SHARES = ("length_share", "longest_path_share")
_TERM_OF_SHAPE = dict.fromkeys(_SHARES, "BD") | {_DENSITY: "LAD"}
_RADII = ("crown_radius_m", BRANCH_RADIUS)
_MISS_OF_TERM = {
    "LH": terms.height_miss,
    "LA": terms.needle_area_miss,
    "CW": terms.crown_radius_miss,
}


class Aim(NamedTuple):
    """One simulated value, and the part of the loss that depends on it alone.

    That part is `(factor * (value - measured))^2 / ratio + scatter`. The ratio is that of the
    value to `measured`, kept within `widest_ratio` of 1. It stands for so many `residuals`.
    A crown's shape has no one value, so each of its misses is a value whose aim is 0.
    """

    name: str
    owner: int
    measured: float
    factor: float
    residuals: float = 1
    scatter: float = 0.0
    widest_ratio: float = 1.0
    is_shape: bool = False


@dataclass(frozen=True)
class _Measured:
    name: str
    values: Any
    rows: slice


class Comparison:
    """The targets of one visit, as a vector of residuals whose squares sum to the terms.

    `names`, `term` and `owner` give each residual's quantity, its term and the number of its
    target. `scales` holds the size of each quantity that is a term of its own.
    """

    def __init__(
        self, targets: Mapping[int, Target], density: Density, scales: Mapping[str, float]
    ) -> None:
        self._density = density
        found: dict[str, list[tuple[int, Any]]] = defaultdict(list)
        for number, target in targets.items():
            for name, value in target.values.items():
                if name != "height_m" or target.age is not None:
                    found[name].append((number, value))
            if target.tree is not None:
                shares = length_share(target.tree, by_longest_path=target.by_longest_path)
                found[_SHARES[target.by_longest_path]].append((number, shares))
                if has_needles(target.tree):
                    found[_DENSITY].append((number, density.of(target.tree)))

        self.quantities = [name for name in found if name not in (*_SHARES, _DENSITY)]
        self.needs_tree = len(self.quantities) < len(found)
        self.names: list[str] = []
        self.term: list[str] = []
        self._measured: list[_Measured] = []
        owners, factors = [], []
        for name, entries in found.items():
            numbers, measured = zip(*entries, strict=True)
            width = len(measured[0]) if name in _SHARES else 1
            rows = slice(len(self.term), len(self.term) + width * len(entries))
            stacked = measured if name == _DENSITY else np.array(measured)
            self._measured.append(_Measured(name, stacked, rows))
            term = term_of(name)
            self.names += [name] * (width * len(entries))
            self.term += [term] * (width * len(entries))
            owners += np.repeat(numbers, width).tolist()
            # Trees of one age are averaged over, whichever way they are measured.
            ways = next((pair for pair in (_SHARES, _RADII) if name in pair), (name,))
            trees = sum(len(found.get(way, ())) for way in ways)
            factors += [1 / (trees**0.5 * scales.get(term, 1.0))] * (width * len(entries))
        self.owner: Integers = np.array(owners, dtype=np.int64)
        self._factors, self.shares = np.array(factors), np.ones(len(owners))
        nothing = [self._misses(each, 0.0, None) for each in self._measured]
        self.of_no_tree = np.concatenate([[], *nothing]) * self._factors

    def residuals(
        self, values: Mapping[str, float], tree: Tree | None, unweighted: Collection[str] = ()
    ) -> Floats:
        """Simulated minus measured. What an `unweighted` term lacks leaves its residuals zero."""
        residuals = np.zeros(len(self.term))
        for each in self._measured:
            if not (lack := _lack(each.name, values, tree)):
                residuals[each.rows] = self._misses(each, values.get(each.name, 0.0), tree)
            elif self.term[each.rows.start] not in unweighted:
                raise NotGiven(lack)
        return residuals * self._factors

    def aims(self, is_counted: Flags) -> Iterator[Aim]:
        """Trees of one age are as far off as their mean is, plus their scatter round it."""
        for each in self._measured:
            factors = self._factors[each.rows] * is_counted[each.rows]
            owners = self.owner[each.rows].tolist()
            if each.name in self.quantities:
                counted, factor = each.values[factors > 0], math.sqrt(math.fsum(factors**2))
                mean = fmean(counted) if len(counted) else 0.0
                scatter = math.fsum((factors * (each.values - mean)) ** 2)
                yield Aim(each.name, owners[0], mean, factor, len(counted), scatter)
            else:
                for owner, factor in zip(owners, factors.tolist(), strict=True):
                    yield Aim(each.name, owner, 0.0, factor, is_shape=True)

    def aimed(self, values: Mapping[str, float], tree: Tree | None) -> Iterator[float]:
        """The simulated value of each of `aims`; NaN where there is none."""
        for each in self._measured:
            if each.name in self.quantities:
                yield values.get(each.name, math.nan)
            elif _lack(each.name, values, tree):
                yield from [math.nan] * len(self.owner[each.rows])
            else:
                yield from self._misses(each, 0.0, tree).tolist()

    def _misses(self, measured: _Measured, value: float, tree: Tree | None) -> Floats:
        if measured.name == _DENSITY:
            needles = self._density.of(tree) if tree else NO_NEEDLES
            return terms.needle_density_miss(needles, measured.values, self._density)
        if measured.name in _SHARES:
            by_path = measured.name == _SHARES[True]
            shares = length_share(tree, by_longest_path=by_path) if tree else 0.0
            return terms.branching_miss(shares, measured.values).ravel()
        miss = _MISS_OF_TERM.get(self.term[measured.rows.start], terms.other_miss)
        return miss(value, measured.values)


def _lack(name: str, values: Mapping[str, float], tree: Tree | None) -> str:
    if name in values:
        return f"the model gives no {name}" if math.isnan(values[name]) else ""
    if tree is None:
        return "the target is a 3D tree, but the model gives none"
    is_unknown = name == _DENSITY and np.isnan(tree.needle_area_m2).all()
    return "the model's tree has no known needle area" if is_unknown else ""


class MeanComparison:
    """As `Comparison`, for the `errors` weights: each mean's miss over its standard error.

    The squares are averaged over the `count` facts of the study, so that they add up to about 1
    for a model that is right. A mean is one fact, or its `shares` of one.
    """

    def __init__(self, means: Sequence[Mean], owner: int, count: float) -> None:
        self._means = means
        self.shares = np.array([mean.share for mean in means])
        self._roots = np.array([(count / mean.share) ** 0.5 for mean in means])
        self.names = self.quantities = [mean.name for mean in means]
        self.term, self.needs_tree = [term_of(name) for name in self.names], False
        self.owner: Integers = np.full(len(means), owner)
        # No tree at all is as far off as its size, even where the crown base is on the ground.
        self.of_no_tree = np.array([-mean.size / mean.error for mean in means]) / self._roots

    def residuals(
        self, values: Mapping[str, float], tree: Tree | None, unweighted: Collection[str] = ()
    ) -> Floats:
        misses = [
            0.0 if term in unweighted else m.standard_miss(values[m.name])
            for m, term in zip(self._means, self.term, strict=True)
        ]
        return np.array(misses) / self._roots

    def aims(self, is_counted: Flags) -> Iterator[Aim]:
        factors = (is_counted / [mean.error for mean in self._means] / self._roots).tolist()
        for mean, owner, factor in zip(self._means, self.owner.tolist(), factors, strict=True):
            yield Aim(mean.name, owner, mean.value, factor, mean.share, 0.0, mean.widest_ratio)

    def aimed(self, values: Mapping[str, float], tree: Tree | None) -> Iterator[float]:
        return (values.get(name, math.nan) for name in self.names)


def term_of(name: str) -> str:
    return _TERM_OF_SHAPE.get(name) or quantity_of(name).term or split_position(name)[0]


def observable_scales(targets: Sequence[Target]) -> dict[str, float]:
    """The root mean square of each quantity that is its own term, so that units do not matter."""
    values = defaultdict(list)
    for target in targets:
        for name, value in target.values.items():
            if not quantity_of(name).term:
                values[term_of(name)].append(value**2)
    return {term: math.sqrt(fmean(each)) or 1.0 for term, each in values.items()}

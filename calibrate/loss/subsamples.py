"""Stand means of what was measured on only some trees, where those are unlike the rest.

Foresters take every DBH but few heights, and read the other heights from a curve. Here that curve
is a power of DBH. Its level is the stand's own, and its exponent is shared by all stands.
"""

import math
from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from statistics import NormalDist, fmean
from typing import NamedTuple, TypeVar

from calibrate.loss.means import Sample, effective_trees
from calibrate.loss.targets import Target
from calibrate.tree.quantities import quantity_of

Key = TypeVar("Key", bound=Hashable)

_DBH = "dbh_cm"
_NOTABLE_SHARE = 0.05  # of the mean DBH; nearer than this, the plain mean is as good
_RISK_OF_ANY, _RISK_OF_ALL = 0.03, 0.01  # of taking trees that were drawn at random for chosen ones
_EXPONENT_DOUBT_SHARE = 0.4  # how far a stand's exponent may be from the usual one
_UNEXPLAINED_SHARE = 0.5  # of the usual spread between trees, until a table shows its own
_CURVATURE_SHARE = 0.15  # Real curves bend, so this much of a correction stays in doubt.


class _Tree(NamedTuple):
    dbh_cm: float
    value: float | None
    weight: float
    trees: int
    is_uncounted_class: bool


class _Curve(NamedTuple):
    exponent: float
    exponent_variance: float
    scatter: float  # the variance of a tree's logarithm about it


def estimated_samples(groups: Mapping[Key, Sequence[Target]]) -> dict[Key, dict[str, Sample]]:
    """For the groups of trees whose plain mean of a measurement would mislead, a better one."""
    partial: dict[str, dict[Key, list[_Tree]]] = defaultdict(dict)
    for key, members in groups.items():
        rows = [(t, {**t.values, **t.measured}) for t in members if t.values.get(_DBH, 0) > 0]
        for name in {name for _, values in rows for name in values}:
            if quantity_of(name).dbh_exponent and any(name not in values for _, values in rows):
                partial[name][key] = [
                    _Tree(
                        values[_DBH],
                        values.get(name),
                        t.weight(_DBH),
                        t.counts.get(_DBH, 1),
                        _DBH in t.spreads and not t.counts,
                    )
                    for t, values in rows
                ]
    found: dict[Key, dict[str, Sample]] = defaultdict(dict)
    for name, stands in sorted(partial.items()):
        if unlike := _unlike_the_rest(stands):
            curve = _fit_curve(name, [*stands.values()])
            for key in unlike:
                found[key][name] = _estimate(stands[key], curve)
    return dict(found)


def _measured(trees: Sequence[_Tree]) -> list[_Tree]:
    return [tree for tree in trees if tree.value is not None]


def _are_classes(trees: Sequence[_Tree]) -> bool:
    return all(tree.is_uncounted_class for tree in trees)


def _mean_power(trees: Sequence[_Tree], exponent: float) -> float:
    return fmean([tree.dbh_cm**exponent for tree in trees], [tree.weight for tree in trees])


def _unlike_the_rest(stands: Mapping[Key, Sequence[_Tree]]) -> list[Key]:
    """A bias shows in one stand, or in all together when they were sampled in one way."""
    scores, notable = {}, []
    for key, trees in stands.items():
        mean_cm, chosen = _mean_power(trees, 1), _measured(trees)
        gap_cm = _mean_power(chosen, 1) - mean_cm
        variance = max(_mean_power(trees, 2) - mean_cm**2, 1e-12)
        few, all_ = (sum(tree.trees for tree in own) for own in (chosen, trees))
        scores[key] = gap_cm / math.sqrt(variance / few * (all_ - few) / (all_ - 1))
        if abs(gap_cm) > _NOTABLE_SHARE * mean_cm:
            notable.append(key)
    limit = NormalDist().inv_cdf
    if abs(math.fsum(scores.values())) / len(scores) ** 0.5 > limit(1 - _RISK_OF_ALL / 2):
        return notable
    beyond_chance = limit(1 - _RISK_OF_ANY / 2 / len(scores))
    # A whole class is never left out by chance.
    return [k for k in notable if abs(scores[k]) > beyond_chance or _are_classes(stands[k])]


def _fit_curve(name: str, stands: Sequence[Sequence[_Tree]]) -> _Curve:
    """A regression of logarithms within stands, drawn to the usual exponent where it is unsure."""
    points, freedom = [], -1
    for trees in stands:
        if logs := [(math.log(t.dbh_cm), math.log(t.value)) for t in trees if t.value]:
            middle_x, middle_y = map(fmean, zip(*logs, strict=True))
            points += [(x - middle_x, y - middle_y) for x, y in logs]
            freedom += len(logs) - 1
    xx = math.fsum(x * x for x, _ in points)
    xy = math.fsum(x * y for x, y in points)
    unexplained = math.fsum(y * y for _, y in points) - (xy**2 / xx if xx else 0)
    quantity = quantity_of(name)
    usual = quantity.dbh_exponent or 1.0
    scatter = (unexplained + (_UNEXPLAINED_SHARE * quantity.usual_spread) ** 2) / max(
        freedom + 1, 1
    )
    doubt = (_EXPONENT_DOUBT_SHARE * max(usual, 0.5)) ** 2
    variance = 1 / (xx / scatter + 1 / doubt)
    return _Curve(variance * (xy / scatter + usual / doubt), variance, scatter)


def _estimate(trees: Sequence[_Tree], curve: _Curve) -> Sample:
    """The mean of all trees, as a sample of as many trees as would give it so closely."""
    chosen, exponent = _measured(trees), curve.exponent
    plain = fmean([tree.value or 0.0 for tree in chosen], [tree.weight for tree in chosen])
    level = _mean_power(trees, exponent)
    ratio = level / _mean_power(chosen, exponent)
    few, all_ = (effective_trees([(t.weight, t.trees) for t in own]) for own in (chosen, trees))
    by_size = max(_mean_power(trees, 2 * exponent) / level**2 - 1, 0)
    reach = math.log(_mean_power(chosen, 1) / _mean_power(trees, 1))
    # As shares of the mean: the variance between trees, and that of the estimate.
    between = by_size + curve.scatter
    variance = by_size / all_ + curve.scatter / few + reach**2 * curve.exponent_variance
    variance += (_CURVATURE_SHARE * math.log(ratio)) ** 2
    if _are_classes(trees):
        return Sample(plain * ratio, 1, plain * ratio * math.sqrt(between))
    count = max(round(between / variance), 2)
    return Sample(plain * ratio, count, plain * ratio * math.sqrt(variance * count))

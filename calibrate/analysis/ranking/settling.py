"""Which new measurement would best tell apart the rules that remain, and on how many trees."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from calibrate.arrays import Floats
from calibrate.loss.weights import STRUCTURE
from calibrate.tree.quantities import HEIGHT, WHORL, in_tables, quantity_of
from calibrate.words import listed

_PARTS_OF_CROWN = ((1, 2), (3, 4, 5), (6, 7, 8))  # whorls from the top
_CLEAR_ERRORS = 3.0  # A gap of so many standard errors shows even in a few stands.
_LIKENESS = 0.5  # the usual correlation between one tree's whorls
_FEWEST_TREES, _MOST_TREES = 10, 100


class Measurement(NamedTuple):
    quantity: str
    whorls: Sequence[int] = ()

    @property
    def names(self) -> list[str]:
        return [f"{self.quantity}[{whorl}]" for whorl in self.whorls] or [self.quantity]


class Advice(NamedTuple):
    """`gap` is the nearest rival's, as a share. Without `trees`, no number is sure to do."""

    rules: Sequence[str]
    quantity: str
    whorls: Sequence[int]
    gap: float
    trees: int | None

    def sentence(self, has_structure: bool) -> str:
        what = quantity_of(self.quantity).words
        how = f"Give it as the column {self.quantity}"
        if self.whorls:
            what += f" in whorls {self.whorls[0]} to {self.whorls[-1]} from the top"
            how += f" beside a column {WHORL}"
            if not has_structure:
                how += (
                    f', and set weights = ["{STRUCTURE}"]. A rule can bend to any one measurement, '
                    "so also take the other sizes of those whorls, and of two branches in each"
                )
        found = f"The fits of {listed(self.rules)} differ most in the {what}, by {self.gap:.0%}."
        if self.trees is None:
            return f"{found} Measuring that would help most, though it may not settle it. {how}."
        return f"{found} About {self.trees} trees, spread over the stands, might settle it. {how}."


def measurements(youngest_age: int) -> Iterator[Measurement]:
    """Those that a table can hold. The height is spent on the site."""
    for quantity in in_tables():
        if quantity.counted_by == WHORL:
            parts = (part for part in _PARTS_OF_CROWN if part[-1] < youngest_age)
            yield from (Measurement(quantity.name, part) for part in parts)
        elif not quantity.has_positions and quantity.name != HEIGHT:
            yield Measurement(quantity.name)


def best_advice(asked: Sequence[Measurement], drawn: Mapping[str, Floats]) -> Advice | None:
    """`drawn` has each combination's values [draw, measurement], the leading combination first.

    The spread of a combination's draws is how far it could bend towards a new measurement.
    """
    first, *rivals = drawn.values()
    size = (abs(first.mean(axis=0)) + abs(np.mean([r.mean(axis=0) for r in rivals], axis=0))) / 2
    with np.errstate(all="ignore"):
        gaps = np.array([abs(r.mean(axis=0) - first.mean(axis=0)) for r in rivals]) / size
        bending = np.array([r.var(axis=0, ddof=1) + first.var(axis=0, ddof=1) for r in rivals])
        bending = bending / size**2 + [quantity_of(m.quantity).least_error ** 2 / 4 for m in asked]
    per_tree = np.array([_variance_between_trees(each) for each in asked])
    clearness = np.nan_to_num(gaps / np.sqrt(bending + per_tree / _MOST_TREES)).min(axis=0)
    if not clearness.max() > 0:
        return None
    with np.errstate(all="ignore"):
        room = (np.square(gaps / _CLEAR_ERRORS) - bending).min(axis=0)
        trees = np.where(clearness >= _CLEAR_ERRORS, per_tree / room, np.inf)
    best = int(trees.argmin() if np.isfinite(trees).any() else clearness.argmax())
    count = max(5 * math.ceil(trees[best] / 5), _FEWEST_TREES) if trees[best] < np.inf else None
    return Advice([*drawn], *asked[best], float(gaps[:, best].min()), count)


def _variance_between_trees(measurement: Measurement) -> float:
    count = len(measurement.names)
    spread = quantity_of(measurement.quantity).usual_spread
    return spread**2 * (1 + (count - 1) * _LIKENESS) / count

"""A stage of a simulated tree against the targets of its age (Sievänen et al. 2018, Eq. 12)."""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from calibrate.arrays import Floats, Integers
from calibrate.errors import InputError, raise_outside_cause
from calibrate.loss import terms
from calibrate.loss.density import NO_NEEDLES, Density
from calibrate.loss.means import Mean
from calibrate.loss.targets import Target
from calibrate.models.protocol import Stage
from calibrate.tree.measurements import has_needles, length_share
from calibrate.tree.quantities import (
    BRANCH_RADIUS,
    NEEDLE_AREA,
    NEEDLE_MASS,
    QUANTITIES,
    SPECIFIC_NEEDLE_AREA_M2_PER_KG,
    measured_on,
    quantity_of,
    split_position,
)
from calibrate.tree.table import Tree

_DENSITY = "needle_density"
# Quantities of one term that are measured in two ways, to suit what the target can show.
_SHARES = ("length_share", "longest_path_share")
_RADII = ("crown_radius_m", BRANCH_RADIUS)
_MISS_OF_TERM = {
    "LH": terms.height_miss,
    "LA": terms.needle_area_miss,
    "CW": terms.crown_radius_miss,
}


class NotGiven(InputError):
    """The model does not give something that a target has."""


class Observer:
    """Measures a stage. Its tree is built once, and only if the model cannot answer itself."""

    def __init__(
        self, stage: Stage, specific_needle_area: float = SPECIFIC_NEEDLE_AREA_M2_PER_KG
    ) -> None:
        self._stage, self._specific_needle_area = stage, specific_needle_area
        self._known: dict[str, float] = {}

    @cached_property
    def tree(self) -> Tree:
        if self._stage.tree is None:
            raise NotGiven("the target is a 3D tree, but the model gives none")
        return self._stage.tree()

    def value(self, name: str) -> float:
        if name not in self._known:
            self._known[name] = self._measure(name)
        return self._known[name]

    def finite_value(self, name: str) -> float:
        if not abs(value := self.value(name)) < 1e100:
            raise FloatingPointError(f"the model gave {name} = {value}")
        return value

    def value_if_given(self, name: str) -> float:
        """NaN where there is none: a model owes a value only where the loss needs it."""
        try:
            return float(self.finite_value(name))
        except Exception as error:
            raise_outside_cause(error)
            return np.nan

    def _measure(self, name: str) -> float:
        value = self._stage.observe(name)
        if value is not None:
            return value
        if name == NEEDLE_MASS:
            mass_kg = measured_on(self.tree, name) if self._stage.tree else None
            return mass_kg or self.value(NEEDLE_AREA) / self._specific_needle_area
        if self._stage.tree is None or name not in QUANTITIES:
            raise NotGiven(f"the model gives no {name} at age {self._stage.age}")
        value = measured_on(self.tree, name)
        if value is None and name == "needle_area_m2":
            raise NotGiven("the model's tree has no known needle area")
        if value is None:  # Too short to have a DBH, or without a crown below its top.
            return self.value("height_m") if name == "crown_base_m" else 0.0
        return value


@dataclass(frozen=True)
class _Quantity:
    name: str
    measured: Any
    rows: slice


class Comparison:
    """The targets that meet one stage, as a vector of residuals whose squares sum to the terms.

    `term` and `owner` give each residual's term and the number of its target. `scales` holds the
    size of each of the model's own observables.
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

        self.term: list[str] = []
        self._quantities: list[_Quantity] = []
        owners, factors = [], []
        for name, entries in found.items():
            numbers, measured = zip(*entries, strict=True)
            width = len(measured[0]) if name in _SHARES else 1
            rows = slice(len(self.term), len(self.term) + width * len(entries))
            stacked = measured if name == _DENSITY else np.array(measured)
            self._quantities.append(_Quantity(name, stacked, rows))
            term = term_of(name)
            self.term += [term] * (width * len(entries))
            owners += np.repeat(numbers, width).tolist()
            # Trees of one age are averaged over, whichever way they are measured.
            ways = next((pair for pair in (_SHARES, _RADII) if name in pair), (name,))
            trees = sum(len(found.get(way, ())) for way in ways)
            factors += [1 / (trees**0.5 * scales.get(term, 1.0))] * (width * len(entries))
        self.owner: Integers = np.array(owners, dtype=np.int64)
        self._factors = np.array(factors)
        self.of_no_tree = self.residuals(None)

    def residuals(self, observer: Observer | None, unweighted: Collection[str] = ()) -> Floats:
        """Simulated minus measured. Without an observer, every simulated value is zero.

        A model need not give what only the `unweighted` terms would use; those stay zero.
        """
        residuals = np.zeros(len(self.term))
        for quantity in self._quantities:
            try:
                residuals[quantity.rows] = self._differences(quantity, observer)
            except (NotGiven, FloatingPointError):
                if self.term[quantity.rows.start] not in unweighted:
                    raise
        return residuals * self._factors

    def _differences(self, quantity: _Quantity, observer: Observer | None) -> Any:
        if quantity.name == _DENSITY:
            if observer and np.isnan(observer.tree.needle_area_m2).all():
                raise NotGiven("the model's tree has no known needle area")
            needles = self._density.of(observer.tree) if observer else NO_NEEDLES
            return terms.needle_density_miss(needles, quantity.measured, self._density)
        if quantity.name in _SHARES:
            by_path = quantity.name == _SHARES[True]
            shares = length_share(observer.tree, by_longest_path=by_path) if observer else 0.0
            return terms.branching_miss(shares, quantity.measured).ravel()
        miss = _MISS_OF_TERM.get(self.term[quantity.rows.start], terms.other_miss)
        return miss(observer.finite_value(quantity.name) if observer else 0.0, quantity.measured)


class MeanComparison:
    """As `Comparison`, for the `errors` weights: each mean's miss over its standard error.

    The squares are averaged over the `count` means of the study, so that they add up to about 1
    for a model that is right.
    """

    def __init__(self, means: Sequence[Mean], owner: int, count: int) -> None:
        self._means, self._count = means, count
        self.term = ["LA" if mean.name == NEEDLE_MASS else term_of(mean.name) for mean in means]
        self.owner: Integers = np.full(len(means), owner)
        # No tree at all is as far off as its size, even where the crown base is on the ground.
        self.of_no_tree = np.array([-mean.size / mean.error for mean in means]) / count**0.5

    def residuals(self, observer: Observer, unweighted: Collection[str] = ()) -> Floats:
        misses = [
            0.0 if term in unweighted else m.standard_miss(observer.finite_value(m.name))
            for m, term in zip(self._means, self.term, strict=True)
        ]
        return np.array(misses) / self._count**0.5


def term_of(name: str) -> str:
    shapes = dict.fromkeys(_SHARES, "BD") | {_DENSITY: "LAD"}
    return shapes.get(name) or quantity_of(name).term or split_position(name)[0]


def observable_scales(targets: Sequence[Target]) -> dict[str, float]:
    """The root mean square of each of a model's own observables, so that units do not matter."""
    values = defaultdict(list)
    for target in targets:
        for name, value in target.values.items():
            if not quantity_of(name).term:
                values[term_of(name)].append(value)
    return {term: float(np.sqrt(np.mean(np.square(each)))) or 1.0 for term, each in values.items()}

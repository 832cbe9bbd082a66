"""Measuring a stage of a growing tree."""

import math
from functools import cached_property
from typing import Any

from calibrate.errors import NotGiven, raise_outside_cause
from calibrate.models.protocol import Stage
from calibrate.tree.measurements import along_longest_paths
from calibrate.tree.quantities import (
    CROWN_BASE,
    HEIGHT,
    NEEDLE_AREA,
    NEEDLE_MASS,
    QUANTITIES,
    measured_on,
    quantity_of,
    split_position,
)
from calibrate.tree.segments import Segments
from calibrate.tree.species import SCOTS_PINE
from calibrate.tree.table import Tree

_LARGEST = 1e100  # Its square is still a number.


def mean_over_mean_tree(exponent: float, dbh_spread: float) -> float:
    """The mean of a power of DBH over that power of the mean DBH, for lognormal diameters."""
    return float((1 + dbh_spread**2) ** (exponent * (exponent - 1) / 2))


class MeasuredStage:
    """The stage's tree is built once, and only if the model cannot answer by itself."""

    def __init__(
        self,
        stage: Stage,
        specific_needle_area: float = SCOTS_PINE.specific_needle_area,
        dbh_spread: float = 0.0,
        dbh_ratio: float = 1.0,
        as_scanned: bool = False,
    ) -> None:
        self._stage, self._specific_needle_area = stage, specific_needle_area
        self._dbh_spread, self._dbh_ratio, self._as_scanned = dbh_spread, dbh_ratio, as_scanned
        self._known: dict[str, float] = {}
        self._on_tree: dict[str, Any] = {}

    @cached_property
    def tree(self) -> Tree | None:
        return self._stage.tree() if self._stage.tree else None

    @cached_property
    def _of_structure(self) -> Segments:
        assert self.tree is not None
        return along_longest_paths(self.tree) if self._as_scanned else self.tree

    def value(self, name: str) -> float:
        """The mean of its stand's trees. Heights and crowns vary too little with DBH to matter."""
        exponent = 1.0 if name == "dbh_cm" else quantity_of(name).dbh_exponent or 0.0
        if exponent < 1:
            return self._own(name)
        factor = self._dbh_ratio**exponent * mean_over_mean_tree(exponent, self._dbh_spread)
        return self._own(name) * factor

    def _own(self, name: str) -> float:
        if name not in self._known:
            self._known[name] = self._measure(name)
        if not abs(value := self._known[name]) < _LARGEST:
            raise FloatingPointError(f"the model gave {name} = {value}")
        return value

    def value_if_given(self, name: str) -> float:
        """NaN where there is none, since a model owes a value only where it is required."""
        try:
            return float(self.value(name))
        except Exception as error:
            raise_outside_cause(error)
            return math.nan

    def _measure(self, name: str) -> float:
        if (value := self._stage.observe(name)) is not None:
            return value
        plain, position = split_position(name)
        is_on_tree = plain in QUANTITIES and QUANTITIES[plain].has_positions == bool(position)
        if plain not in self._on_tree and is_on_tree and self.tree is not None:
            self._on_tree[plain] = measured_on(self._of_structure if position else self.tree, plain)
        value = self._on_tree.get(plain)
        if name == NEEDLE_MASS:
            return value or self._own(NEEDLE_AREA) / self._specific_needle_area
        if not is_on_tree or self.tree is None:
            raise NotGiven(f"the model gives no {name} at age {self._stage.age}")
        if position and value is not None:
            value = value.get(position)
        if value is None and name == NEEDLE_AREA:
            raise NotGiven("the model's tree has no known needle area")
        if value is None:  # Too short to have a DBH, or without a crown below its top.
            return self._own(HEIGHT) if name == CROWN_BASE else 0.0
        return value

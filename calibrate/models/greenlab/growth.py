"""The yearly cycle: shoots, production, allocation and rings (Letort et al. 2008)."""

import math

import numpy as np

from calibrate.arrays import Floats
from calibrate.formats.parameter_sets import ParameterSet
from calibrate.kernels.compiling import kernel
from calibrate.models.greenlab import shoots
from calibrate.models.greenlab.structure import (
    AGES,
    AXIS,
    METAMER,
    TRUNK,
    Records,
    sum_leaves,
    sum_wood,
)
from calibrate.models.greenlab.trunk import trunk_units
from calibrate.models.protocol import GrowthEnded

METAMER_LIMIT = 2_000_000
HEIGHT_LIMIT_M = 100.0
MASS_LIMIT_KG = 1e6
_STARVED_G = 1e-6
_YOUNG_AGE, _OLD_AGE = 21, 46  # of the two trees whose leaves were weighed


class Beech:
    """A growing tree. Masses are fresh, in grams, and lengths in centimetres."""

    def __init__(self, parameters: ParameterSet, years: int) -> None:
        self.values = values = parameters.values
        self._rule = shoots.BRANCHING_RULES.index(parameters.rules)
        self._trunk_units = trunk_units(parameters)
        self._zones = shoots.zone_table(values)
        self._shoots = shoots.shoot_table(values)
        self._ring_weights = np.array([1.0, *(values[f"ring_weight_{age}"] for age in (2, 3, 4))])
        self._rows = np.empty(4096, METAMER)
        self.metamers = self._rows[:0]
        self.axes = np.zeros(AGES * (years + 1), AXIS)
        self.axes["copies"][TRUNK] = 1
        self.trunk_rows: list[range] = []  # of each growth unit's metamers
        self.cycle = self.segments = 0
        self.ratio_g = values["seed_mass"]  # production over demand, Q/D
        self.production_g = self.ring_g = self.reserve_g = 0.0
        self.wood_g = self.leaf_g = self.leaf_area_cm2 = self.height_cm = 0.0

    def grow_cycle(self) -> None:
        self.cycle += 1
        self._flush_buds()
        self._produce()
        self._allocate()
        self._thicken()
        self._check_outcome()

    def _flush_buds(self) -> None:
        """Build the shoots from last year's production, which also decides their laterals."""
        trunk_laterals = np.array(next(self._trunk_units), np.int64)
        unit_rows = shoots.size_zones(self._zones, self.ratio_g, self._rule)
        borne = np.zeros((AGES * self.cycle, len(self._zones)), np.int64)
        shoots.place_laterals(self.axes, self._zones, self.cycle, self.ratio_g, self._rule, borne)
        old = len(self.metamers)
        needed = old + len(trunk_laterals) + unit_rows * self.cycle
        if needed > len(self._rows):
            self._rows = np.empty(2 * needed, METAMER)
            self._rows[:old].view(np.uint8)[:] = self.metamers.view(np.uint8)
        added = shoots.add_units(
            self._rows[old:],
            self.axes,
            self._zones,
            self._shoots,
            trunk_laterals,
            borne,
            self.cycle,
            self.ratio_g,
        )
        self.metamers = self._rows[: old + added]
        self.trunk_rows.append(range(old, old + len(trunk_laterals)))
        self.segments += int(self.axes["copies"][self.metamers["axis"][old:]].sum())

    def _produce(self) -> None:
        """Eq. 11: Beer-Lambert interception over a crown projection that follows leaf area."""
        values = self.values
        sum_leaves(self.metamers, self.axes, self.cycle)
        self.leaf_g = float(self.axes["leaf_g"][TRUNK])
        ageing = min(max((self.cycle - _YOUNG_AGE) / (_OLD_AGE - _YOUNG_AGE), 0.0), 1.0)
        weight = (1 - ageing) * values["young_leaf_weight"] + ageing * values["old_leaf_weight"]
        self.leaf_area_cm2 = self.leaf_g / weight
        scale_cm2 = 1e4 * values["projection_scale"]
        crown_cm2 = scale_cm2 * (self.leaf_area_cm2 / scale_cm2) ** values["projection_exponent"]
        intercepted = -math.expm1(-values["extinction"] * self.leaf_area_cm2 / crown_cm2)
        self.production_g = values["site_production"] * crown_cm2 * intercepted

    def _allocate(self) -> None:
        """Split production between next year's shoots (Eq. 3) and this year's rings (Eq. 7)."""
        buds = self.axes["copies"][: AGES * (self.cycle + 1)].reshape(-1, AGES).sum(axis=0)
        shoot_demand = float((buds * self._shoots["sink"]).sum())
        sink, exponent = self.values["ring_sink"], self.values["ring_exponent"]
        self.ratio_g = supply_ratio(self.production_g, shoot_demand, sink, exponent)
        self.reserve_g = shoot_demand * self.ratio_g
        self.ring_g = sink * self.ratio_g ** (exponent + 1)

    def _thicken(self) -> None:
        share = self.values["pressler_share"]
        lay_rings(self.metamers, self.axes, self._ring_weights, self.ring_g, share)
        sum_wood(self.metamers, self.axes)
        self.wood_g = float(self.axes["wood_g"][TRUNK])
        self.height_cm = float(self.axes["height_cm"][TRUNK])

    def _check_outcome(self) -> None:
        for size, limit, unit in (
            (self.segments, METAMER_LIMIT, "metamers"),
            (self.height_cm / 100, HEIGHT_LIMIT_M, "m in height"),
            (self.wood_g / 1000, MASS_LIMIT_KG, "kg of wood"),
        ):
            if size > limit:
                raise GrowthEnded("oversize", f"over {limit:,.0f} {unit} in year {self.cycle}")
        if self.ratio_g < _STARVED_G:
            raise GrowthEnded("dead", f"too little production for new shoots in year {self.cycle}")


def supply_ratio(production_g: float, shoot_demand: float, sink: float, exponent: float) -> float:
    """Solve Eq. 8 for x = Q/D, written as Ds x + Pr x^(gamma + 1) = Q.

    The left side is rising and convex, so Newton's method descends steadily from above.
    """
    ratio = min(production_g / shoot_demand, (production_g / sink) ** (1 / (exponent + 1)))
    while True:
        ring_demand = sink * ratio**exponent
        excess = (shoot_demand + ring_demand) * ratio - production_g
        step = excess / (shoot_demand + (exponent + 1) * ring_demand)
        ratio -= step
        if not step > 1e-13 * ratio:
            return ratio


@kernel
def lay_rings(
    metamers: Records, axes: Records, weights: Floats, ring_g: float, pressler_share: float
) -> None:
    """Eq. 9: share the rings' mass by length, and partly by the leaves above (Pressler's rule)."""
    pool = pressler = 0.0
    for metamer in metamers:
        row = metamer["axis"]
        demand = axes[row]["copies"] * weights[row % AGES] * metamer["length_cm"]
        pool += demand
        pressler += demand * metamer["leaf_above_g"]
    # Both are positive: the trunk has length and bears all the leaves.
    by_length, by_leaves = ring_g * (1 - pressler_share) / pool, ring_g * pressler_share / pressler
    for metamer in metamers:
        demand = weights[metamer["axis"] % AGES] * metamer["length_cm"]
        metamer["wood_g"] += demand * (by_length + by_leaves * metamer["leaf_above_g"])

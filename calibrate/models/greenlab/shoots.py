"""A cycle's new growth units and their lateral buds (Letort et al. 2008, Eqs 4-6 and 10)."""

import math
from collections.abc import Mapping

import numpy as np

from calibrate.arrays import Integers
from calibrate.kernels.compiling import inlined, kernel, record_type
from calibrate.models.greenlab.parameters import ZONES
from calibrate.models.greenlab.structure import AGES, NO_AXIS, TRUNK, Records, compiled_axis_row

# Readings of Eqs 5 and 6, whose exact form is not known.
BRANCHING_RULES = ("rounded", "truncated", "by-position", "by-zone")
_ROUNDED, _TRUNCATED, _BY_POSITION, _BY_ZONE = range(4)

_SHORT_SHOOT_METAMERS = 3

# By physiological age: the elevation of an axis's first growth unit, and the one it tends to.
_FIRST_ELEVATION = np.radians([90.0, 48.0, 32.0, 35.0])
_LAST_ELEVATION = np.radians([90.0, 22.0, 2.0, 20.0])
_LEVELLING_CYCLES = 5.0

ZONE = record_type(
    [
        ("age", "i8"),
        ("lateral_age", "i8"),
        ("least", "f8"),
        ("most", "f8"),
        ("metamer_gain", "f8"),
        ("axis_gain", "f8"),
        ("metamers", "i8"),  # in this cycle
    ]
)
SHOOT = record_type([("sink", "f8"), ("leaf_share", "f8"), ("slenderness", "f8")])


def zone_table(values: Mapping[str, float]) -> Records:
    """The zones of the branches' growth units, each unit's from base to tip."""
    rows = [
        (
            int(zone[0]),
            int(zone[1]),
            0 if zone[0] == zone[1] else 1,  # Eq. 10: reiteration needs a good supply
            values[f"most_metamers_{zone}"],
            values[f"metamer_gain_{zone}"],
            values.get(f"axis_gain_{zone}", 0.0),
            0,
        )
        for zone in ZONES
    ]
    return np.array([*rows, (4, 0, _SHORT_SHOOT_METAMERS, _SHORT_SHOOT_METAMERS, 0, 0, 0)], ZONE)


def shoot_table(values: Mapping[str, float]) -> Records:
    """What a new shoot is like, by physiological age."""
    long, short = (
        (sink, 1 / (1 + values[f"{kind}_internode_ratio"]), values[f"{kind}_slenderness"])
        for kind, sink in (("long", 1.0), ("short", 1 / values["long_to_short_sink"]))
    )
    return np.array([long, long, long, short], SHOOT)


@inlined
def _whole(number: float, rule: int) -> float:
    return np.floor(number if rule in (_TRUNCATED, _BY_POSITION) else number + 0.5)


@kernel
def size_zones(zones: Records, ratio_g: float, rule: int) -> int:
    """Count each zone's metamers by Eq. 6, and return their sum."""
    total = 0
    for zone in zones:
        wanted = _whole(zone["least"] + zone["metamer_gain"] * ratio_g, rule)
        zone["metamers"] = int(min(wanted, zone["most"]))
        total += zone["metamers"]
    return total


@kernel
def place_laterals(
    axes: Records, zones: Records, cycle: int, ratio_g: float, rule: int, borne: Integers
) -> None:
    """Share out the new axes of Eq. 5: `borne[axis, zone]` is how many each new unit bears.

    Like units get the same number, older axes are served first, and none gets a second lateral
    before all have one.
    """
    for column, zone in enumerate(zones):
        if zone["lateral_age"] == 0:
            continue
        groups = range(zone["age"] - 1, AGES * cycle, AGES)
        units = 0.0
        for row in groups:
            units += axes[row]["copies"]
        positions = units if rule == _BY_ZONE else units * zone["metamers"]
        if rule == _BY_POSITION:
            left = positions * min(np.floor(zone["axis_gain"] * ratio_g), 1.0)
        else:
            left = _whole(positions * zone["axis_gain"] * ratio_g, rule)
        for _ in range(zone["metamers"]):
            for row in groups:
                if left < axes[row]["copies"] / 2:
                    left = -1.0
                else:
                    borne[row, column] += 1
                    left -= axes[row]["copies"]


@kernel
def add_units(
    new: Records,
    axes: Records,
    zones: Records,
    shoots: Records,
    trunk_laterals: Integers,
    borne: Integers,
    cycle: int,
    ratio_g: float,
) -> int:
    """Write every axis's new growth unit into `new`; return the number of rows written."""
    end = 0
    for row in range(AGES * cycle):
        if axes[row]["copies"] == 0:
            continue
        start, kind = end, row % AGES
        if row == TRUNK:
            for lateral_age in trunk_laterals:
                _add_metamer(new[end], axes, row, lateral_age, cycle)
                end += 1
        for column, zone in enumerate(zones):
            if zone["age"] == kind + 1:
                for from_tip in range(zone["metamers"] - 1, -1, -1):
                    lateral_age = zone["lateral_age"] if from_tip < borne[row, column] else 0
                    _add_metamer(new[end], axes, row, lateral_age, cycle)
                    end += 1
        shoot = shoots[kind]
        mass_g = shoot["sink"] * ratio_g / (end - start)  # Eq. 4, shared among the metamers
        youth = math.exp(-(cycle - 1 - row // AGES) / _LEVELLING_CYCLES)
        slope = math.sin(youth * _FIRST_ELEVATION[kind] + (1 - youth) * _LAST_ELEVATION[kind])
        for metamer in new[start:end]:
            metamer["leaf_g"] = mass_g * shoot["leaf_share"]
            metamer["wood_g"] = mass_g - metamer["leaf_g"]
            metamer["length_cm"] = shoot["slenderness"] * math.sqrt(metamer["wood_g"])
            metamer["slope"] = slope
    return end


@inlined
def _add_metamer(metamer: Records, axes: Records, row: int, lateral_age: int, cycle: int) -> None:
    metamer["axis"], metamer["cycle"], metamer["lateral"] = row, cycle, NO_AXIS
    if lateral_age:
        lateral = compiled_axis_row(lateral_age, cycle + 1)
        metamer["lateral"] = lateral
        axes[lateral]["copies"] += axes[row]["copies"]

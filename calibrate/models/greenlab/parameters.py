"""GreenLab's parameters. A description ends in "assumed" where the paper gives no value."""

import math

from calibrate.models.protocol import Parameter

_POSITIVE = (1e-9, 1e6)
_NOT_NEGATIVE = (0.0, 1e6)

# A zone is named by the physiological ages of its growth unit and of its laterals, 0 for none.
# Each row: default of M2, default of A2, most metamers.
ZONES = {
    "20": (0.425, None, 4),
    "24": (1.5, 0.6, 2),
    "23": (0.1, 0.1, 2),
    "22": (0.1, 0.1, 1),
    "30": (1.025, None, 6),
    "34": (1.5, 0.575, 2),
}


def _physiological(
    name: str,
    symbol: str,
    default: float,
    bounds: tuple[float, float],
    unit: str,
    description: str,
    limits: tuple[float, float] = _POSITIVE,
) -> Parameter:
    return Parameter(
        name, default, bounds, limits=limits, unit=unit, description=description, symbol=symbol
    )


def _setting(name: str, default: float, unit: str, description: str) -> Parameter:
    return Parameter(name, default, limits=_POSITIVE, unit=unit, description=description)


def _count(name: str, default: int, limits: tuple[int, int], description: str) -> Parameter:
    return Parameter(name, default, limits=limits, description=description, whole=True)


def _gain(name: str, symbol: str, default: float, most: float, description: str) -> Parameter:
    return Parameter(
        name,
        default,
        (0.0, most),
        limits=(0.0, math.inf),
        unit="1/g",
        description=f"{description}; assumed within the paper's interval",
        symbol=symbol,
        stepwise=True,
    )


# fmt: off
_PHYSIOLOGICAL = (
    _physiological("site_production", "V", 0.056, (0.02, 0.2), "g/cm2/year",
                   "fresh mass produced per area of crown projection"),
    _physiological("projection_scale", "Sp0", 0.015, (0.003, 0.05), "m2",
                   "leaf area at which the crown projection equals it"),
    _physiological("projection_exponent", "alpha", 0.73, (0.5, 0.9), "",
                   "how fast the crown projection grows with leaf area", (0.0, 1.0)),
    _physiological("ring_sink", "Pr", 2.3, (0.2, 8.0), "",
                   "demand of the rings at a supply ratio of 1 g"),
    _physiological("ring_exponent", "gamma", 2.95, (1.0, 5.0), "",
                   "how fast the rings' demand grows with the supply ratio", (0.0, 20.0)),
    _physiological("pressler_share", "lambda", 0.13, (0.0, 1.0), "",
                   "share of ring growth placed by the leaf area above", (0.0, 1.0)),
    *(
        _physiological(f"ring_weight_{age}", f"prg{age}", default, (0.0, most), "",
                       f"ring growth per length at physiological age {age}; the trunk has 1",
                       _NOT_NEGATIVE)
        for age, default, most in ((2, 0.1, 0.5), (3, 0.05, 0.25), (4, 0.01, 0.05))
    ),
)

_TOPOLOGICAL = (
    *(
        _gain(f"metamer_gain_{zone}", f"M2_{zone}", gain, 2.0 if gain > 0.2 else 0.5,
              f"metamers added to zone {zone} per unit of supply ratio")
        for zone, (gain, _, _) in ZONES.items()
    ),
    *(
        _gain(f"axis_gain_{zone}", f"A2_{zone}", gain, 1.0 if gain > 0.2 else 0.5,
              f"new axes per position of zone {zone} and unit of supply ratio")
        for zone, (_, gain, _) in ZONES.items()
        if gain is not None
    ),
)

_SETTINGS = (
    _setting("seed_mass", 1.0, "g", "mass of the first shoot; its unit is assumed"),
    _setting("extinction", 1.0, "", "Beer-Lambert coefficient of the crown"),
    _setting("long_to_short_sink", 5.25, "", "mass of a new long shoot over a short one's"),
    _setting("long_internode_ratio", 0.7, "", "internode over leaf mass in a new long shoot"),
    _setting("short_internode_ratio", 0.065, "", "internode over leaf mass in a new short shoot"),
    _setting("young_leaf_weight", 0.0072, "g/cm2", "fresh leaf mass per area up to 21 years"),
    _setting("old_leaf_weight", 0.0093, "g/cm2", "fresh leaf mass per area from 46 years"),
    _setting("long_slenderness", 6.5, "cm/g^0.5",
             "length of a long shoot's internode of 1 g; assumed"),
    _setting("short_slenderness", 1.3, "cm/g^0.5",
             "length of a short shoot's internode of 1 g; assumed"),
    _setting("wood_density", 1.0, "g/cm3", "fresh mass per volume; assumed"),
    Parameter("leaf_dry_share", 0.45, limits=(0.0, 1.0),
              description="dry over fresh mass of leaves; assumed"),
    *(
        _count(f"most_metamers_{zone}", most, (1, 20), f"most metamers in zone {zone}; assumed")
        for zone, (_, _, most) in ZONES.items()
    ),
    _count("trunk_age", 21, (2, 500), "age at which the stand-in trunk's branches were counted"),
    _count("trunk_branches", 45, (0, 5000), "branches on the stand-in trunk at that age"),
    _count("trunk_first_branching", 8, (1, 499), "lowest growth unit with a branch; assumed"),
    _count("trunk_metamers", 6, (1, 100), "metamers in a growth unit of the trunk; assumed"),
)
# fmt: on

PARAMETERS = (*_PHYSIOLOGICAL, *_TOPOLOGICAL, *_SETTINGS)

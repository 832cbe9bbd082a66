"""L-PEACH's parameters. The paper gives no values, so every default is assumed.

Carbon is in grams of carbohydrate, and concentrations are relative, from 0 to 1.
"""

from calibrate.models.protocol import Parameter

_POSITIVE = (1e-6, 1e6)
_NOT_NEGATIVE = (0.0, 1e6)
_SHARE = (0.0, 1.0)

# For each sink: the concentration at which it takes half of its demand, and the water indices
# at which it stops and at which it is unhindered.
SINKS = {
    "elongation": (0.2, (0.4, 1.0)),
    "girth": (0.3, (0.3, 0.9)),
    "leaf": (0.1, (0.3, 0.9)),
    "bud": (0.2, (0.4, 1.0)),
    "fruit": (0.1, (0.1, 0.7)),
    "root": (0.8, (0.0, 0.5)),
    "storage": (0.5, None),
}
WATER_RESPONSES = {name: ramp for name, (_, ramp) in SINKS.items() if ramp} | {
    "photosynthesis": (0.0, 0.7)
}


def _number(
    name: str,
    default: float,
    unit: str,
    description: str,
    limits: tuple[float, float] = _NOT_NEGATIVE,
    bounds: tuple[float, float] | None = None,
) -> Parameter:
    return Parameter(
        name, default, bounds, limits=limits, unit=unit, description=f"{description}; assumed"
    )


def _chance(name: str, default: float, description: str) -> Parameter:
    description = f"chance {description}; assumed"
    return Parameter(name, default, limits=_SHARE, description=description, stepwise=True)


def _whole(name: str, default: int, unit: str, description: str, least: int = 1) -> Parameter:
    description = f"{description}; assumed"
    return Parameter(
        name, default, limits=(least, 365), unit=unit, description=description, whole=True
    )


# fmt: off
PARAMETERS = (
    _number("light_use", 0.3, "g/mol", "net photosynthesis per photon", bounds=(0.15, 0.45)),
    _number("resistivity", 5e-4, "day cm/g", "resistance of 1 cm of stem of 1 cm2",
            bounds=(1e-4, 3e-3)),
    _number("pipe_area", 1.5, "cm2/m2", "wood sought for each area of leaf ever borne",
            bounds=(0.5, 4.0)),
    _number("root_rate", 0.1, "g^(1/3)/day", "the root's demand over its dry mass^(2/3)",
            bounds=(0.03, 0.3)),
    _number("girth_rate", 0.05, "1/day", "share of the missing wood demanded", _SHARE),
    _number("storage_rate", 0.03, "1/day", "share of a store's free room demanded", _SHARE),
    _number("stem_storage", 0.2, "g/g", "capacity of a stem's store per dry mass"),
    _number("root_storage", 0.3, "g/g", "capacity of the root's store per dry mass"),
    _number("remobilisation_rate", 0.05, "1/day", "a store's conductance per capacity", _SHARE),
    _number("internode_length", 2.5, "cm", "length of a mature segment", (0.1, 100.0)),
    _number("leaf_size", 0.003, "m2", "one-sided area of a mature leaf", (1e-6, 1.0)),
    _number("leaf_cost", 86.666666666667, "g/m2", "carbohydrate in leaf structure", _POSITIVE),
    _number("leaf_buffer", 50.0, "g/m2", "sugar that a leaf can hold", _POSITIVE),
    _number("plastochron", 2.0, "day", "shortest time between metamers", (1.0, 1e6)),
    _number("fruit_potential", 40.0, "g", "dry mass of a fruit that never goes short",
            (0.02, 1e4)),
    _number("fruit_memory", 0.5, "", "how much a shortfall lowers later demand", _SHARE),
    _chance("fruit_set", 0.04, "of a fruit on a one-year-old metamer"),
    _chance("spring_branching", 0.12, "of a lateral on a one-year-old metamer"),
    _chance("summer_branching", 0.1, "of a lateral behind a well-fed apex"),
    _chance("apex_stopping", 0.04, "that a starved apex stops on a day"),
    _number("branch_angle", 45.0, "degrees", "between a lateral and its parent", (0.0, 180.0)),
    *(
        _number(f"{sink}_half_saturation", half, "",
                f"concentration at which the {sink} sink takes half its demand", (1e-3, 1e3))
        for sink, (half, _) in SINKS.items()
    ),
    _number("daylight", 45.0, "mol/m2/day", "photons above the crown"),
    _number("soil_volume", 4.0, "m3", "soil within the root's reach", _POSITIVE),
    _number("transpiration", 0.06, "l/mol", "water demanded per photon"),
    _number("root_uptake", 0.05, "l/g/day", "water supplied per root dry mass in moist soil"),
    _whole("irrigation_interval", 1, "day", "time between refills of the soil; 0 for none", 0),
    _whole("bud_break_day", 75, "day of year", "bud break and bloom"),
    _whole("bud_set_day", 240, "day of year", "all apices stop"),
    _whole("leaf_fall_day", 305, "day of year", "the season ends"),
    _whole("remobilisation_days", 45, "day", "time from bud break in which stores export", 0),
    _whole("ripening_days", 130, "day", "time from bloom to harvest"),
    _whole("first_fruiting_year", 3, "year", "first year with fruit", 2),
)
# fmt: on

"""LIGNUM behind the model protocol."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from types import MappingProxyType

from calibrate.errors import InputError, unknown_name
from calibrate.formats.parameter_sets import Knots, ParameterSet
from calibrate.models.lignum.built_in import SETS
from calibrate.models.lignum.curves import CURVES, FIXED_KNOTS, knots_of
from calibrate.models.lignum.parameters import (
    BENDING,
    BUDS,
    CONSTANTS,
    OPTIONS,
    RUN_OPTIONS,
    SKY,
    SKY_MASK,
)
from calibrate.models.lignum.pine import Pine
from calibrate.models.lignum.rules.baskets import PAPER_COMBINATIONS, RULES, parse_rules
from calibrate.models.lignum.rules.rule import BASKETS
from calibrate.models.lignum.year import grow_one_year
from calibrate.models.protocol import THINNING_YEARS, Model, Parameter, Stage

_COMMON = BUDS + CONSTANTS + BENDING + SKY + RUN_OPTIONS
# What DBH and needles rest on.
_PHYSIOLOGY = {
    "sapwood_turnover": (0.02, 0.25),
    "primary_wood_share": (0.2, 0.9),
    "shortest_shoot": (0.02, 0.08),
    "needle_respiration": (0.1, 0.5),
}


class Lignum(Model):
    name = "lignum"
    species = "Scots pine"
    default_years = 33
    site_parameter = "light_use_efficiency"
    site_tolerance = 0.02  # A change of 1% in the site moves the height by up to this, either way.
    stand_bounds = MappingProxyType(
        {"light_use_efficiency": (0.0002, 0.003), "forest_extinction": (0.02, 0.5)}
    )
    # The authors set these for pines of up to 33 years.
    lifetime_bounds = MappingProxyType(_PHYSIOLOGY | {"sapwood_respiration": (0.005, 0.05)})
    structure_bounds = MappingProxyType(
        _PHYSIOLOGY
        | {"branch_angle": (25, 75), "bending_rate": (0, 10), "greatest_bend": (10, 60)}
        # Without chance a whorl's branches are all alike, and pass each threshold in the same year.
        | {"length_randomness": (0, 0.4)}
    )
    chance_parameter = "length_randomness"
    levers = MappingProxyType(
        {
            "dbh_cm": ("sapwood_turnover", "primary_wood_share"),
            "crown_base_m": ("shortest_shoot",),
            "widest_crown_diameter_m": ("branch_angle", "bending_rate"),
            "branch_angle_deg": ("branch_angle", "bending_rate", "greatest_bend"),
            "needle_area_m2": ("needle_respiration", "roots_per_needles"),
            "needle_mass_kg": ("needle_respiration", "roots_per_needles"),
        }
    )

    @property
    def parameters(self) -> Sequence[Parameter]:  # type: ignore[override]
        of_rules = {each.name: each for rule in RULES.values() for each in rule.parameters}
        return (*of_rules.values(), *_COMMON)

    def grow(self, parameters: ParameterSet, years: int) -> Iterator[Stage]:
        rules = parse_rules(parameters.rules)
        pine = Pine(parameters)
        pine.acted.update({rule.name: 0 for rule in rules})

        def observe(name: str) -> float | None:
            if name.startswith("branches[") and (whorl := name[9:-1]).isdecimal() and pine.age:
                return pine.whorl_sizes[-min(int(whorl), pine.age)]  # Real ones leave stubs.
            return pine.size.high_corner_m[2] if name == "height_m" else None

        history: Mapping[str, float] = {}
        for age in range(years + 1):
            if age:
                history = grow_one_year(pine, rules)
            yield Stage(
                age=age, history=history, tree=pine.to_tree, observe=observe, acted=pine.acted
            )

    def combinations(self) -> Sequence[str]:
        return PAPER_COMBINATIONS

    def canonical_rules(self, rules: str) -> str:
        return "+".join(rule.name for rule in parse_rules(rules))

    def baskets(self, rules: str) -> Mapping[str, str]:
        return dict.fromkeys(BASKETS, "") | {rule.basket: rule.name for rule in parse_rules(rules)}

    def fitted(self, rules: str) -> Sequence[str]:
        return [each.name for each in _of_rules(rules) + BUDS if each.bounds]

    def uses(self, rules: str, name: str) -> bool:
        return any(each.name == name for each in _of_rules(rules) + _COMMON)

    def simpler(self, rules: str) -> Mapping[str, Mapping[str, float]]:
        chosen = parse_rules(rules)
        return {
            "+".join(other.name for other in chosen if other is not rule): rule.weakest
            for rule in reversed(chosen)
            if rule.weakest
        }

    def in_stand(self, parameters: ParameterSet, density: Knots) -> ParameterSet:
        """A year's growth reads the density as the year begins, so after any thinning then."""
        knots = list(density)
        for place, ((age, before), (later, left)) in enumerate(pairwise(density)):
            if age % 1 == 0 and math.isclose(later - age, THINNING_YEARS):
                knots[place : place + 2] = (age - THINNING_YEARS, before), (age, left)
        return replace(parameters, curves=parameters.curves | {"stand_density": tuple(knots)})

    def built_in_sets(self) -> Mapping[str, ParameterSet]:
        return SETS

    def complete(self, parameters: ParameterSet) -> ParameterSet:
        for name, knots in parameters.curves.items():
            if name not in CURVES:
                raise InputError(unknown_name("curve", name, CURVES))
            if any(y < 0 for _, y in knots) and name in FIXED_KNOTS:
                raise InputError(
                    f"curve {name} has a negative value; it gives {CURVES[name].title}"
                )
        options = {name: choices[0] for name, choices in OPTIONS.items()} | parameters.options
        for name, value in options.items():
            if name == SKY_MASK:
                _check_sky_mask(value, int(parameters.values["sky_bands"]))
            elif name not in OPTIONS:
                raise InputError(unknown_name("option", name, [*OPTIONS, SKY_MASK]))
            elif value not in OPTIONS[name]:
                raise InputError(unknown_name(name, str(value), OPTIONS[name]))
        self.shaped_curves(parameters)  # Refuses knots out of order.
        # Stored runs lack the parameters that were constants then.
        values = {each.name: each.default for each in BENDING} | parameters.values
        curves = FIXED_KNOTS | parameters.curves
        return replace(parameters, values=values, curves=curves, options=options)

    def shaped_curves(self, parameters: ParameterSet) -> Mapping[str, Knots]:
        names = dict.fromkeys(
            each.curve for each in _of_rules(parameters.rules) + BUDS if each.curve
        )
        return {CURVES[name].title: knots_of(name, parameters) for name in names}

    def read_folder(self, folder: Path, rules: str | None) -> tuple[ParameterSet, list[str]] | None:
        from calibrate.models.lignum.folder import read_folder

        return read_folder(folder, rules)

    def write_folder(self, parameters: ParameterSet, folder: Path) -> list[str]:
        from calibrate.models.lignum.folder import write_folder

        return write_folder(parameters, folder, parameters.years or self.default_years)


def _of_rules(rules: str) -> tuple[Parameter, ...]:
    return tuple(parameter for rule in parse_rules(rules) for parameter in rule.parameters)


def _check_sky_mask(mask: object, bands: int) -> None:
    if not (
        isinstance(mask, list | tuple)
        and len(mask) == bands + 1
        and all(isinstance(percent, int | float) and 0 <= percent <= 100 for percent in mask)
        and min(mask) < 100
    ):
        raise InputError(
            f"option {SKY_MASK} must be {bands + 1} percentages, one for each band from the "
            "horizon up and one for the zenith, and must leave some light"
        )

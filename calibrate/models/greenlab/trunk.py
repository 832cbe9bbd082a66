"""The trunk's topology, which GreenLab takes from the measured tree instead of predicting it."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import count, islice

from calibrate.errors import InputError
from calibrate.formats.parameter_sets import ParameterSet

METAMER_LIMIT = 100
_STAND_IN_AGES = (4, 3, 4, 3, 2)


def trunk_units(parameters: ParameterSet) -> Iterator[Sequence[int]]:
    """Yield each growth unit as the physiological age of each metamer's lateral, 0 for none.

    The record in `options.trunk` comes first, and the stand-in takes over where it ends.
    """
    record = parameters.options.get("trunk", ())
    yield from record
    yield from islice(_stand_in(parameters.values), len(record), None)


def _stand_in(values: Mapping[str, float]) -> Iterator[Sequence[int]]:
    """Spread a known number of branches evenly, and go on at that rate past the known age."""
    age, first = int(values["trunk_age"]), int(values["trunk_first_branching"])
    branches, metamers = int(values["trunk_branches"]), int(values["trunk_metamers"])
    placed = 0
    for unit in count(1):
        # The top unit of the counted tree had only buds, so it takes no share of the branches.
        bearing_units = max(0, unit - first + (unit < age))
        due = -(-bearing_units * branches // (age - first))
        laterals = sorted((_STAND_IN_AGES[j % 5] for j in range(placed, due)), reverse=True)
        placed = due
        yield [0] * (metamers - len(laterals)) + laterals


def check_trunk(parameters: ParameterSet) -> None:
    values = parameters.values
    bearing_units = values["trunk_age"] - values["trunk_first_branching"]
    if bearing_units < 1:
        raise InputError(
            f"trunk_first_branching ({values['trunk_first_branching']:g}) must be below "
            f"trunk_age ({values['trunk_age']:g})"
        )
    if values["trunk_branches"] > METAMER_LIMIT * bearing_units:
        raise InputError(
            f"trunk_branches ({values['trunk_branches']:g}) puts over {METAMER_LIMIT} branches "
            "on a growth unit; lower it or raise trunk_age"
        )
    record = parameters.options.get("trunk", [])
    example = "such as [[0, 0, 0], [0, 4, 3, 2]]"
    if not isinstance(record, list | tuple):
        raise InputError(f"options.trunk must be a list of growth units, {example}")
    for number, unit in enumerate(record, 1):
        if not (
            isinstance(unit, list | tuple)
            and 1 <= len(unit) <= METAMER_LIMIT
            and all(type(lateral) is int and lateral in (0, 2, 3, 4) for lateral in unit)
        ):
            raise InputError(
                f"options.trunk: growth unit {number} is {unit!r}; list 1 to {METAMER_LIMIT} "
                f"metamers, each as 0 (no branch) or its branch's age 2, 3 or 4, {example}"
            )

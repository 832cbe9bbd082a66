"""Finding the unit of each measurement, and converting it to ours."""

from collections.abc import Callable, Mapping
from itertools import product

import numpy as np

from calibrate.arrays import Floats
from calibrate.errors import InputError
from calibrate.formats import units
from calibrate.formats.measurements.headers import DIVISORS, GIRTH, SD, STAND_INS, readable
from calibrate.formats.measurements.inventory import Inventory
from calibrate.formats.measurements.plausibility import faults, has_usual_shape
from calibrate.formats.measurements.slips import looks_like_code

_Reading = dict[str, str]  # a unit for each column
_Converter = Callable[[_Reading], dict[str, Floats]]


def read_numbers(table: Inventory) -> None:
    """A unit that is not stated must be the only plausible one."""
    sheet, places = table.sheet, table.places
    if unused := [name for name in table.asked.units if name in readable() and name not in places]:
        raise InputError(
            f"{sheet.source}: a unit is given for {unused[0]}, but no column is read as that; "
            f'name its header with columns = {{ {unused[0]} = "..." }}'
        )
    numbers = {name: sheet.numbers(places[name]) for name in readable() if name in places}
    versions = {
        name: {
            unit: units.converted(values, unit, readable()[name].unit)
            for unit in _possible_units(table, name, values)
        }
        for name, values in numbers.items()
    }

    def columns_in(reading: _Reading) -> dict[str, Floats]:
        return {name: versions[name][unit] for name, unit in reading.items()}

    readings = [dict(zip(versions, choice, strict=True)) for choice in product(*versions.values())]
    possible = [reading for reading in readings if not any(faults(columns_in(reading)))]
    if not possible:
        raise _impossible(table, numbers, readings, columns_in)
    table.guessed = [name for name in numbers if len(versions[name]) > 1]
    table.units = _only_one(table, _plausible(possible, table.guessed, columns_in))
    extra = [name for name in table.asked.extra if name in places]
    table.values |= {name: sheet.numbers(places[name]) for name in extra} | columns_in(table.units)
    measured = [table.values[name] for name in table.measurements()]
    if table.asked.needs_measurement and np.isnan(measured).all():
        raise InputError(f"{sheet.source}: every measurement is blank; fill some in")


def replace_stand_ins(table: Inventory) -> None:
    values = table.values
    for stand_in, name in STAND_INS.items():
        if stand_in not in values:
            continue
        if stand_in not in DIVISORS:  # A crown's length
            values[name] = np.round(values["height_m"] - values.pop(stand_in), 12)
            continue
        for ending in ("", SD):
            if stand_in + ending in values:
                values[name + ending] = values.pop(stand_in + ending) / DIVISORS[stand_in]
                table.places[name + ending] = table.places[stand_in + ending]


def _possible_units(table: Inventory, name: str, values: Floats) -> tuple[str, ...]:
    quantity, source, header = readable()[name], table.sheet.source, table.header(name)
    known = units.units_like(quantity.unit)
    if given := table.asked.units.get(name):
        units.per_base_unit(given, known, f"{source}: units.{name}")
        return (str(units.unit_named(given)),)
    if unit := units.split_header(header)[1]:
        if unit not in known:
            raise InputError(
                f"{source}: column '{header}' is in {unit}, which is no unit of {name}; "
                f'correct the header, or give units = {{ {name} = "{quantity.unit}" }}'
            )
        return (unit,)
    return (quantity.likely_units or tuple(known)) if (values > 0).any() else (quantity.unit,)


def _plausible(
    possible: list[_Reading], guessed: list[str], columns_in: _Converter
) -> list[_Reading]:
    """Feet or inches beside metric units count only if the trees are oddly shaped without them."""

    def is_mixed(reading: _Reading) -> bool:
        is_metric = any(u not in {*units.IMPERIAL, *units.TIME} for u in reading.values())
        return is_metric and any(reading[name] in units.IMPERIAL for name in guessed)

    # The first is the example in a question, and may be copied from it.
    possible = sorted(
        possible, key=lambda r: (not has_usual_shape(columns_in(r)), "dm" in r.values())
    )
    plain = [reading for reading in possible if not is_mixed(reading)]
    if any(has_usual_shape(columns_in(reading)) for reading in plain):
        return plain
    mixed = [r for r in possible if is_mixed(r) and has_usual_shape(columns_in(r))]
    return mixed + plain or possible


def _only_one(table: Inventory, readings: list[_Reading]) -> _Reading:
    choices = {
        name: [u for u in units.units_like(unit) if any(r[name] == u for r in readings)]
        for name, unit in readings[0].items()
    }
    doubtful = [name for name in choices if len(choices[name]) > 1]
    if not doubtful:
        return readings[0]
    doubts = ", and ".join(
        f"'{table.header(name)}' could be in {' or '.join(choices[name])}" for name in doubtful
    )
    best = readings[0]
    example = ", ".join(f'{name} = "{best[name]}"' for name in doubtful)
    girths = [h for h in map(table.header, doubtful) if units.name_key(h) == "cbh"]
    raise InputError(
        f"{table.sheet.source}: {doubts}; put the unit in the header, as in "
        f"'{table.header(doubtful[0])} ({best[doubtful[0]]})', or give units = {{ {example} }}"
        + "".join(f'. If it is a girth, give columns = {{ {GIRTH} = "{h}" }}' for h in girths)
    )


def _impossible(
    table: Inventory,
    numbers: Mapping[str, Floats],
    readings: list[_Reading],
    columns_in: _Converter,
) -> InputError:
    nearest = min(readings, key=lambda r: sum(fault[0].sum() for fault in faults(columns_in(r))))
    rows, names, cause = next(faults(columns_in(nearest)))
    row = int(rows.argmax())
    found = " and ".join(
        f"'{table.header(name)}' is {numbers[name][row]:g} {nearest[name]}" for name in names
    )
    mend = (
        ", or put its unit in the header "
        f'(in an experiment, units = {{ {names[0]} = "..." }} also states it)'
    )
    for name in reversed(names):
        if (value := numbers[name][row]) == 0:
            mend = f", or if it marks a blank, give missing = {{ {name} = [0] }}"
        elif value < 0 or looks_like_code(value):
            mend = f", or if it marks a blank, give missing = [{value:g}]"
    return InputError(f"{table.sheet.place(row)}: {found}, but {cause}; correct the value{mend}")

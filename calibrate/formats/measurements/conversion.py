"""Finding the unit of each column, and converting it to ours."""

from collections.abc import Mapping
from itertools import product

from calibrate.arrays import Floats
from calibrate.errors import InputError
from calibrate.formats.measurements.headers import readable
from calibrate.formats.measurements.plausibility import faults
from calibrate.formats.sheets import Sheet
from calibrate.formats.units import converted, per_base_unit, split_header, unit_named, units_like


def _possible_units(
    table: Sheet, header: str, name: str, values: Floats, units: Mapping[str, str]
) -> tuple[str, ...]:
    quantity = readable()[name]
    known = units_like(quantity.unit)
    if name in units:
        per_base_unit(units[name], known, f"{table.source}: units.{name}")
        return (str(unit_named(units[name])),)
    if unit := split_header(header)[1]:
        if unit not in known:
            raise InputError(
                f"{table.source}: column '{header}' is in {unit}, which is no unit of {name}; "
                f'correct the header, or give units = {{ {name} = "{quantity.unit}" }}'
            )
        return (unit,)
    return (quantity.likely_units or tuple(known)) if (values > 0).any() else (quantity.unit,)


def in_our_units(
    table: Sheet, places: dict[str, int], numbers: dict[str, Floats], units: Mapping[str, str]
) -> tuple[dict[str, Floats], dict[str, str]]:
    """The columns converted, and their units. One not stated must be the only possible one."""
    headers = {name: table.header[places[name]] for name in numbers}
    ours = {name: quantity.unit for name, quantity in readable().items()}
    versions = {
        name: {
            unit: converted(values, unit, ours[name])
            for unit in _possible_units(table, headers[name], name, values, units)
        }
        for name, values in numbers.items()
    }

    def columns_in(reading: dict[str, str]) -> dict[str, Floats]:
        return {name: versions[name][unit] for name, unit in reading.items()}

    readings = [dict(zip(versions, choice, strict=True)) for choice in product(*versions.values())]
    possible = [reading for reading in readings if not any(faults(columns_in(reading)))]
    if not possible:
        nearest = min(readings, key=lambda r: sum(f[0].sum() for f in faults(columns_in(r))))
        rows, names, cause = next(faults(columns_in(nearest)))
        row = int(rows.argmax())
        found = " and ".join(
            f"'{headers[name]}' is {numbers[name][row]:g} {nearest[name]}" for name in names
        )
        unit_hint = (
            ", or put its unit in the header "
            f'(in an experiment, units = {{ {names[0]} = "..." }} also states it)'
        )
        raise InputError(
            f"{table.place(row)}: {found}, but {cause}; correct the value"
            + ("" if numbers[names[0]][row] <= 0 else unit_hint)
        )
    choices = {name: list(dict.fromkeys(r[name] for r in possible)) for name in numbers}
    if doubtful := [name for name in numbers if len(choices[name]) > 1]:
        doubts = ", and ".join(
            f"'{headers[name]}' could be in {' or '.join(choices[name])}" for name in doubtful
        )
        example = ", ".join(f'{name} = "{choices[name][0]}"' for name in doubtful)
        raise InputError(
            f"{table.source}: {doubts}; put the unit in the header, as in "
            f"'{headers[doubtful[0]]} ({choices[doubtful[0]][0]})', or give units = {{ {example} }}"
        )
    understood = [
        f"'{headers[name]}' as {name} in {unit}"
        + (" (the only unit that its values allow)" if len(versions[name]) > 1 else "")
        for name, unit in possible[0].items()
        if headers[name] != name or unit != ours[name]
    ]
    if understood:
        table.note("columns-read-as", f"read {', '.join(understood)}")
    return columns_in(possible[0]), possible[0]

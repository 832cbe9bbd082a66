"""Tables of measured trees, one tree a row."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from itertools import product
from pathlib import Path
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd

from calibrate.arrays import Floats
from calibrate.errors import InputError, unknown_name, warn
from calibrate.formats.measurements.quantities import BY_HEADER, QUANTITIES, faults
from calibrate.formats.measurements.selection import filter_rows, find_column, matching_columns
from calibrate.formats.sheets import Sheet, read_sheet
from calibrate.formats.sheets.numbers import is_blank
from calibrate.formats.units import name_key, per_base_unit, split_header, unit_named

TABLE_LIMIT_BYTES = 64 * 2**20
LABELS = ("tree", "position")
_NOTHING: Mapping[str, Any] = MappingProxyType({})
# Columns that stand in for another, when that one is absent.
_STAND_INS = {"crown_length_m": "crown_base_m", "crown_width_m": "crown_radius_m"}


@dataclass(frozen=True)
class MeasurementTable:
    """Measured trees.

    Attributes
    ----------
    frame : the columns found, under our names and in our units, indexed by the line of the file
    blank_cells : how many measurements are blank
    notes : how columns were understood, and what was left out
    """

    frame: pd.DataFrame
    blank_cells: int
    notes: list[str]


def read_measurements(
    path: Path,
    *,
    columns: Mapping[str, str] = _NOTHING,
    units: Mapping[str, str] = _NOTHING,
    where: Mapping[str, object] = _NOTHING,
    sheet: str | None = None,
    extra: Sequence[str] = (),
) -> MeasurementTable:
    """Read delimited text or a workbook.

    Parameters
    ----------
    columns : the file's header for each of our names; "" leaves a column out
    units : the file's unit for each of our names
    where : a value, a list of values or {"min": ..., "max": ...} for each header to filter by
    sheet : which sheet of a workbook
    extra : further columns, read as plain numbers
    """
    path = Path(path)
    names = [*QUANTITIES, *LABELS, *extra]
    for kind, given, known in (("columns", columns, names), ("units", units, QUANTITIES)):
        for name in given:
            if name not in known:
                raise InputError(f"{path}: {kind}: {unknown_name('measurement', name, known)}")
    asked = {name_key(name) for name in (*columns.values(), *where, *extra) if name}

    def wanted(header: str) -> bool:
        key = split_header(header)[0]
        return key in BY_HEADER or key in asked or name_key(header) in asked

    table = read_sheet(path, wanted, sheet=sheet, limit_bytes=TABLE_LIMIT_BYTES)
    places = _choose_columns(table, columns, extra)
    if unused := [name for name in units if name not in places]:
        raise InputError(
            f"{table.source}: a unit is given for {unused[0]}, but no column is read as that; "
            f'name its header with columns = {{ {unused[0]} = "..." }}'
        )
    filter_rows(table, where)
    numbers = {name: table.numbers(place) for name, place in places.items() if name not in LABELS}
    measured = {name: numbers[name] for name in QUANTITIES if name in numbers}
    frame: dict[str, Any] = _in_our_units(table, places, measured, units)
    if "crown_length_m" in frame:
        frame["crown_base_m"] = np.round(frame["height_m"] - frame.pop("crown_length_m"), 12)
    if "crown_width_m" in frame:
        frame["crown_radius_m"] = frame.pop("crown_width_m") / 2
    frame = {name: frame[name] for name in QUANTITIES if name in frame}
    frame |= {name: numbers[name] for name in extra if name in numbers and name not in frame}
    values = [column for name, column in frame.items() if name != "age"]
    if np.isnan(values).all():
        raise InputError(f"{table.source}: every measurement is blank; fill some in")
    for name in LABELS:
        if name in places:
            frame[name] = [None if is_blank(cell) else cell for cell in table.cells(places[name])]
    others = [name for i, name in enumerate(table.header) if name and i not in places.values()]
    _warn_of_near_misses(table, others, {*frame, *columns, *places})
    if others:
        more = f" and {len(others) - 12} more" if len(others) > 12 else ""
        table.notes.append(f"columns not read: {', '.join(map(repr, others[:12]))}{more}")
    index = pd.Index(table.lines, name="line" if table.separator else "row")
    notes = [f"{path}: {note}" for note in table.notes]
    return MeasurementTable(pd.DataFrame(frame, index), int(np.isnan(values).sum()), notes)


def _choose_columns(
    table: Sheet, columns: Mapping[str, str], extra: Sequence[str]
) -> dict[str, int]:
    """Find the place of each column to be read, by our name for it."""
    if not any(table.header):
        raise InputError(
            f"{table.source}: has no header; add a first line such as age,height_m,dbh_cm"
        )
    places = {name: find_column(table, header) for name, header in columns.items() if header}
    for name in (*extra, *LABELS):
        is_there = _has(table, name) if name in extra else name in map(str.lower, table.header)
        if name not in columns and is_there:
            places[name] = find_column(table, name)
    replaced = {_STAND_INS.get(name) for name in places}
    for name in QUANTITIES:
        if name in columns or name in replaced or _STAND_INS.get(name) in places:
            continue
        found = [
            place
            for place, header in enumerate(table.header)
            if BY_HEADER.get(split_header(header)[0]) == name and place not in places.values()
        ]
        found = [place for place in found if table.header[place].lower() == name] or found
        if len(found) > 1:
            first, second = (table.header[place] for place in found[:2])
            raise InputError(
                f"{table.source}: both '{first}' and '{second}' could be {name}; "
                f'rename one, or choose with columns = {{ {name} = "{first}" }}'
            )
        if found:
            places[name] = found[0]
    for stand_in, name in _STAND_INS.items():
        if stand_in in places and name in places:
            raise InputError(f"{table.source}: columns gives both {name} and {stand_in}; keep one")
    if "crown_length_m" in places and "height_m" not in places:
        if "crown_length_m" in columns:
            raise InputError(
                f"{table.source}: a crown length gives the crown base only with a height; "
                'name its header with columns = { height_m = "..." }'
            )
        del places["crown_length_m"]
    if not places.keys() - {"age", *LABELS}:
        raise InputError(
            f"{table.source}: no measurement among the columns "
            f"{', '.join(repr(name[:40]) for name in table.header[:20] if name)}; use headers "
            'such as height_m and dbh_cm, or name them with columns = { height_m = "..." }'
        )
    return places


def _warn_of_near_misses(table: Sheet, unread: list[str], settled: set[str]) -> None:
    """A misspelt header, or one with a unit we do not know, would lose a column unnoticed."""
    ours = {name_key(name): name for name in QUANTITIES}
    for header in unread:
        close = get_close_matches(name_key(header), ours, n=1, cutoff=0.8)
        name = ours[close[0]] if close else None
        name = BY_HEADER.get(split_header(re.split(r"[(\[,]", header)[0])[0], name)
        if name and name not in settled and _STAND_INS.get(name) not in settled:
            warn(
                f"{table.source}: column '{header}' was not read; if it is {name}, rename it "
                f'or give columns = {{ {name} = "{header}" }}'
            )


def _has(table: Sheet, name: str) -> bool:
    return bool(matching_columns(table.header, name))


def _possible_units(
    table: Sheet, header: str, name: str, values: Floats, units: Mapping[str, str]
) -> tuple[str, ...]:
    quantity = QUANTITIES[name]
    if name in units:
        per_base_unit(units[name], quantity.units, f"{table.source}: units.{name}")
        return (str(unit_named(units[name])),)
    if unit := split_header(header)[1]:
        if unit not in quantity.units:
            raise InputError(
                f"{table.source}: column '{header}' is in {unit}, which is no unit of {name}; "
                f'correct the header, or give units = {{ {name} = "{quantity.unit}" }}'
            )
        return (unit,)
    return quantity.likely if (values > 0).any() else (quantity.unit,)


def _in_our_units(
    table: Sheet, places: dict[str, int], numbers: dict[str, Floats], units: Mapping[str, str]
) -> dict[str, Floats]:
    """Convert the columns. A unit that is not stated must be the only one that is possible."""
    headers = {name: table.header[places[name]] for name in numbers}
    converted = {
        name: {
            unit: QUANTITIES[name].convert(values, unit)
            for unit in _possible_units(table, headers[name], name, values, units)
        }
        for name, values in numbers.items()
    }

    def columns_in(reading: dict[str, str]) -> dict[str, Floats]:
        return {name: converted[name][unit] for name, unit in reading.items()}

    readings = [
        dict(zip(converted, choice, strict=True)) for choice in product(*converted.values())
    ]
    possible = [reading for reading in readings if not any(faults(columns_in(reading)))]
    if not possible:
        nearest = min(readings, key=lambda r: sum(f[0].sum() for f in faults(columns_in(r))))
        rows, names, cause = next(faults(columns_in(nearest)))
        row = int(rows.argmax())
        found = " and ".join(
            f"'{headers[name]}' is {numbers[name][row]:g} {nearest[name]}" for name in names
        )
        unit_hint = f', or state its unit with units = {{ {names[0]} = "..." }}'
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
        + (" (the only unit that its values allow)" if len(converted[name]) > 1 else "")
        for name, unit in possible[0].items()
        if headers[name] != name or unit != QUANTITIES[name].unit
    ]
    if understood:
        table.notes.append(f"read {', '.join(understood)}")
    return columns_in(possible[0])

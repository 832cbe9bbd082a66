"""Reading a table of measurements into our names and units."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd

from calibrate.errors import InputError, unknown_name
from calibrate.formats.measurements import stand_columns
from calibrate.formats.measurements.columns import (
    LABELS,
    choose_columns,
    require_measurement,
    warn_of_near_misses,
)
from calibrate.formats.measurements.conversion import in_our_units
from calibrate.formats.measurements.headers import names_by_header, readable
from calibrate.formats.measurements.selection import (
    filter_frame,
    filter_rows,
    keep_means,
    matching_columns,
)
from calibrate.formats.sheets import Sheet, read_sheet
from calibrate.formats.sheets.numbers import is_blank
from calibrate.formats.units import name_key, split_header
from calibrate.notes import Note

COLUMNS_NOT_READ = "columns-not-read"
TABLE_LIMIT_BYTES = 64 * 2**20
_NOTHING: Mapping[str, Any] = MappingProxyType({})
_MOST_NAMED = 12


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
    notes: list[Note]


def read_measurements(
    path: Path,
    *,
    columns: Mapping[str, str] = _NOTHING,
    units: Mapping[str, str] = _NOTHING,
    where: Mapping[str, object] = _NOTHING,
    sheet: str | None = None,
    extra: Sequence[str] = (),
    of_stands: bool = False,
    needs_measurement: bool = True,
) -> MeasurementTable:
    """Read delimited text or a workbook.

    Parameters
    ----------
    columns : the file's header for each of our names; "" leaves a column out
    units : the file's unit for each of our names
    where : a value, a list of values or {"min": ..., "max": ...} for each column to filter by,
        under the file's header and in its unit, or under our name and in our unit
    sheet : which sheet of a workbook
    extra : further columns, read as plain numbers
    of_stands : also read `stand`, `density_per_ha`, `n` and each `NAME_sd`
    needs_measurement : refuse a table that has only ages and labels
    """
    path = Path(path)
    of_stand = stand_columns.names(extra)
    quantities, by_header = readable(), names_by_header()
    names = [*quantities, *LABELS, *of_stand, *extra]
    for kind, given, known in (("columns", columns, names), ("units", units, quantities)):
        for name in given:
            if name not in known:
                raise InputError(f"{path}: {kind}: {unknown_name('measurement', name, known)}")
    asked = {name_key(name) for name in (*columns.values(), *where, *extra) if name}

    def wanted(header: str) -> bool:
        key = split_header(header)[0]
        return key in by_header or key in asked or name_key(header) in asked

    table = read_sheet(path, wanted, sheet=sheet, limit_bytes=TABLE_LIMIT_BYTES)
    places = choose_columns(table, {k: v for k, v in columns.items() if k not in of_stand}, extra)
    if needs_measurement:
        require_measurement(table, places)
    if unused := [name for name in units if name not in places]:
        raise InputError(
            f"{table.source}: a unit is given for {unused[0]}, but no column is read as that; "
            f'name its header with columns = {{ {unused[0]} = "..." }}'
        )
    stand_places = stand_columns.choose(table, columns, places) if of_stands else {}
    stand_of_line = stand_columns.stands_by_line(table, stand_places)
    ours = [name for name in where if name in names and not matching_columns(table.header, name)]
    by_value = {name: where[name] for name in ours if name in quantities}
    headers = {name: table.header[place] for name, place in (places | stand_places).items()}
    headers = {name: header for name, header in (dict(columns) | headers).items() if name in ours}
    filter_rows(table, {headers.get(k, k): v for k, v in where.items() if k not in by_value})
    before = set(table.lines)
    keep_means(table)
    other_statistics = before - set(table.lines)

    frame, file_units = _measurements(table, places, units, extra)
    values = [column for name, column in frame.items() if name != "age"]
    if needs_measurement and np.isnan(values).all():
        raise InputError(f"{table.source}: every measurement is blank; fill some in")
    measured = [name for name in frame if name != "age"]
    for name in LABELS:
        if name in places:
            frame[name] = [None if is_blank(cell) else cell for cell in table.cells(places[name])]
    frame |= stand_columns.read(table, stand_places, file_units)
    stand_columns.check_counts(table, stand_places, frame, columns)
    read = {*places.values(), *stand_places.values()}
    others = [name for i, name in enumerate(table.header) if name and i not in read]
    warn_of_near_misses(table, others, {*frame, *columns, *places})
    if others:
        more = f" and {len(others) - _MOST_NAMED} more" if len(others) > _MOST_NAMED else ""
        named = ", ".join(map(repr, others[:_MOST_NAMED]))
        table.note(COLUMNS_NOT_READ, f"columns not read: {named}{more}")
    index = pd.Index(table.lines, name="line" if table.separator else "row")
    kept = filter_frame(pd.DataFrame(frame, index), by_value, table.source)
    all_trees = {line: s for line, s in stand_of_line.items() if line not in other_statistics}
    stand_columns.note_cut_stands(table, all_trees, kept.index)
    notes = [note._replace(about=path.name) for note in table.notes]
    return MeasurementTable(kept, int(kept[measured].isna().to_numpy().sum()), notes)


def _measurements(
    table: Sheet, places: dict[str, int], units: Mapping[str, str], extra: Sequence[str]
) -> tuple[dict[str, Any], dict[str, str]]:
    """The columns of numbers under our names, and the unit that each had in the file."""
    numbers = {name: table.numbers(place) for name, place in places.items() if name not in LABELS}
    measured = {name: numbers[name] for name in readable() if name in numbers}
    frame, file_units = in_our_units(table, places, measured, units)
    if "crown_length_m" in frame:
        frame["crown_base_m"] = np.round(frame["height_m"] - frame.pop("crown_length_m"), 12)
    if "crown_width_m" in frame:
        frame["crown_radius_m"] = frame.pop("crown_width_m") / 2
    frame = {name: frame[name] for name in readable() if name in frame}
    frame |= {name: numbers[name] for name in extra if name in numbers and name not in frame}
    return frame, file_units

"""Finding a column by its header, and choosing rows by their values."""

from collections.abc import Mapping
from contextlib import suppress

import numpy as np
import pandas as pd

from calibrate.arrays import Flags, Floats
from calibrate.errors import InputError, unknown_name
from calibrate.formats.sheets import Sheet
from calibrate.formats.sheets.numbers import to_number
from calibrate.formats.units import name_key, split_header
from calibrate.words import listed

_MEANS = frozenset(("mean", "average", "avg"))
_OTHER_STATISTICS = frozenset(
    ("sd", "std", "stdev", "stddev", "standarddeviation", "se", "sem", "standarderror", "cv")
) | {"variance", "var", "min", "max", "minimum", "maximum", "median", "n", "count"}


def matching_columns(header: list[str], name: str) -> list[int]:
    """The columns of that name: exactly, or but for case and punctuation, or but for a unit."""
    for same in (
        lambda other: other == name.strip(),
        lambda other: name_key(other) == name_key(name),
        lambda other: split_header(other)[0] == name_key(name),
    ):
        if found := [place for place, other in enumerate(header) if other and same(other)]:
            return found
    return []


def find_column(table: Sheet, name: str) -> int:
    found = matching_columns(table.header, name)
    if not found:
        known = filter(None, table.header)
        raise InputError(f"{table.source}: {unknown_name('column', name, known)}")
    if len(found) > 1:
        raise InputError(
            f"{table.source}: columns {found[0] + 1} and {found[1] + 1} are both '{name}'; "
            "rename or remove one"
        )
    return found[0]


def filter_rows(table: Sheet, where: Mapping[str, object]) -> None:
    """Keep the rows that meet every condition."""
    # Ranges come last, so that they read numbers only in rows that are otherwise wanted.
    for name, condition in sorted(where.items(), key=lambda item: isinstance(item[1], Mapping)):
        column = find_column(table, name)
        if isinstance(condition, Mapping):
            kept = _in_range(table.numbers(column), condition, table.source, name)
        else:
            choices = condition if isinstance(condition, list | tuple | set) else [condition]
            accepted = {_comparable(str(choice), {"."}) for choice in choices}
            values = [_comparable(cell, table.marks) for cell in table.cells(column)]
            kept = np.array([value in accepted for value in values])
            absent = [str(x) for x in choices if _comparable(str(x), {"."}) not in values]
            if absent and kept.any():
                table.warn("filter-unmet", f"where finds no row with '{name}' = {listed(absent)}")
        if not kept.any():
            present = list(dict.fromkeys(table.cells(column)))
            raise InputError(
                f"{table.source}: no row is left with '{name}' = {condition!r}; the column has "
                f"{', '.join(present[:12])}{', ...' if len(present) > 12 else ''}"
            )
        table.keep(np.flatnonzero(kept).tolist())


def filter_frame(frame: pd.DataFrame, where: Mapping[str, object], source: str) -> pd.DataFrame:
    """Keep the rows whose measurements, in our units, meet every condition."""
    for name, condition in where.items():
        if name not in frame:
            raise InputError(f"{source}: where names {name}, but no column is read as that")
        values = frame[name].to_numpy()
        if isinstance(condition, Mapping):
            frame = frame[_in_range(values, condition, source, name)]
        else:
            choices = condition if isinstance(condition, list | tuple | set) else [condition]
            frame = frame[frame[name].isin([_comparable(str(each), {"."}) for each in choices])]
        if frame.empty:
            raise InputError(
                f"{source}: no row is left with {name} = {condition!r}; it runs from "
                f"{pd.Series(values).min():g} to {pd.Series(values).max():g}"
            )
    return frame


def keep_means(table: Sheet) -> None:
    """Where a column says which statistic each row holds, only the means are of trees."""
    for column, header in enumerate(table.header):
        labels = set(table.cells(column))
        keys = set(map(name_key, labels)) if len(labels) <= len(_OTHER_STATISTICS) else set()
        if keys & _MEANS and keys & _OTHER_STATISTICS and keys <= _MEANS | _OTHER_STATISTICS | {""}:
            cells = table.cells(column)
            kept = [row for row, cell in enumerate(cells) if name_key(cell) in _MEANS]
            table.keep(kept)
            table.warn(
                "other-statistics",
                f"skipped {len(cells) - len(kept)} row(s) that column '{header}' marks as other "
                "statistics than the mean; give a spread as a column, such as height_m_sd",
            )


def _comparable(cell: str, marks: set[str]) -> str | float:
    with suppress(ValueError):
        if not np.isnan(number := to_number(cell, marks)):
            return number
    return " ".join(cell.casefold().split())


def _in_range(values: Floats, limits: Mapping[str, object], source: str, name: str) -> Flags:
    bounds = {"min": -np.inf, "max": np.inf}
    for key, value in limits.items():
        if key not in bounds or isinstance(value, bool) or not isinstance(value, int | float):
            raise InputError(
                f"{source}: the filter on '{name}' has {key} = {value!r}; "
                "a range is written { min = 10, max = 40 }"
            )
        bounds[key] = value
    return (values >= bounds["min"]) & (values <= bounds["max"])

"""Choosing the rows and cells that count."""

from collections import Counter
from collections.abc import Mapping
from contextlib import suppress

import numpy as np

from calibrate.arrays import Flags, Floats
from calibrate.errors import InputError
from calibrate.formats.measurements import headers
from calibrate.formats.measurements.columns import find_column, matching_columns, our_names
from calibrate.formats.measurements.headers import SPECIES, STAND, readable
from calibrate.formats.measurements.inventory import Inventory
from calibrate.formats.measurements.names import as_compared
from calibrate.formats.sheets import Sheet
from calibrate.formats.sheets.numbers import to_number
from calibrate.formats.units import name_key
from calibrate.words import listed

_MEANS = frozenset(("mean", "average", "avg"))
_OTHER_STATISTICS = frozenset(
    ("sd", "std", "stdev", "stddev", "standarddeviation", "se", "sem", "standarderror", "cv")
) | {"variance", "var", "min", "max", "minimum", "maximum", "median", "n", "count"}
_NAMES = (*headers.LABELS, STAND, headers.PLOT, headers.SITE, SPECIES, headers.STATUS)
_OF_DENSITY = (headers.DENSITY, *headers.WEIGHT_SOURCES)


def blank_codes(table: Inventory) -> None:
    """Empty the cells that `missing` names. A tree or plot may well be number 999."""
    sheet, missing = table.sheet, table.asked.missing
    if not isinstance(missing, Mapping):
        missing = {name: missing for name in table.places if name not in _NAMES and missing}
    for name in missing.keys() & table.places.keys():
        place, codes = table.places[name], {_comparable(str(each), {"."}) for each in missing[name]}
        coded = {
            cell for cell in set(sheet.cells(place)) if _comparable(cell, sheet.marks) in codes
        }
        for cells in sheet.rows:
            if cells[place] in coded:
                cells[place] = ""


def choose_by_cells(table: Inventory) -> None:
    """Apply the conditions that go by the file's own cells, before any of the others is checked."""
    sheet, where = table.sheet, table.asked.where
    # Ranges come last, so that they read numbers only in rows that are otherwise wanted.
    for name, condition in sorted(where.items(), key=lambda item: isinstance(item[1], Mapping)):
        is_ours = name in our_names(table.asked) and not matching_columns(sheet.header, name)
        if is_ours and name in readable():
            table.conditions[name] = condition
            continue
        header = table.asked.columns.get(name, name) if is_ours else name
        header = table.header(name) if is_ours and name in table.places else header
        column = find_column(sheet, header)
        kept = _meets(sheet, column, header, condition)
        if column != table.places.get(SPECIES):
            _filter(table, kept)
        elif STAND in table.values and table.places.keys() & _OF_DENSITY:
            # The other species of these stands stay until they have been counted in the density.
            table.values[headers.IS_CHOSEN], stands = kept, set(table.values[STAND][kept])
            table.keep(np.array([stand in stands for stand in table.values[STAND]]))
        else:
            table.keep(kept)


def choose_by_age(table: Inventory) -> None:
    if "age" in table.conditions:
        _filter(table, _has_value(table, "age", table.conditions.pop("age")))


def choose_trees(table: Inventory) -> None:
    """Apply the conditions on species and sizes, now that every tree has counted in the density."""
    if headers.IS_CHOSEN in table.values:
        table.keep(table.values[headers.IS_CHOSEN])
    for name, condition in table.conditions.items():
        _filter(table, _has_value(table, name, condition))
    if not (STAND in table.places and STAND in table.values):
        return
    lost, kept = Counter(table.filtered), Counter(table.values[STAND].tolist())
    if cut := [f"{n} of {n + lost[s]} in stand {s}" for s, n in kept.items() if lost[s]]:
        table.sheet.warn(
            "stand-cut-by-filter",
            f"where keeps only some rows of a stand, which may bias its mean: {listed(cut, 4)}",
        )


def keep_means(table: Inventory) -> None:
    """Where a column says which statistic each row holds, only the means are of trees."""
    for column, header in enumerate(table.sheet.header):
        labels = set(cells := table.sheet.cells(column))
        keys = set(map(name_key, labels)) if len(labels) <= len(_OTHER_STATISTICS) else set()
        if keys & _MEANS and keys & _OTHER_STATISTICS and keys <= _MEANS | _OTHER_STATISTICS | {""}:
            table.keep(np.array([name_key(cell) in _MEANS for cell in cells]))
            table.sheet.warn(
                "other-statistics",
                f"skipped {len(cells) - len(table)} row(s) that column '{header}' marks as other "
                "statistics than the mean; give a spread as a column, such as height_m_sd",
            )


def _filter(table: Inventory, kept: Flags) -> None:
    if STAND in table.values:
        table.filtered += table.values[STAND][~kept].tolist()
    table.keep(kept)


def _meets(sheet: Sheet, column: int, name: str, condition: object) -> Flags:
    cells = sheet.cells(column)
    present = {cell: _comparable(cell, sheet.marks) for cell in dict.fromkeys(cells)}
    if isinstance(condition, Mapping):
        kept = _in_range(sheet.numbers(column), condition, sheet.source, name)
    else:
        accepted = _choices(condition)
        kept = np.array([present[cell] in accepted for cell in cells])
        absent = [text for value, text in accepted.items() if value not in present.values()]
        if absent and kept.any():
            sheet.warn("filter-unmet", f"where finds no row with '{name}' = {listed(absent)}")
    if not kept.any():
        raise InputError(
            f"{sheet.source}: no row is left with '{name}' = {condition!r}; the column has "
            f"{', '.join([*present][:12])}{', ...' if len(present) > 12 else ''}"
        )
    return kept


def _has_value(table: Inventory, name: str, condition: object) -> Flags:
    """Whether each row's measurement, in our unit, meets the condition."""
    source = table.sheet.source
    if name not in table.values:
        raise InputError(f"{source}: where names {name}, but no column is read as that")
    values = table.values[name]
    if isinstance(condition, Mapping):
        kept = _in_range(values, condition, source, name)
    else:
        kept = np.isin(values, [each for each in _choices(condition) if isinstance(each, float)])
    if not kept.any():
        raise InputError(
            f"{source}: no row is left with {name} = {condition!r}; it runs from "
            f"{np.fmin.reduce(values):g} to {np.fmax.reduce(values):g}"
        )
    return kept


def _choices(condition: object) -> dict[str | float, str]:
    given = condition if isinstance(condition, list | tuple | set) else [condition]
    return {_comparable(str(choice), {"."}): str(choice) for choice in given}


def _comparable(cell: str, marks: set[str]) -> str | float:
    with suppress(ValueError):
        if not np.isnan(number := to_number(cell, marks)):
            return number
    return as_compared(cell)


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

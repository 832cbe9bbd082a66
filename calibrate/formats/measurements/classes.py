"""Stand tables: a row for each diameter class, with the number of its trees."""

import re
from itertools import pairwise

import numpy as np

from calibrate.arrays import Floats, Integers
from calibrate.formats.measurements import headers
from calibrate.formats.measurements.headers import COUNT, DBH, DENSITY, IS_CLASS, STAND, WEIGHT
from calibrate.formats.measurements.inventory import Inventory, distinct
from calibrate.formats.measurements.visits import visits
from calibrate.formats.sheets.numbers import is_blank
from calibrate.formats.units import name_key, split_header

_RANGE = re.compile(r"([0-9]+(?:[.,][0-9]+)?) *(?:-|\u2013|to) *([0-9]+(?:[.,][0-9]+)?)")
_TALLY = re.compile(r"(tree|stem)?count|tally|freq(uency)?|(number|no|n)(of)?(trees|stems)|stems")
_NARROWEST_CLASS_CM = 0.99
_WIDE_RATIO = 1.5  # of the thickest class to the thinnest; the means of plots lie closer together


def read_midpoints(table: Inventory) -> None:
    """A class that is written 8-12 is read as 10."""
    for name in table.places.keys() & {DBH, headers.DBH_CLASS, headers.GIRTH}:
        place = table.places[name]
        ranges = {c: _RANGE.fullmatch(c) for c in set(table.sheet.cells(place)) if not is_blank(c)}
        for cells in table.sheet.rows if all(ranges.values()) else ():
            if found := ranges.get(cells[place]):
                low, high = (float(end.replace(",", ".")) for end in found.groups())
                cells[place] = f"{(low + high) / 2:.4f}"


def recognise(table: Inventory) -> None:
    """The rows are classes if their DBHs are, and a column gives each its own number of trees."""
    values = table.values
    if not table.asked.of_stands or DBH not in values:
        return
    groups = [rows for rows in visits(table, headers.PLOT, headers.SPECIES) if len(rows) > 1]
    is_named = _has_class_column(table, groups)
    if not groups or not (is_named or _is_grid(values[DBH], groups)):
        return
    _choose_tally(table)
    numbers = [name for name in (WEIGHT, COUNT) if name in values and _vary(values[name], groups)]
    if COUNT in numbers and COUNT not in table.asked.columns and _run_on(values[COUNT], groups):
        numbers.remove(COUNT)
    # Without names, rows of one age with a density each may be the stands of a spacing trial.
    is_one_stand = STAND in values or is_named or _has_peak(table, groups)
    if (
        WEIGHT not in values
        and DENSITY in values
        and is_one_stand
        and _vary(values[DENSITY], groups)
    ):
        values[WEIGHT], table.places[WEIGHT] = values.pop(DENSITY), table.places.pop(DENSITY)
        if DENSITY in table.units:
            table.units[WEIGHT] = table.units.pop(DENSITY)
        numbers.append(WEIGHT)
    if not numbers:
        return
    table.sheet.note(
        "diameter-classes",
        f"each row is taken as a diameter class, with its trees in '{table.header(numbers[-1])}'",
    )
    values[IS_CLASS] = np.ones(len(table), dtype=bool)
    for name in table.measurements():  # A class's trees are taken to be alike.
        values.setdefault(name + headers.SD, np.zeros(len(table)))
    table.keep(np.all([values[name] != 0 for name in numbers], axis=0))


def _has_class_column(table: Inventory, groups: list[Integers]) -> bool:
    by_header = headers.names_by_header()
    return any(
        all(len({table.sheet.rows[row][place] for row in rows}) == len(rows) for rows in groups)
        for place, header in enumerate(table.sheet.header)
        if by_header.get(split_header(header)[0]) == headers.DBH_CLASS
    )


def _is_grid(dbh_cm: Floats, groups: list[Integers]) -> bool:
    """Whether each stand's DBHs go up in the same steps, with few left out."""
    steps = np.concatenate([np.diff(np.sort(dbh_cm[rows])) for rows in groups])
    if len(steps) == len(groups) or not steps.min() >= _NARROWEST_CLASS_CM:
        return False
    widths = steps / steps.min()
    # Midpoints that were converted from inches have been rounded.
    is_even = np.allclose(widths, np.round(widths), rtol=0.05) and np.median(widths) < 1.5
    is_wide = [dbh_cm[rows].max() >= _WIDE_RATIO * dbh_cm[rows].min() for rows in groups]
    return bool(is_even and np.mean(is_wide) >= 0.5)


def _choose_tally(table: Inventory) -> None:
    """These headers are too vague to be read in any other kind of table."""
    for place, header in table.unread().items():
        if COUNT not in {*table.places, *table.asked.columns} and _TALLY.fullmatch(
            name_key(header)
        ):
            table.places[COUNT], table.values[COUNT] = place, table.sheet.numbers(place)


def _vary(numbers: Floats, groups: list[Integers]) -> bool:
    """By more than a slip in a column that should be level."""
    changes = sum(max(len(distinct(numbers[rows])) - 1, 0) for rows in groups)
    return changes > 1 and 3 * changes >= sum(len(rows) - 1 for rows in groups)


def _run_on(numbers: Floats, groups: list[Integers]) -> bool:
    """As the numbers of trees do: 1, 2, 3."""
    return all((np.diff(np.sort(numbers[rows])) == 1).all() for rows in groups)


def _has_peak(table: Inventory, groups: list[Integers]) -> bool:
    """In a spacing trial, the thicker trees are always the fewer."""
    if DENSITY not in table.values:
        return False
    by_dbh = (table.values[DENSITY][rows[np.argsort(table.values[DBH][rows])]] for rows in groups)
    return all(any(2 * thin < thick for thin, thick in pairwise(each)) for each in by_dbh)

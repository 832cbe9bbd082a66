"""Rows before and after a thinning. The model's tree is compared with the stand before it."""

import re

import numpy as np

from calibrate.arrays import Integers
from calibrate.formats.measurements import headers
from calibrate.formats.measurements.headers import DENSITY, STAND, THINNED_TO, THINNING
from calibrate.formats.measurements.inventory import Inventory, distinct, rows_by_key
from calibrate.formats.units import name_key
from calibrate.words import listed

_BEFORE, _AFTER, _REMOVED = "before", "after", "removed"
_LABELS = {
    _BEFORE: r"(standing|maincrop|stand)?(before|pre)(thin(ning)?|cut|harvest)?|vor|ennen",
    _AFTER: r"(standing|maincrop|stand)?(after|post)(thin(ning)?|cut|harvest)?|remaining|residual"
    r"|nach|verbleibend|jalkeen",
    _REMOVED: r"removed|removals?|thinnings?|thinned|ausscheidend|poistuma",
}
_MOST_LABELS = 8  # A column with more says something else.


def read_phases(table: Inventory) -> None:
    """Find the column that says which rows are of the stand after a thinning."""
    if not table.asked.of_stands or STAND not in table.values:
        return
    if table.asked.columns.get(THINNING) == "":
        return
    for place in [table.places[THINNING]] if THINNING in table.places else table.unread():
        cells = table.sheet.cells(place)
        phases = {c: _phase(c) for c in set(cells)} if len(set(cells)) <= _MOST_LABELS else {}
        if _AFTER in phases.values() and len(set(phases.values())) > 1:
            table.places[THINNING] = place
            found = np.array([phases[cell] or _BEFORE for cell in cells], dtype=object)
            table.values[THINNING] = found
            if (removed := found == _REMOVED).any():
                lines = table.lines(np.flatnonzero(removed))
                table.sheet.note("removals-left-out", f"left out the removed trees, on {lines}")
                table.keep(~removed)
            return


def read_thinnings(table: Inventory) -> None:
    values = table.values
    if not table.asked.of_stands or not values.keys() >= {STAND, "age"}:
        return
    thinned_to, is_after = np.full(len(table), np.nan), np.zeros(len(table), dtype=bool)
    found = []
    for stand in table.groups(STAND):
        by_age = [stand[own] for own in rows_by_key(values["age"][stand].tolist())]
        for rows in by_age:
            if len(rows) > 1 and 0 < len(after := _rows_after(table, rows, stand)) < len(rows):
                left = distinct(values[DENSITY][after]) if DENSITY in values else ()
                thinned_to[rows], is_after[after] = min(left, default=np.nan), True
                found.append(f"{values[STAND][rows[0]]} at {values['age'][rows[0]]:g} years")
    if found:
        lines = table.lines(np.flatnonzero(is_after))
        table.sheet.note(
            "thinnings",
            f"stand {listed(found)} was thinned; its density falls there, and the model is "
            f"compared with the trees before that, not with {lines}",
        )
        values[THINNED_TO] = thinned_to
        table.keep(~is_after)


def _phase(cell: str) -> str:
    return next(
        (name for name, words in _LABELS.items() if re.fullmatch(words, name_key(cell))), ""
    )


def _rows_after(table: Inventory, rows: Integers, stand: Integers) -> Integers:
    """Unlabelled rows must have two densities that carry on from the stand's other ages."""
    values, none = table.values, rows[:0]
    if THINNING in values:
        return rows[values[THINNING][rows] == _AFTER]
    if DENSITY not in values or len(pair := distinct(values[DENSITY][rows])) != 2:
        return none
    densities, ages = values[DENSITY], values["age"]
    before, after = (rows[densities[rows] == each] for each in (max(pair), min(pair)))
    earlier = distinct(densities[stand[ages[stand] < ages[rows[0]]]])
    later = distinct(densities[stand[ages[stand] > ages[rows[0]]]])
    carries_on = min(earlier, default=np.inf) >= max(pair) and min(pair) >= max(later, default=0)
    # One odd row among many is a slip, and two plots or species side by side are no thinning.
    is_balanced = (len(before) == 1) == (len(after) == 1) and len(after) <= len(before)
    is_same = all(
        distinct(values[name][after]) <= distinct(values[name][before])
        for name in (headers.PLOT, headers.SPECIES)
        if name in values
    )
    words = [{table.sheet.rows[each[0]][i] for each in (before, after)} for i in table.unread()]
    is_same &= not any(len(two) == 2 and all(map(str.isalpha, two)) for two in words)
    return after if (earlier or later) and carries_on and is_balanced and is_same else none

"""How many trees on a hectare each row stands for, and the densities that those add up to."""

import math
import re

import numpy as np

from calibrate.arrays import Floats, Integers
from calibrate.errors import InputError
from calibrate.formats import units
from calibrate.formats.measurements.headers import (
    BAF,
    COUNT,
    DBH,
    DENSITY,
    IS_CLASS,
    PLOT,
    PLOT_AREA,
    PLOT_RADIUS,
    SPECIES,
    STAND,
    WEIGHT,
    WEIGHT_SOURCES,
    likeliest_header,
)
from calibrate.formats.measurements.inventory import Inventory, distinct, filled
from calibrate.formats.measurements.visits import visits

_LARGEST_FACTOR_PER_HA = 250.0  # that of a plot of 40 m2; few plots of trees are smaller
# Twice that is suspect too, if it is the same on three plots that differ in their numbers of trees.
_SHARED_FACTOR_TIMES, _FEWEST_SHARING = 2, 3
_FEWEST_IN_PLOT = 5
_IMPERIAL_BAF_M2_PER_HA = units.HECTARE_M2 / 43_560  # a square foot on an acre
_VAGUE_HEADER = re.compile(r"(sampl(e|ing)|tree)?(weight|wt|factor|multiplier)|area(m2|ha|acres?)?")
_MOST_PLOT_SIZES = 4  # in one stand; a column with more values is a measurement
# Closed stands have from about 10 to 80 m2 of basal area on a hectare.
_OPEN_M2_PER_HA, _DENSEST_M2_PER_HA = 8.0, 120.0


def question_sparse_densities(table: Inventory) -> None:
    """'trees/ha' beside each tree may be the stand's density, or what that tree stands for."""
    values = table.values
    is_told = DENSITY in table.asked.columns or _source(table)
    if DENSITY not in values or is_told or table.has_means() or "position" in values:
        return
    tallies = [rows for rows in visits(table, PLOT) if len(rows) >= _FEWEST_IN_PLOT]
    is_shared = len(distinct(values[DENSITY])) == 1 and len({*map(len, tallies)}) >= _FEWEST_SHARING
    largest = _LARGEST_FACTOR_PER_HA * (_SHARED_FACTOR_TIMES if is_shared else 1)
    suspect = [rows for rows in tallies if _may_be_factors(table, rows, largest)]
    if 2 * len(suspect) <= len(tallies):
        return
    header, factors = table.header(DENSITY), values[DENSITY][suspect[0]]
    question = (
        f"'{header}' may be the stand's density, {factors[0]:,.0f} a hectare on "
        f"{table.sheet.line(suspect[0][0])}, or the trees that each row stands for, which add up "
        f'to {math.fsum(factors):,.0f}; give columns = {{ {WEIGHT} = "{header}" }} for the sum, or '
        f'{{ {DENSITY} = "{header}" }} for so open a stand'
    )
    if header != DENSITY:
        raise InputError(f"{table.sheet.source}: {question}")
    table.sheet.warn("density-or-weight", question)


def _may_be_factors(table: Inventory, rows: Integers, largest: float) -> bool:
    factors = table.values[DENSITY][rows]
    if not 0 < factors.min() <= largest:
        return False
    dbh_cm = table.values[DBH][rows] if DBH in table.values else np.empty(0)
    if not (dbh_cm > 0).any():
        return bool(factors.min() <= largest / 2)
    basal_m2 = factors.min() * np.pi * np.mean((dbh_cm[dbh_cm > 0] / 200) ** 2)
    return bool(basal_m2 < _OPEN_M2_PER_HA and basal_m2 * len(rows) < _DENSEST_M2_PER_HA)


def read_weights(table: Inventory) -> None:
    """From the row's own column, or from the area of the plot that it was tallied on."""
    values = table.values
    name = _source(table)
    if name is None:
        return
    counts = np.nan_to_num(values[COUNT], nan=1) if COUNT in values else np.ones(len(table))
    if name == BAF:
        values[WEIGHT] = counts * _from_basal_area(table)
    elif name != WEIGHT:
        values[WEIGHT] = units.HECTARE_M2 * counts / _plot_areas_m2(table, name)
    elif "exp" in table.header(WEIGHT).lower() or "factor" in table.header(WEIGHT).lower():
        values[WEIGHT] = values[WEIGHT] * counts  # A factor is that of each tree in the row.
    table.refuse(name, values[WEIGHT] < 0, "a row cannot stand for fewer than no trees")
    is_blank = np.isnan(values[WEIGHT])
    lacking = np.zeros(len(table), dtype=bool)
    for rows in visits(table) if is_blank.any() else ():
        lacking[rows] = is_blank[rows] & ~is_blank[rows].all()
    table.refuse(name, lacking, "other rows of its stand have one; fill it in")
    if (idle := values[WEIGHT] == 0).any():
        lines = table.lines(np.flatnonzero(idle))
        table.sheet.note("rows-left-out", f"left out {lines}, which stand for no trees")
        table.keep(~idle)


def sum_densities(table: Inventory) -> None:
    """A stand without a density of its own gets the mean of its plots' sums."""
    values = table.values
    if not (name := _source(table)) or np.isnan(values[WEIGHT]).all():
        return
    densities = values.get(DENSITY, np.full(len(table), np.nan))
    summed, has_plots = [], False
    for rows in visits(table):
        # The area beside a lone mean does not say how many trees there were.
        is_uncounted = name != WEIGHT and len(rows) == 1 and COUNT not in values
        if distinct(densities[rows]) or np.isnan(values[WEIGHT][rows]).any() or is_uncounted:
            continue
        plots = max(len(distinct(values[PLOT][rows])), 1) if PLOT in values else 1
        densities[rows] = float(f"{math.fsum(values[WEIGHT][rows]) / plots:.12g}")
        summed.append(rows[0])
        has_plots |= plots > 1
    sentence = f"rows are weighted by the trees that '{table.header(name)}' makes them stand for"
    if summed:
        values[DENSITY] = densities
        sentence += (
            f", and a stand's density is their sum, such as {densities[summed[0]]:,.0f} a hectare "
            f"from {table.sheet.line(summed[0])} on; give {DENSITY} if some trees have no row"
        )
    if has_plots:
        sentence += (
            f". A stand's plots are averaged; if they are parts of one, give "
            f'columns = {{ {PLOT} = "" }}'
        )
    if summed or IS_CLASS in values or any(len(rows) > 1 for rows in table.groups(STAND, SPECIES)):
        table.sheet.note("rows-weighted", sentence)


def warn_of_unread_weights(table: Inventory) -> None:
    """Rows that count alike, though they should not, give a wrong mean that nothing else shows."""
    unread, asked = table.unread(), table.asked
    if not asked.of_stands:
        named = (asked.columns.get(name, likeliest_header(name, unread)) for name in WEIGHT_SOURCES)
        if header := next(filter(None, named), None):
            table.sheet.warn(
                "weights-unused",
                f"every row counts alike, whatever '{header}' says; add a line [stands] to weigh "
                "the rows by it",
            )
        return
    for place, header in () if _source(table) or WEIGHT in asked.columns else unread.items():
        if not _VAGUE_HEADER.fullmatch(key := units.name_key(header)):
            continue
        tallies = [rows for rows in visits(table) if len(rows) >= _FEWEST_IN_PLOT]
        kinds = max(
            (len({table.sheet.rows[i][place] for i in rows}) for rows in tallies), default=0
        )
        if (DENSITY in table.values) < kinds <= _MOST_PLOT_SIZES:
            name = PLOT_AREA if key.startswith("area") else WEIGHT
            table.sheet.warn(
                "weights-unused",
                f"every row counts alike; if '{header}' tells how many trees each stands for, give "
                f'columns = {{ {name} = "{header}" }}',
            )


def _from_basal_area(table: Inventory) -> Floats:
    """Through a prism or a relascope, each tree stands for the same basal area."""
    if DBH not in table.values:
        return _unusable(
            table, BAF, "is a basal area factor, which needs each tree's DBH; add that"
        )
    factors = filled(table.sheet.numbers(table.places[BAF]), table.groups(STAND, PLOT))
    stated = units.name_key(table.asked.units.get(BAF) or table.header(BAF))
    is_imperial = "ft" in stated or (
        "m2" not in stated and units.IMPERIAL & {*table.units.values()}
    )
    table.units[BAF] = "ft2/acre" if is_imperial else "m2/ha"
    dbh_m = np.where(table.values[DBH] > 0, table.values[DBH], np.nan) / 100
    table.refuse(DBH, np.isnan(dbh_m) & (factors > 0), "a basal area factor needs it; fill it in")
    return factors * (_IMPERIAL_BAF_M2_PER_HA if is_imperial else 1) / (np.pi * dbh_m**2 / 4)


def _source(table: Inventory) -> str | None:
    return next((name for name in WEIGHT_SOURCES if name in table.places), None)


def _plot_areas_m2(table: Inventory, name: str) -> Floats:
    sizes = filled(table.sheet.numbers(table.places[name]), table.groups(STAND, PLOT))
    table.refuse(name, sizes <= 0, "a plot has a size; correct it")
    header, given = table.header(name), table.asked.units.get(name)
    if name == PLOT_AREA and (unit_m2 := units.ground_area_m2(given or header)):
        return sizes * unit_m2
    unit = units.unit_named(given) if given else units.split_header(header)[1]
    if name == PLOT_RADIUS and unit in units.LENGTH:
        return np.pi * (sizes / units.LENGTH[unit]) ** 2
    is_level = all(len(distinct(sizes[rows])) < 2 for rows in visits(table))
    if DENSITY in table.values and not given and is_level:
        return np.full(len(table), np.nan)  # Nothing depends on it.
    choices = '"m2" }, "ha" or "acre"' if name == PLOT_AREA else '"m" } or "ft"'
    cause = f"has no known unit; put it in the header, or give units = {{ {name} = {choices}"
    return _unusable(table, name, cause)


def _unusable(table: Inventory, name: str, cause: str) -> Floats:
    """No weights. That is an error only if the experiment asks for them."""
    if name in {*table.asked.columns, *table.asked.units}:
        raise InputError(f"{table.sheet.source}: '{table.header(name)}' {cause}")
    table.sheet.warn(
        "weights-unused", f"every row counts alike, since '{table.header(name)}' {cause}"
    )
    return np.full(len(table), np.nan)

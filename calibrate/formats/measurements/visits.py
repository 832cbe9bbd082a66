"""Which rows of a table were in a stand at one time."""

from collections import Counter
from collections.abc import Mapping
from itertools import pairwise
from statistics import median

from calibrate.arrays import Integers
from calibrate.formats.measurements.headers import PLOT, SPECIES, STAND, THINNING
from calibrate.formats.measurements.inventory import Inventory, distinct, rows_by_key

_CLOSE_SHARE = 0.1  # of the age; visits are seldom nearer to each other
TREES_IN_VISIT = 5  # Most visits measure this many, and few ring counts are so common.


def visits(table: Inventory, *apart_by: str) -> list[Integers]:
    """The rows of each stand and age, or of a whole stand whose trees have ages of their own."""
    keys = table.keys(STAND, THINNING, *apart_by)
    ages = table.keys("age")
    for rows in table.groups(STAND) if table.values.keys() >= {STAND, "age"} else ():
        if len(rows) > 1 and _has_own_ages(table, rows):
            for row in rows:
                ages[row] = ()
    return rows_by_key(zip(keys, ages, strict=True))


def _has_own_ages(table: Inventory, rows: Integers) -> bool:
    values = table.values
    ages = values["age"][rows].tolist()
    if len(kinds := distinct(values["age"][rows])) < 2:
        return False
    species = values[SPECIES][rows].tolist() if SPECIES in values else [None] * len(rows)
    if len(set(zip(species, ages, strict=True))) == len(set(species)):
        return True  # Each species has its own age.
    if table.asked.ages != "auto":
        return table.asked.ages == "mean"
    if table.has_means() or any(age % 1 for age in kinds):
        return False
    if "tree" in values:
        names = list(zip(*(values[n][rows] for n in ("tree", PLOT) if n in values), strict=True))
        if len(set(names)) < len(names):
            return False
    return len(kinds) > 2 and are_scattered(Counter(age for age in ages if age == age))


def are_scattered(trees_by_age: Mapping[float, int]) -> bool:
    """As ring counts are: some ages have a lone tree and others several.

    One mistyped age among large visits that lie well apart does not make them so.
    """
    sizes = list(trees_by_age.values())
    close = [are_close(*step) for step in pairwise(sorted(trees_by_age))]
    is_crowded = 2 * sum(close) >= len(close)
    return min(sizes) == 1 < max(sizes) and (is_crowded or median(sizes) < TREES_IN_VISIT)


def are_close(age: float, later: float) -> bool:
    return later - age <= max(_CLOSE_SHARE * age, 1)

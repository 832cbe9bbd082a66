"""Which rows of a table were in a stand at one time."""

from itertools import pairwise

from calibrate.arrays import Integers
from calibrate.formats.measurements.headers import PLOT, SPECIES, STAND, THINNING
from calibrate.formats.measurements.inventory import Inventory, distinct, rows_by_key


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
    # Ring counts follow each other closely, and the rarest belong to one tree.
    sizes = [len(each) for each in rows_by_key(ages)]
    is_crowded = any(later - age <= 1 for age, later in pairwise(sorted(kinds)))
    return is_crowded and min(sizes) == 1 < max(sizes) and len(kinds) > 2

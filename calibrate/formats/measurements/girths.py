"""CBH: crown base height to some foresters, and circumference at breast height to others."""

import numpy as np

from calibrate.formats.measurements.headers import DBH, GIRTH, STAND_INS, names_by_header
from calibrate.formats.measurements.inventory import Inventory
from calibrate.formats.measurements.plausibility import has_usual_shape
from calibrate.formats.units import converted, split_header
from calibrate.tree.quantities import CROWN_BASE, HEIGHT

_TAPE_UNITS = ("cm", "mm", "in")
# A girth is about 3% of the height. Hardly a stand of taller trees has its crowns so low.
_LIFTED_CROWNS_M = 5.0


def tell_girth_from_crown_base(table: Inventory) -> None:
    values, places = table.values, table.places
    if DBH in values:
        key = split_header(header := table.header(DBH))[0]
        if key == "cbh" or names_by_header().get(key) == GIRTH:
            table.sheet.warn(
                "girth-as-dbh",
                f"'{header}' is read as a diameter; if it is a girth, name it as {GIRTH}",
            )
    has_dbh = any(STAND_INS.get(name, name) == DBH for name in values)
    is_told = CROWN_BASE in {*table.asked.columns, *table.asked.units}
    if has_dbh or is_told or CROWN_BASE not in values:
        return
    header, girths_cm = table.header(CROWN_BASE), converted(values[CROWN_BASE], "m", "cm")
    if split_header(header)[0] != "cbh" or not has_usual_shape(values | {GIRTH: girths_cm}):
        return
    heights_m = values[HEIGHT][values[HEIGHT] > 0] if HEIGHT in values else np.empty(0)
    is_taped = table.units[CROWN_BASE] in _TAPE_UNITS
    if is_taped and len(heights_m) and np.median(heights_m) > _LIFTED_CROWNS_M:
        taken, other = GIRTH, CROWN_BASE
        values[GIRTH], places[GIRTH] = girths_cm, places.pop(CROWN_BASE)
        table.units[GIRTH] = table.units.pop(CROWN_BASE)
        del values[CROWN_BASE]
    elif is_taped or len(heights_m):
        taken, other = CROWN_BASE, GIRTH
    else:
        return
    table.sheet.warn(
        "girth-or-crown-base",
        f"'{header}' may be a girth or a crown base, and is taken as {taken}; if it is the other, "
        f'give columns = {{ {other} = "{header}" }}',
    )

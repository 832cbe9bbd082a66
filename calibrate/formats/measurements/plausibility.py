"""Which values a table of measurements can hold."""

from collections.abc import Iterator, Mapping

import numpy as np

from calibrate.arrays import Flags, Floats
from calibrate.formats.measurements.headers import DBH, DBH_CLASS, DIVISORS, GIRTH, readable

_BREAST_HEIGHT_M = 1.3
# Height over DBH. Stands lie at about 50 to 150, so a tenfold slip of a unit falls outside.
_STOUTEST, _SLENDEREST = 14.0, 400.0
_USUAL_SLENDERNESS = (40.0, 160.0)
_FASTEST_GROWTH_M = 10.0

# A stem's volume over that of a cylinder of its DBH and height. It is about a half, and more in a
# sapling, so litres that are really cubic metres fall far outside.
_FORM_FACTOR_LIMITS = (0.02, 200.0)


def faults(columns: Mapping[str, Floats]) -> Iterator[tuple[Flags, tuple[str, ...], str]]:
    """Yield each test that columns in our units fail: the rows, the columns and the cause."""
    return (test for test in _tests(columns) if test[0].any())


def has_usual_shape(columns: Mapping[str, Floats]) -> bool:
    """Whether the middle tree is as slender as those of most stands; True if nothing shows."""
    if not (stem := _stem_column(columns)) or "height_m" not in columns:
        return True
    dbh_m, height_m = columns[stem] / DIVISORS.get(stem, 1) / 100, columns["height_m"]
    known = (dbh_m > 0) & (height_m > 2 * _BREAST_HEIGHT_M)  # A sapling's DBH says little.
    least, most = _USUAL_SLENDERNESS
    return not known.any() or bool(least <= np.median(height_m[known] / dbh_m[known]) <= most)


def _stem_column(columns: Mapping[str, Floats]) -> str:
    return next((name for name in (DBH, GIRTH, DBH_CLASS) if name in columns), "")


def _tests(columns: Mapping[str, Floats]) -> Iterator[tuple[Flags, tuple[str, ...], str]]:
    quantities = readable()
    for name, values in columns.items():
        quantity = quantities[name]
        yield values < 0, (name,), "it cannot be negative"
        limit = f"{quantity.largest:g} {quantity.unit}"
        yield values > quantity.largest, (name,), f"no tree has more than {limit}"
    if (height := columns.get("height_m")) is None:
        return
    yield height == 0, ("height_m",), "a tree has a height; an unknown one is left empty"
    if "crown_base_m" in columns:
        above = columns["crown_base_m"] > height
        yield above, ("crown_base_m", "height_m"), "the crown base cannot be above the top"
    if "crown_length_m" in columns:
        longer = columns["crown_length_m"] > height
        yield longer, ("crown_length_m", "height_m"), "the crown cannot be longer than the tree"
    if "age" in columns:
        fast = height > _FASTEST_GROWTH_M * (columns["age"] + 1)
        yield fast, ("height_m", "age"), "no tree grows so fast"
    if not (stem := _stem_column(columns)):
        return
    dbh, pair = columns[stem] / DIVISORS.get(stem, 1), (stem, "height_m")
    stemmed = (dbh > 0) & (height > 0)
    # A stand's mean height may lie a little under breast height while some trees are over it.
    yield stemmed & (height < 1.0), pair, "a tree below breast height has no DBH"
    yield stemmed & (dbh / 100 > height / 2), pair, "no tree is so thick for its height"
    if stemmed.any():
        stout = stemmed & (height < _STOUTEST * dbh / 100)
        slender = stemmed & (height - _BREAST_HEIGHT_M > _SLENDEREST * dbh / 100)
        for odd, shape in ((stout, "thick"), (slender, "thin")):
            mostly = odd.sum() > stemmed.sum() / 2
            yield odd & mostly, pair, f"trees are not so {shape} for their height"
    if (volume := columns.get("stem_volume_l")) is not None:
        cylinder_l, (least, most) = np.pi * (dbh / 20) ** 2 * 10 * height, _FORM_FACTOR_LIMITS
        known = stemmed & (volume > 0)
        odd = known & ((volume < least * cylinder_l) | (volume > most * cylinder_l))
        mostly = odd.sum() > known.sum() / 2
        yield odd & mostly, ("stem_volume_l", *pair), "no stem of that size has such a volume"

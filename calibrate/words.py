"""Names and lists as a reader would say them."""

from collections.abc import Iterable

_NAMES = {
    "dbh_cm": "diameter at breast height",
    "branch_radius_m": "crown radius by branches",
    "length_share": "length by branching order",
}
_UNITS = {"m": "m", "cm": "cm", "m2": "m²", "cm2": "cm²", "g": "g", "kg": "kg", "l": "l"}


def listed(names: Iterable[str], most: int = 8) -> str:
    *first, last = names
    if len(first) >= most:
        first, last = first[: most - 1], f"{len(first) + 2 - most} more"
    return f"{', '.join(first)} and {last}" if first else last


def unit_of(measurement: str) -> str:
    words, _, ending = measurement.rpartition("_")
    return _UNITS.get(ending, "") if words else ""


def plain_name(measurement: str) -> str:
    """Such as "needle mass" for needle_mass_kg."""
    words = measurement.rpartition("_")[0] if unit_of(measurement) else measurement
    return _NAMES.get(measurement, words.replace("_", " "))


def name_with_unit(measurement: str) -> str:
    unit = unit_of(measurement)
    return plain_name(measurement) + f" ({unit})" * bool(unit)

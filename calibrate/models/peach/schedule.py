"""The options of a parameter set: what the grower does, and when."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from calibrate.errors import InputError, unknown_name
from calibrate.formats.parameter_sets import as_number
from calibrate.models.protocol import YEAR_LIMIT

# For each kind of event: the keys of which it needs exactly one.
_AMOUNTS = {
    "pruning": ("above_m", "share"),
    "defoliation": ("share",),
    "thinning": ("keep", "share"),
    "irrigation": ("litres",),
}
_RANGES = {
    "year": (1, YEAR_LIMIT),
    "day": (1, 365),
    "keep": (0, 1e6),
    "share": (0, 1),
    "above_m": (0.1, 100),
    "litres": (0, 1e9),
}
_WHOLE = ("year", "day", "keep")
_SWITCHES = ("shedding", "storage_by_increment")


@dataclass(frozen=True, kw_only=True)
class Event:
    """One action, on a day of one year or of every year. `measure` names what `amount` is."""

    kind: str
    day: int
    year: int | None
    measure: str
    amount: float
    smallest_first: bool


def read_events(options: Mapping[str, Any]) -> list[Event]:
    """Check all the options, and return the events."""
    for name, value in options.items():
        if name in _SWITCHES:
            _check_switch(value, f"options.{name}")
        elif name not in _AMOUNTS:
            raise InputError(unknown_name("option", name, [*_AMOUNTS, *_SWITCHES]))
        elif not isinstance(value, list | tuple) or not all(isinstance(v, dict) for v in value):
            raise InputError(f"options.{name} is a list of events; head each [[options.{name}]]")
    return [
        _event(kind, entry, f"options.{kind}, event {number}")
        for kind in _AMOUNTS
        for number, entry in enumerate(options.get(kind, ()), 1)
    ]


def _check_switch(value: object, place: str) -> None:
    if not isinstance(value, bool):
        raise InputError(f"{place} must be true or false, but is {value!r}")


def _event(kind: str, entry: Mapping[str, Any], place: str) -> Event:
    known = ["year", "day", *_AMOUNTS[kind], *(["smallest_first"] if kind == "thinning" else [])]
    for key, value in entry.items():
        if key not in known:
            raise InputError(f"{place}: {unknown_name('key', key, known)}")
        if key == "smallest_first":
            _check_switch(value, f"{place}: {key}")
            continue
        number, (low, high) = as_number(value, f"{place}: {key}"), _RANGES[key]
        if not low <= number <= high or (key in _WHOLE and not number.is_integer()):
            wanted = "a whole number" if key in _WHOLE else "a number"
            raise InputError(f"{place}: {key} is {value}; give {wanted} from {low:g} to {high:g}")
    if "day" not in entry:
        raise InputError(f"{place}: has no day; add the day of the year, such as day = 110")
    measures = [key for key in _AMOUNTS[kind] if key in entry]
    if len(measures) != 1:
        raise InputError(f"{place}: needs exactly one of: {', '.join(_AMOUNTS[kind])}")
    return Event(
        kind=kind,
        day=int(entry["day"]),
        year=int(entry["year"]) if "year" in entry else None,
        measure=measures[0],
        amount=float(entry[measures[0]]),
        smallest_first=entry.get("smallest_first", False),
    )

"""Each row's age: from dates where the table has none, or from the other rows of its stand."""

import re
from contextlib import suppress
from datetime import date, datetime, timedelta
from statistics import fmean

import numpy as np

from calibrate.arrays import Floats
from calibrate.errors import InputError
from calibrate.formats.measurements.columns import find_column
from calibrate.formats.measurements.headers import MEASURED, PLANTED, STAND, likeliest_header
from calibrate.formats.measurements.inventory import Inventory, distinct, filled, rows_by_key

_When = date | int | None  # A whole number is a year.
_YEARS = range(1500, 2200)
_YEAR_DAYS = 365.25
_SPREADSHEET_DAY_0 = date(1899, 12, 30)
_ORDERS = {"dd/mm/yyyy": "%d %m %Y", "mm/dd/yyyy": "%m %d %Y"}
_PLAIN_FORMS = ("%Y %m %d", "%Y %m", "%m %Y", "%Y%m%d")
_FORMS_WITH_NAMES = ("%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%b %Y", "%B %Y")
_TIME_OF_DAY = re.compile(r"[ T][0-9]{1,2}:[0-9]{2}.*")


def choose_dates(table: Inventory) -> None:
    """Dates are read where they are named, or where nothing else gives an age."""
    columns, places, source = table.asked.columns, table.places, table.sheet.source
    named = [name for name in (PLANTED, MEASURED) if name in places]
    if not named and ("age" in places or table.asked.has_age):
        return
    lacking = [name for name in (PLANTED, MEASURED) if name not in places]
    found = {n: None if n in columns else likeliest_header(n, table.unread()) for n in lacking}
    if all(found.values()):
        places |= {name: find_column(table.sheet, str(header)) for name, header in found.items()}
    elif named:
        raise InputError(
            f"{source}: an age needs both dates; name the other's header with "
            f'columns = {{ {lacking[0]} = "..." }}'
        )


def read_dates(table: Inventory) -> None:
    if PLANTED not in table.places:
        return
    # One table writes both of its dates in one way.
    readings = [_ages(table, form) for form in _likely_orders(table)]
    if not np.allclose(readings[0], readings[-1], rtol=0.05, equal_nan=True) or not np.array_equal(
        np.round(readings[0]), np.round(readings[-1]), equal_nan=True
    ):
        raise InputError(
            f"{table.sheet.source}: the dates may have the day or the month first; write them as "
            f'2020-09-04, or give units = {{ {MEASURED} = "dd/mm/yyyy" }} or "mm/dd/yyyy"'
        )
    ages = readings[0]
    table.refuse(MEASURED, ages < 0, f"that is before '{table.header(PLANTED)}'; correct one")
    if STAND in table.values:  # Trees that were planted later, to fill gaps, are of the same visit.
        for rows in rows_by_key(zip(table.values[STAND], table.labels(MEASURED), strict=True)):
            if len(distinct(ages[rows])) > 1:
                ages[rows] = fmean(age for age in ages[rows].tolist() if age == age)
    given = table.values.get("age", ages)
    table.values["age"] = np.where(np.isnan(given), ages, given)
    table.sheet.note(
        "ages-from-dates",
        f"ages are the years from '{table.header(PLANTED)}' to '{table.header(MEASURED)}', "
        "without any years in the nursery",
    )


def complete_rows(table: Inventory) -> None:
    """Give a stand's age to its rows that lack one, as when it is typed only once."""
    if not table.asked.of_stands or STAND not in table.values:
        return
    stands, sheet = table.values[STAND], table.sheet
    unnamed = np.array([stand is None for stand in stands])
    if unnamed.all():
        del table.values[STAND]
        return
    if unnamed.any():
        line = sheet.lines[unnamed.argmax()]
        raise InputError(f"{sheet.source}, row {line}: has no stand, though others do; fill it in")
    if "age" in table.values and not table.asked.has_age:
        ages = table.values["age"] = filled(table.values["age"], table.groups(STAND))
        if np.isnan(ages).any() and STAND in table.places:
            row = np.isnan(ages).argmax()
            raise InputError(
                f"{sheet.source}, row {sheet.lines[row]}: stand {stands[row]} has no age here; "
                "fill it in"
            )


def _likely_orders(table: Inventory) -> list[str]:
    """The orders of day and month in which the most dates can be read."""
    for name in table.asked.units.keys() & {PLANTED, MEASURED}:
        if (given := table.asked.units[name].lower()) not in _ORDERS:
            raise InputError(
                f"{table.sheet.source}: units.{name}: unknown order '{given}'; "
                f"choose from: {', '.join(_ORDERS)}"
            )
        return [_ORDERS[given]]
    cells = distinct(table.labels(PLANTED)) | distinct(table.labels(MEASURED))
    counts = {form: sum(_when(c, form) is not None for c in cells) for form in _ORDERS.values()}
    best = [form for form, count in counts.items() if count == max(counts.values())]
    return best[:1] if all("." in cell for cell in cells) else best  # Points go with the day first.


def _ages(table: Inventory, order: str) -> Floats:
    dates = []
    for name in (PLANTED, MEASURED):
        cells = table.labels(name)
        read = {cell: _when(cell, order) for cell in distinct(cells)}
        wrong = np.array([cell is not None and read[cell] is None for cell in cells])
        table.refuse(name, wrong, "that is no date; write it as 2020-09-04, or as a year")
        dates.append([read.get(cell) for cell in cells])
    for rows in table.groups(STAND) if STAND in table.values else ():
        if len(planted := {dates[0][row] for row in rows} - {None}) == 1:  # It may be typed once.
            for row in rows:
                dates[0][row] = next(iter(planted))
    return np.array([_years_between(*pair) for pair in zip(*dates, strict=True)])


def _years_between(start: _When, end: _When) -> float:
    if start is None or end is None:
        return np.nan
    if isinstance(start, date) and isinstance(end, date):
        return round((end - start).days / _YEAR_DAYS, 2)  # An anniversary gives a whole age.
    first, last = (when.year if isinstance(when, date) else when for when in (start, end))
    return float(last - first)


def _when(cell: str, order: str) -> _When:
    if found := re.fullmatch(r"([0-9]{4,5})(?:[.,]0+)?", cell):
        if (number := int(found[1])) in _YEARS:
            return number
        return _SPREADSHEET_DAY_0 + timedelta(number) if len(found[1]) == 5 else None
    words = " ".join(re.findall(r"[^\W_]+", _TIME_OF_DAY.sub("", cell)))
    for form in (order, *_PLAIN_FORMS, *_FORMS_WITH_NAMES):
        with suppress(ValueError):
            if (day := datetime.strptime(words, form).date()).year in _YEARS:
                return day
    return None

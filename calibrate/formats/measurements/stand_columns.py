"""The columns that tell of a stand: its name, its density, its sample's size and spreads."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from calibrate.arrays import Flags, Floats
from calibrate.errors import InputError
from calibrate.formats.measurements.headers import names_by_header, readable
from calibrate.formats.measurements.selection import find_column
from calibrate.formats.sheets import Sheet
from calibrate.formats.sheets.numbers import is_blank
from calibrate.formats.units import converted, name_key, split_header, units_like
from calibrate.words import listed

STAND, DENSITY, COUNT, SD = "stand", "density_per_ha", "n", "_sd"
# From scattered seed trees to a thicket of seedlings. Outside lies another unit, or a slip.
DENSITY_LIMITS_PER_HA = (5.0, 2e6)
# A larger count under another header than n is more likely foresters' N, the stems on a hectare.
_LARGEST_BARE_COUNT = 200
# As `name_key` spells them, the likeliest first.
_HEADERS = {
    STAND: "stand standid standname standno standcode plot plotid plotno site siteid sitecode",
    DENSITY: "densityperha stemsperha treesperha stems/ha trees/ha n/ha nha stemsha treesha "
    "densitytrees/ha densitystems/ha densityn/ha density1/ha density/ha densityha1 densityha "
    "standdensityperha standdensitytrees/ha standdensitystems/ha standdensity stocking density",
    COUNT: "n ntrees trees sampletrees samplesize",
}
_SITE, _SITE_HEADERS = "site of the stand", ("site", "siteid", "sitecode")
_SD_WORD = re.compile(r"(?<![^\W_])(sd|s\.d\.?|std|stdev|stddev)(?![^\W_])", re.IGNORECASE)


def names(extra: Sequence[str] = ()) -> list[str]:
    return [*_HEADERS, *(name + SD for name in (*readable(), *extra) if name != "age")]


def choose(table: Sheet, columns: Mapping[str, str], measured: Mapping[str, int]) -> dict[str, int]:
    """The place of each such column, given those of the `measured` ones."""
    known = names(list(measured))
    places = {
        name: find_column(table, header)
        for name, header in columns.items()
        if header and name in known
    }
    taken = {*measured.values(), *places.values()}
    unread = {place: header for place, header in enumerate(table.header) if place not in taken}
    by_key = {name_key(header): header for header in unread.values()}
    for name, spellings in _HEADERS.items():
        found = [by_key[key] for key in spellings.split() if key in by_key]
        if found and name not in columns:
            places[name] = find_column(table, found[0])
    sites = [find_column(table, by_key[key]) for key in _SITE_HEADERS if key in by_key]
    if STAND in places and STAND not in columns and sites:
        pairs = set(zip(table.cells(places[STAND]), table.cells(sites[0]), strict=True))
        named = [stand for stand, site in pairs if not is_blank(site)]
        if len(set(named)) < len(named):  # Plots are numbered within sites.
            places[_SITE] = sites[0]
    by_stem = {split_header(table.header[place])[0]: name for name, place in measured.items()}
    for place, header in unread.items():
        stem = split_header(_SD_WORD.sub(" ", header))[0] if _SD_WORD.search(header) else ""
        of = by_stem.get(stem) or names_by_header().get(stem)
        # The spread of a crown's length is not that of its base.
        if of in measured and of not in ("age", "crown_length_m") and f"{of}{SD}" not in columns:
            places.setdefault(f"{of}{SD}", place)
    return places


def read(table: Sheet, places: Mapping[str, int], units: Mapping[str, str]) -> dict[str, Any]:
    """A spread is in the unit of its measurement, `units`, unless its header has its own."""
    frame: dict[str, Any] = {}
    for name, place in places.items():
        if name == _SITE:
            pairs = zip(table.cells(place), frame[STAND], strict=True)
            frame[STAND] = [stand and f"{site}-{stand}" for site, stand in pairs]
        elif name == STAND:
            frame[name] = [None if is_blank(cell) else cell for cell in table.cells(place)]
        elif name == DENSITY:
            frame[name] = _densities(table, place)
        elif name == COUNT:
            frame[name] = _counts(table, place)
        else:
            frame[name] = _spreads(table, place, name.removesuffix(SD), units)
        if table.header[place] != name:
            table.note("columns-read-as", f"read '{table.header[place]}' as {name}")
    if f"crown_width_m{SD}" in frame:
        frame[f"crown_radius_m{SD}"] = frame.pop(f"crown_width_m{SD}") / 2
    return frame


def check_counts(
    table: Sheet, places: Mapping[str, int], frame: Mapping[str, Any], columns: Mapping[str, str]
) -> None:
    """Where a stand has several rows and no spread, a column n may only number its trees."""
    if COUNT not in places or COUNT in columns or any(name.endswith(SD) for name in places):
        return
    keys = pd.DataFrame({n: frame[n] for n in (STAND, "age", DENSITY, "position") if n in frame})
    if len(keys.columns) and (keys.duplicated() & (frame[COUNT] > 1)).any():
        header = table.header[places[COUNT]]
        raise InputError(
            f"{table.source}: column '{header}' may number the trees, or count those behind each "
            f'row; give columns = {{ {COUNT} = "" }} if it numbers them, or '
            f'{{ {COUNT} = "{header}" }} if it counts them'
        )


def stands_by_line(table: Sheet, places: Mapping[str, int]) -> dict[int, str]:
    parts = [table.cells(places[name]) for name in (_SITE, STAND) if name in places]
    return dict(zip(table.lines, map("-".join, zip(*parts, strict=True)), strict=False))


def note_cut_stands(table: Sheet, stands: Mapping[int, str], kept_lines: Iterable[int]) -> None:
    """A filter on the trees' ages or sizes takes the small ones out of a stand, or the large."""
    had, kept = Counter(stands.values()), Counter(stands.get(line) for line in kept_lines)
    if cut := [f"{kept[s]} of {n} in stand {s}" for s, n in had.items() if 0 < kept[s] < n]:
        table.warn(
            "stand-cut-by-filter",
            f"where keeps only some rows of a stand, which may bias its mean: {listed(cut, 4)}",
        )


def _refuse(table: Sheet, place: int, wrong: Flags, cause: str) -> None:
    if wrong.any():
        row = int(wrong.argmax())
        raise InputError(
            f"{table.place(row)}: '{table.header[place]}' is {table.rows[row][place]}, but {cause}"
        )


def _densities(table: Sheet, place: int) -> Floats:
    values, (fewest, most) = table.numbers(place), DENSITY_LIMITS_PER_HA
    cause = (
        f"a stand's density is from {fewest:g} to {most:,.0f} trees a hectare; correct it, "
        "or leave an unknown one empty"
    )
    _refuse(table, place, (values < fewest) | (values > most), cause)
    return values


def _counts(table: Sheet, place: int) -> Floats:
    values = table.numbers(place)
    cause = "the number of sample trees is a whole number from 1"
    _refuse(table, place, (values < 1) | (values % 1 > 0), cause)
    if table.header[place] != COUNT:
        header = table.header[place]
        cause = (
            f'so many are seldom measured; give columns = {{ {DENSITY} = "{header}" }} if they '
            f"are the trees on a hectare, or else rename the column {COUNT}"
        )
        _refuse(table, place, values > _LARGEST_BARE_COUNT, cause)
    return values


def _spreads(table: Sheet, place: int, of: str, units: Mapping[str, str]) -> Floats:
    values = table.numbers(place)
    _refuse(table, place, np.less(values, 0), "a standard deviation cannot be negative")
    if not (quantity := readable().get(of)):
        return values
    unit = split_header(_SD_WORD.sub(" ", table.header[place]))[1] or units[of]
    if unit not in units_like(quantity.unit):
        raise InputError(
            f"{table.source}: column '{table.header[place]}' is in {unit}, which is no unit of "
            f"{of}; correct the header"
        )
    return converted(values, unit, quantity.unit)

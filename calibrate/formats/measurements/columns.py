"""Which column of a table holds which measurement."""

import re
from collections.abc import Mapping, Sequence
from difflib import get_close_matches

from calibrate.errors import InputError, warn
from calibrate.formats.measurements.headers import STAND_INS, names_by_header, readable
from calibrate.formats.measurements.selection import find_column, matching_columns
from calibrate.formats.sheets import Sheet
from calibrate.formats.units import name_key, split_header

LABELS = ("tree", "position")


def choose_columns(
    table: Sheet, columns: Mapping[str, str], extra: Sequence[str]
) -> dict[str, int]:
    """Find the place of each column to be read, by our name for it."""
    if not any(table.header):
        raise InputError(
            f"{table.source}: has no header; add a first line such as age,height_m,dbh_cm"
        )
    places = {name: find_column(table, header) for name, header in columns.items() if header}
    for name in (*extra, *LABELS):
        is_there = _has(table, name) if name in extra else name in map(str.lower, table.header)
        if name not in columns and is_there:
            places[name] = find_column(table, name)
    replaced = {STAND_INS.get(name) for name in places}
    by_header = names_by_header()
    for name, quantity in readable().items():
        if name in columns or name in replaced or STAND_INS.get(name) in places:
            continue
        found = [
            place
            for place, header in enumerate(table.header)
            if by_header.get(split_header(header)[0]) == name
            and place not in places.values()
            and (quantity.likely_units or split_header(header)[1] or not quantity.unit)
        ]
        found = [place for place in found if table.header[place].lower() == name] or found
        if len(found) > 1:
            first, second = (table.header[place] for place in found[:2])
            raise InputError(
                f"{table.source}: both '{first}' and '{second}' could be {name}; "
                f'rename one, or choose with columns = {{ {name} = "{first}" }}'
            )
        if found:
            places[name] = found[0]
    for stand_in, name in STAND_INS.items():
        if stand_in in places and name in places:
            raise InputError(f"{table.source}: columns gives both {name} and {stand_in}; keep one")
    if "crown_length_m" in places and "height_m" not in places:
        if "crown_length_m" in columns:
            raise InputError(
                f"{table.source}: a crown length gives the crown base only with a height; "
                'name its header with columns = { height_m = "..." }'
            )
        del places["crown_length_m"]
    return places


def warn_of_near_misses(table: Sheet, unread: list[str], settled: set[str]) -> None:
    """A misspelt header, or one with a unit we do not know, would lose a column unnoticed."""
    ours, by_header = {name_key(name): name for name in readable()}, names_by_header()
    for header in unread:
        close = get_close_matches(name_key(header), ours, n=1, cutoff=0.8)
        name = ours[close[0]] if close else None
        name = by_header.get(split_header(re.split(r"[(\[,]", header)[0])[0], name)
        if name and name not in settled and STAND_INS.get(name) not in settled:
            warn(
                f"{table.source}: column '{header}' was not read; if it is {name}, rename it "
                f'or give columns = {{ {name} = "{header}" }}'
            )


def _has(table: Sheet, name: str) -> bool:
    return bool(matching_columns(table.header, name))


def require_measurement(table: Sheet, places: Mapping[str, int]) -> None:
    if not places.keys() - {"age", *LABELS}:
        raise InputError(
            f"{table.source}: no measurement among the columns "
            f"{', '.join(repr(name[:40]) for name in table.header[:20] if name)}; use headers "
            'such as height_m and dbh_cm, or name them with columns = { height_m = "..." }'
        )

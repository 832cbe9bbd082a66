"""Cylinder tables: ours, TreeQSM's, SimpleForest's, aRchi's, Sylva's, plain ones and more."""

from collections.abc import Callable
from itertools import accumulate
from pathlib import Path

import numpy as np

from calibrate.arrays import Floats
from calibrate.errors import InputError, warn
from calibrate.formats.sheets import Sheet, read_sheet
from calibrate.formats.sheets.numbers import is_blank, is_number, to_number
from calibrate.formats.trees.cylinders import OPTIONAL_COLUMNS, Cylinders, choose_model
from calibrate.formats.trees.numbering import implied_ids, parent_rows
from calibrate.formats.trees.several import one_tree
from calibrate.formats.units import AREA, LENGTH, MASS, TIME, split_header

# The headers of each column, as `name_key` spells them; an earlier one is preferred.
_HEADERS = {
    "id": "id cylid cylinderid cylinder cyl nodeid segmentid segment",
    "parent": "parent parentid parentcylid parentcylinder parentcylinderid idparent cpar",
    "radius": "radius radiuscyl rad r",
    "diameter": "diameter diam",
    "length": "length len",
    "order": "order branchorder branchingorder",
    "extension": "extension",
    "position": "positioninbranch",
    "needle_area_m2": "needlearea leafarea",
    "needle_mass_kg": "needlemass leafmass",
    "age": "age",
} | {
    f"{point}_{x}": " ".join(name.format(x=x, i=i) for name in names.split())
    for point, names in {
        "start": "start{x} {x}start start{i} sta{x} sta{i} s{x} base{x} {x}0 {x}1",
        "end": "end{x} {x}end end{i} e{x} tip{x} {x}2 {x}1",
        "axis": "axis{x} axis{i} axe{x} axe{i} a{x} direction{x} dir{x}",
    }.items()
    for i, x in enumerate("xyz", 1)
}
_TREE_HEADERS = ("treeid", "idtree", "tree", "treeno", "treenumber", "treename", "plantid", "plant")
_TREEGRAPH_HEADERS = {"p1", "p2", "sx", "nbranch"}
_KNOWN = frozenset(key for keys in _HEADERS.values() for key in keys.split())
_READ = frozenset(("row", *_HEADERS))
_ROW_NUMBERS = ("", "x", "x1", "1", "unnamed0", "index", "row", "rownumber", "rowid", "no", "n")
_UNITS = {"needle_area_m2": AREA, "needle_mass_kg": MASS, "age": TIME}
_LENGTHS = ("radius", "diameter", "length", "start", "end")
_TREEQSM_START = "radius length start_x start_y start_z axis_x axis_y axis_z parent extension"
_TREEQSM_WIDTHS = range(14, 19)


def is_cylinder_header(header: str) -> bool:
    return split_header(header)[0] in _KNOWN


def named_places(header: list[str]) -> dict[str, int]:
    keys = [split_header(name)[0] for name in header]
    if "parentsegment" in keys:  # In rTwig a segment is all the cylinders between two forks.
        keys = ["-" if key == "segment" else key for key in keys]
    places: dict[str, int] = {}
    for name, spellings in _HEADERS.items():
        for key in spellings.split():
            if key in keys and keys.index(key) not in places.values():
                places[name] = keys.index(key)
                break
    if keys and keys[0] in _ROW_NUMBERS and 0 not in places.values():
        places["row"] = 0
    return places


def treeqsm_places(first_rows: Floats) -> dict[str, int]:
    """The columns of TreeQSM's table without a header; empty if these numbers are not one."""
    width = first_rows.shape[1]
    for offset in (0, 1):  # A row number may come first.
        if width - offset not in _TREEQSM_WIDTHS:
            continue
        rows = first_rows[:, offset:]
        unit_axis = abs(np.linalg.norm(rows[:, 5:8], axis=1) - 1) < 0.02
        counted = (rows[:, 8:10] % 1 == 0).all(axis=1) & (first_rows[:, :offset] % 1 == 0).all(1)
        if (unit_axis & counted).mean() >= 0.5:
            # One generation puts `added` and the unmodified radius before the branch.
            late = (rows[:, 11] % 1 > 0).mean() > 0.5
            rest = "added unmodified branch order position" if late else "branch order position"
            names = ["row"] * offset + f"{_TREEQSM_START} {rest}".split()
            return {name: place for place, name in enumerate(names[:width]) if name in _READ}
    return {}


def places_in(table: Sheet) -> dict[str, int]:
    """Where each column is. Drops a first row that only numbers the columns."""
    places = named_places(table.header)
    if len(places.keys() - {"row"}) > 1 or len(table.header) - 1 > _TREEQSM_WIDTHS[-1]:
        return places
    first = [cell for cell in table.rows[0] if cell]
    if len(table.rows) > 1 and first == [str(i) for i in range(len(first))]:
        table.keep(list(range(1, len(table.rows))))
    sample = [[_number_or_nan(cell) for cell in row] for row in table.rows[:20]]
    with np.errstate(all="ignore"):
        return treeqsm_places(np.array(sample)) or places


def _number_or_nan(cell: str) -> float:
    try:
        return to_number(cell, {"," if "," in cell else "."})
    except ValueError:
        return np.nan


def holds_cylinders(places: dict[str, int]) -> bool:
    """Whether these are the columns of a cylinder table, even if one has been lost."""
    placed = sum(name.startswith(("start", "end", "axis")) for name in places)
    return ("parent" in places and (placed > 0 or "radius" in places)) or placed > 4


def read_cylinder_table(path: Path, model: int | None) -> Cylinders:
    table = read_sheet(path, is_cylinder_header)
    places = places_in(table)
    _require_columns(places, table)
    tree_rows = _keep_one_tree(table, model)
    for note in table.notes[:5]:
        warn(str(note))
    if "id" in places or not all(map(str.isdecimal, table.cells(places.get("row", 0)))):
        places.pop("row", None)
    labels = _numbered_labels(table, places)
    columns = labels | {
        name: table.numbers(place) for name, place in places.items() if name not in labels
    }
    units = {name: split_header(table.header[place])[1] for name, place in places.items()}
    stated = {units[name] for name in places if name.startswith(_LENGTHS)} - {None}
    for name, unit in units.items():
        known = LENGTH if name.startswith(_LENGTHS) else _UNITS.get(name)
        if known is LENGTH and unit is None and stated - {"m"}:
            raise InputError(
                f"{table.source}: column '{table.header[places[name]]}' has no unit, while "
                f"others are in {min(map(str, stated - {'m'}))}; put a unit in every header"
            )
        if known and unit:
            if unit not in known:
                raise InputError(
                    f"{table.source}: column '{table.header[places[name]]}' cannot be in {unit}; "
                    "correct the header"
                )
            columns[name] = columns[name] / known[unit]
    if tree_rows is not None:  # Parents may be counted through the whole table.
        columns.setdefault("row", np.array(tree_rows, float))
    cylinders = from_columns(columns, table.source, table.place)
    cylinders.in_metres = bool(stated)
    return cylinders if tree_rows else one_tree(cylinders, model)


def _repeating_blanks(above: str, cell: str) -> str:
    return cell or above


def _keep_one_tree(table: Sheet, model: int | None) -> list[int] | None:
    """Where a column names several trees, drop all but one; return which rows were its."""
    keys = [split_header(name)[0] for name in table.header]
    place = next((keys.index(key) for key in _TREE_HEADERS if key in keys), None)
    cells = [] if place is None else table.cells(place)
    labels = list(accumulate(cells, _repeating_blanks))
    trees = list(dict.fromkeys(labels))
    if len(trees) < 2 or len(trees) == len(labels):
        return None
    chosen = trees[choose_model(table.source, len(trees), model, kind="trees")]
    rows = [row for row, label in enumerate(labels) if label == chosen]
    table.keep(rows)
    return rows


def not_a_tree(source: str) -> InputError:
    return InputError(
        f"{source}: is not a tree in a known format. A table of cylinders needs the columns id, "
        "parent, start_x, start_y, start_z, end_x, end_y, end_z and radius; a point cloud goes "
        "through calibrate segment first"
    )


def _require_columns(places: dict[str, int], table: Sheet) -> None:
    if not holds_cylinders(places):
        raise not_a_tree(table.source)
    if {
        split_header(name)[0] for name in table.header
    } >= _TREEGRAPH_HEADERS and "parent" not in places:
        raise InputError(
            f"{table.source}: is a TreeGraph table, which links nodes (p1, p2) and not cylinders, "
            "and is not read; add the columns id and parent, or segment the scan with calibrate"
        )
    by_axis = any(name.startswith("axis") for name in places) and "end_z" not in places
    needed = [
        "parent",
        *(f"{p}_{x}" for p in ("start", "axis" if by_axis else "end") for x in "xyz"),
    ]
    needed += ["length"] * by_axis + ["radius"] * ("diameter" not in places)
    if missing := [name for name in needed if name not in places]:
        raise InputError(f"{table.source}: the cylinders have no column {missing[0]}; add it")
    keys = [split_header(name)[0] for name in table.header]
    for name, place in places.items():
        if name != "row" and keys[place] and keys.count(keys[place]) > 1:
            raise InputError(
                f"{table.source}: two columns are called '{table.header[place]}'; remove one"
            )


def _numbered_labels(table: Sheet, places: dict[str, int]) -> dict[str, Floats]:
    """Number the ids and parents if they are names; otherwise return nothing."""
    ids = table.cells(places["id"]) if "id" in places else []
    if sum(map(is_number, ids[:50])) >= len(ids[:50]) / 2:
        return {}
    number = {label: float(row) for row, label in enumerate(ids) if label}
    parents = table.cells(places["parent"])
    for row, label in enumerate(parents):
        if label not in number and not is_blank(label) and label not in ("0", "-1"):
            raise InputError(f"{table.place(row)}: parent '{label[:40]}' is no id here; mend it")
    return {
        name: np.array([number.get(label, np.nan) for label in labels])
        for name, labels in (("id", ids), ("parent", parents))
    }


def from_columns(columns: dict[str, Floats], source: str, place: Callable[[int], str]) -> Cylinders:
    """Make cylinders of columns named as in `_HEADERS`."""

    def point(name: str) -> Floats | None:
        names = [f"{name}_{x}" for x in "xyz"]
        return np.column_stack([columns[x] for x in names]) if columns.keys() >= {*names} else None

    start, end, axis = point("start"), point("end"), point("axis")
    assert start is not None
    if "radius" not in columns:
        columns["radius"] = columns["diameter"] / 2
    with np.errstate(all="ignore"):
        if axis is not None and "length" in columns:
            length = columns["length"]
            end = start + axis * length[:, None]
        else:
            assert end is not None
            axis = end - start
            length = np.linalg.norm(axis, axis=1)
            if "length" in columns:  # Unused, but a negative one shows a damaged row.
                length = np.where(columns["length"] < 0, columns["length"], length)
        ids = columns["id"] if "id" in columns else implied_ids(columns, start, end, source)
    return Cylinders(
        source=source,
        place=place,
        parent=parent_rows(ids, columns["parent"], place),
        start=start,
        axis=axis,
        length=length,
        radius=columns["radius"],
        order=columns.get("order"),
        optional={name: columns[name] for name in OPTIONAL_COLUMNS if name in columns},
    )

"""Trees in the formats of other programs, and in ours."""

import re
from pathlib import Path

from calibrate.atomic import replacing
from calibrate.errors import InputError, unknown_name
from calibrate.formats.sheets import read_sheet, sheet_from_text
from calibrate.formats.sheets.layout import HEAD_CHARACTERS, text_layout
from calibrate.formats.sheets.workbook import is_workbook
from calibrate.formats.tables import write_table
from calibrate.formats.text import decode, read_head, require_file
from calibrate.formats.trees import columns
from calibrate.formats.trees.cylinders import Cylinders, choose_model
from calibrate.formats.trees.treeqsm import is_matlab, read_treeqsm
from calibrate.formats.units import LENGTH, per_base_unit
from calibrate.tree.table import Tree

FILE_LIMIT_BYTES = 2**30


def _kind(head: bytes) -> str:
    if is_matlab(head):
        return "mat"
    return "table"


def is_tree(path: Path) -> bool:
    """Whether a file holds cylinders, be it damaged, rather than measurements or points."""
    path = Path(path)
    require_file(path)
    head = read_head(path, HEAD_CHARACTERS)
    if _kind(head) != "table" or path.suffix.lower() in (".mat", ".mtg", ".xml"):
        return True
    text = decode(head)
    try:
        if is_workbook(head):
            table = read_sheet(path, columns.is_cylinder_header)
        elif "\0" in text:
            return False
        else:
            text = "\n".join(text.split("\n")[:120])
            layout = text_layout(text, columns.is_cylinder_header, path)
            if columns.holds_cylinders(columns.named_places(layout.header)):
                return True
            first_rows = text.split("\n")[: layout.header_line + 3]
            table = sheet_from_text("\n".join(first_rows) + "\n", columns.is_cylinder_header, path)
    except InputError:
        return False
    return columns.holds_cylinders(columns.places_in(table))


def read_tree(path: Path, *, model: int | None = None, units: str | None = None) -> Tree:
    """Read a tree, telling its format from its content.

    `model` chooses among several in one file, from 1. `units` is the file's unit of length.
    """
    path = Path(path)
    per_metre = None if units is None else per_base_unit(units, LENGTH, str(path))
    require_file(path, FILE_LIMIT_BYTES)
    cylinders = _read_cylinders(path, model)
    if cylinders.in_metres and per_metre not in (None, 1):
        raise InputError(f"{path}: states its own units; leave out units '{units}'")
    return cylinders.to_tree(per_metre)


def _read_cylinders(path: Path, model: int | None) -> Cylinders:
    kind = _kind(read_head(path, HEAD_CHARACTERS))
    if kind == "mat":
        return read_treeqsm(path, model)
    choose_model(str(path), 1, model)
    return columns.read_cylinder_table(path)


def write_tree(tree: Tree, path: Path, *, format: str | None = None, note: str = "") -> None:
    write_table(tree.to_frame(), Path(path))

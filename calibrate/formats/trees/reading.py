"""Telling a tree's format from its content, and reading it."""

import re
from pathlib import Path

from calibrate.errors import InputError
from calibrate.formats.sheets import read_sheet, sheet_from_text
from calibrate.formats.sheets.layout import HEAD_CHARACTERS, Layout, text_layout
from calibrate.formats.sheets.workbook import is_workbook
from calibrate.formats.text import decode, read_head, read_text, require_file
from calibrate.formats.trees import columns
from calibrate.formats.trees.cylinders import Cylinders, OnlyOneModel, choose_model
from calibrate.formats.trees.lignum_xml import read_lignum_xml
from calibrate.formats.trees.mtg import read_mtg
from calibrate.formats.trees.mtg_code import is_mtg
from calibrate.formats.trees.plausibility import warn_if_lying, warn_if_misproportioned
from calibrate.formats.trees.raycloud import is_raycloud, read_raycloud
from calibrate.formats.trees.treeqsm import is_matlab, read_treeqsm
from calibrate.formats.units import LENGTH, per_base_unit
from calibrate.tree.table import Tree

FILE_LIMIT_BYTES = 2**30
_RECORD = re.compile(r"""[\s"]*[-+]?[.,]?[0-9]""")


class _StatesItsUnits(InputError):
    pass


def _kind(head: bytes) -> str:
    if is_matlab(head):
        return "mat"
    if is_workbook(head):
        return "table"
    text = decode(head)
    if text.lstrip().startswith(("<?xml", "<!", "<Tree")):
        return "xml"
    if is_raycloud(text):
        return "raycloud"
    return "mtg" if is_mtg(text) else "table"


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
            named = columns.named_places(layout.header)
            if columns.holds_cylinders(named):
                return True
            table = sheet_from_text(_first_rows(text, layout), columns.is_cylinder_header, path)
    except InputError:
        return False
    return columns.holds_cylinders(columns.places_in(table))


def _first_rows(text: str, layout: Layout) -> str:
    """The text up to its third row of numbers, so that damage further down does not count."""
    lines = text.split("\n")
    records = [
        number
        for number, line in enumerate(lines, 1)
        if number > layout.header_line and _RECORD.match(line)
    ]
    return "\n".join(lines[: max([layout.header_line + 3, *records[:3]])]) + "\n"


def read_tree(path: Path, *, model: int | None = None, units: str | None = None) -> Tree:
    """Read a tree, telling its format from its content.

    `model` chooses among several in one file, from 1. `units` is the file's unit of length.
    """
    path = Path(path)
    per_metre = None if units is None else per_base_unit(units, LENGTH, str(path))
    require_file(path, FILE_LIMIT_BYTES)
    cylinders = _read_cylinders(path, model)
    if cylinders.in_metres and per_metre not in (None, 1):
        raise _StatesItsUnits(f"{path}: states its own units; leave out units '{units}'")
    tree = cylinders.to_tree(per_metre)
    warn_if_lying(tree, str(path))
    if not cylinders.in_metres:
        warn_if_misproportioned(tree, str(path))
    return tree


def read_pair(
    trees: tuple[Tree | str | Path, Tree | str | Path],
    model: int | tuple[int | None, int | None] | None,
    units: str | tuple[str | None, str | None] | None,
) -> tuple[Tree, Tree]:
    """Read two trees. One model or unit for both passes over a file that has no use for it."""

    def read(tree: Tree | str | Path, place: int) -> Tree:
        own_model = model[place] if isinstance(model, tuple) else model
        own_units = units[place] if isinstance(units, tuple) else units
        while not isinstance(tree, Tree):
            try:
                return read_tree(Path(tree), model=own_model, units=own_units)
            except OnlyOneModel:
                if isinstance(model, tuple) or "model" in passed_over:
                    raise
                own_model = None
                passed_over.add("model")
            except _StatesItsUnits:
                if isinstance(units, tuple) or "units" in passed_over:
                    raise
                own_units = None
                passed_over.add("units")
        return tree

    passed_over: set[str] = set()
    return read(trees[0], 0), read(trees[1], 1)


def _read_cylinders(path: Path, model: int | None) -> Cylinders:
    head = read_head(path, HEAD_CHARACTERS)
    kind = _kind(head)
    if kind == "mat" or (kind == "table" and path.suffix.lower() == ".mat" and b"\0" in head):
        return read_treeqsm(path, model)
    if kind == "mtg":
        return read_mtg(read_text(path), path, model)
    if kind == "raycloud":
        return read_raycloud(read_text(path), path, model)
    if kind == "xml":
        choose_model(str(path), 1, model)
        return read_lignum_xml(read_text(path, FILE_LIMIT_BYTES), path)
    if not is_workbook(head) and not is_tree(path):  # Told without reading a whole cloud.
        raise columns.not_a_tree(str(path))
    return columns.read_cylinder_table(path, model)

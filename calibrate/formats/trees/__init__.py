"""Trees in the formats of other programs, and in ours."""

import re
from collections.abc import Callable, Iterable
from pathlib import Path

from calibrate.atomic import replacing
from calibrate.errors import InputError
from calibrate.formats.sheets import read_sheet, sheet_from_text
from calibrate.formats.sheets.layout import HEAD_CHARACTERS, Layout, text_layout
from calibrate.formats.sheets.workbook import is_workbook
from calibrate.formats.text import decode, read_head, read_text, require_file
from calibrate.formats.trees import columns
from calibrate.formats.trees.cylinders import Cylinders, choose_model
from calibrate.formats.trees.lignum_xml import read_lignum_xml, xml_lines
from calibrate.formats.trees.mesh import write_obj, write_ply
from calibrate.formats.trees.mtg import mtg_lines, read_mtg
from calibrate.formats.trees.mtg_code import is_mtg
from calibrate.formats.trees.treeqsm import is_matlab, read_treeqsm
from calibrate.formats.trees.treeqsm_writer import write_treeqsm
from calibrate.formats.units import LENGTH, per_base_unit
from calibrate.tree.table import Tree, flat_columns

FILE_LIMIT_BYTES = 2**30
_RECORD = re.compile(r"""[\s"]*[-+]?[.,]?[0-9]""")


def _kind(head: bytes) -> str:
    if is_matlab(head):
        return "mat"
    if is_workbook(head):
        return "table"
    text = decode(head)
    if text.lstrip().startswith(("<?xml", "<!", "<Tree")):
        return "xml"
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
            if columns.holds_cylinders(columns.named_places(layout.header)):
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
        raise InputError(f"{path}: states its own units; leave out units '{units}'")
    return cylinders.to_tree(per_metre)


def _read_cylinders(path: Path, model: int | None) -> Cylinders:
    head = read_head(path, HEAD_CHARACTERS)
    kind = _kind(head)
    if kind == "mat" or (kind == "table" and path.suffix.lower() == ".mat" and b"\0" in head):
        return read_treeqsm(path, model)
    if kind == "mtg":
        return read_mtg(read_text(path), path, model)
    choose_model(str(path), 1, model)
    if kind == "xml":
        return read_lignum_xml(read_text(path, FILE_LIMIT_BYTES), path)
    if not is_workbook(head) and not is_tree(path):  # Told without reading a whole cloud.
        raise columns.not_a_tree(str(path))
    return columns.read_cylinder_table(path)


def _write_lines(path: Path, lines: Iterable[str]) -> None:
    with path.open("w", encoding="utf-8", newline="\n") as stream:
        stream.writelines(f"{line}\n" for line in lines)


def _csv_lines(tree: Tree) -> Iterable[str]:
    """Floats read back exactly, and unknown values are empty. Spares `segment` loading pandas."""
    from pydantic_core import to_json  # It spells floats several times as fast as `repr`.

    table = flat_columns(tree)
    yield ",".join(table)
    rows = list(zip(*(column.tolist() for column in table.values()), strict=True))
    yield to_json(rows)[2:-2].replace(b"],[", b"\n").replace(b"NaN", b"").decode()


_WRITERS: dict[str, Callable[[Tree, Path, str], None]] = {
    "csv": lambda tree, path, _: _write_lines(path, _csv_lines(tree)),
    "mat": write_treeqsm,
    "xml": lambda tree, path, note: _write_lines(path, xml_lines(tree, note)),
    "mtg": lambda tree, path, note: _write_lines(path, mtg_lines(tree, note)),
    "ply": write_ply,
    "obj": write_obj,
}
FORMATS = tuple(_WRITERS)


def output_format(path: Path, format: str | None = None) -> str:
    """The format asked for, or else the one that the suffix names."""
    name = (format or path.suffix).lower().removeprefix(".")
    if name not in FORMATS:
        raise InputError(
            f"{path}: cannot write a tree as '{name}'; end the name in .{', .'.join(FORMATS)}"
        )
    return name


def write_tree(tree: Tree, path: Path, *, format: str | None = None, note: str = "") -> None:
    """Write a tree in its own coordinates. `note` is a comment, which a CSV has no room for."""
    path = Path(path)
    name = output_format(path, format)
    with replacing(path) as partial:
        _WRITERS[name](
            tree, partial, " ".join("".join(filter(str.isprintable, word)) for word in note.split())
        )

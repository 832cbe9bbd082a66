"""Writing a tree in the format that its name asks for."""

from collections.abc import Callable, Iterable
from pathlib import Path

from calibrate.atomic import replacing
from calibrate.errors import InputError
from calibrate.formats.trees.lignum_xml import xml_lines
from calibrate.formats.trees.mesh import write_obj, write_ply
from calibrate.formats.trees.mtg import mtg_lines
from calibrate.formats.trees.treeqsm_writer import write_treeqsm
from calibrate.tree.table import Tree, flat_columns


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

"""The tree files of raycloudtools, which Sylva writes too: a line for each tree."""

import re
from pathlib import Path

import numpy as np

from calibrate.errors import InputError
from calibrate.formats.trees.cylinders import Cylinders, choose_model

_FIELDS = ["x", "y", "z", "radius", "parent_id"]
_HEADER = re.compile(r"^(?!#)[\w ,]*\bx, ?y, ?z, ?radius, ?parent_id[\w ,]*$", re.MULTILINE)


def is_raycloud(text: str) -> bool:
    """Whether the header names the fields of a segment, after any of the whole tree."""
    return _HEADER.search(text) is not None


def read_raycloud(text: str, path: Path, model: int | None) -> Cylinders:
    """A segment is the tip of a cylinder that starts at its parent's. The root is the base."""
    header = _HEADER.search(text)
    assert header
    names = [name.strip() for name in header[0].split(",") if name.strip()]
    first_line = text.count("\n", 0, header.end()) + 1
    lines = enumerate(text[header.end() :].split("\n"), first_line)
    trees = [(number, line) for number, line in lines if line.strip(" ,") and line[0] != "#"]
    if not trees:
        raise InputError(f"{path}: this raycloudtools file holds no tree; extract it again")
    number, line = trees[choose_model(str(path), len(trees), model, kind="trees")]
    place, of_tree = f"{path}: line {number}", names.index("x")
    try:
        cells = np.array(line.strip(" ,").split(",")[of_tree:], float)
        segments = cells.reshape(-1, len(names) - of_tree)[:, : len(_FIELDS)]
    except ValueError:
        segments = np.empty((0, len(_FIELDS)))
    parent = segments[:, 4]
    if len(segments) < 2 or not np.isin(parent, np.arange(-1, len(segments))).all():
        raise InputError(
            f"{place}: is not a whole raycloudtools tree, which has the numbers "
            f"{', '.join(names[of_tree:])} for each segment; copy the file again"
        )
    rows, tip = parent.astype(np.int64), segments[:, :3]
    start = np.where(rows[:, None] < 0, tip, tip[rows])
    return Cylinders(
        source=str(path),
        place=lambda row: f"{place}, segment {row}",
        parent=rows,
        start=start,
        axis=tip - start,
        length=np.linalg.norm(tip - start, axis=1),
        radius=segments[:, 3],
    )

"""PTX: a block of text for each scanner position, with its pose and then its grid of rays."""

import re
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import numpy as np

from calibrate.arrays import Floats
from calibrate.errors import InputError
from calibrate.formats.clouds.delimited import Layout, open_text, parse_lines
from calibrate.formats.clouds.limits import check_count, truncated
from calibrate.formats.text import decode

# Columns, rows, the scanner's place, its three axes, and a matrix of four rows.
_HEADER_WIDTHS = [1, 1, 3, 3, 3, 3, 4, 4, 4, 4]
_LAYOUT = Layout(0, (0, 1, 2), decimal_comma=True)


def is_ptx(head: bytes) -> bool:
    """Whether a file starts with two counts and then three numbers. PTS has one count."""
    return bool(re.match(r"\s*\d+\s*\n\s*\d+\s*\n([ \t]*[-+.,\deE]+\b){3}", decode(head)))


def read_ptx(path: Path) -> Floats:
    """Merge every scan in the file, each moved by its own pose."""
    scans, line_number, rays = [np.empty((0, 3))], 1, 0
    with open_text(path) as file:
        for first in file:
            if not first.strip("\x1a \t\n"):
                line_number += 1
                continue
            count, pose = _header(path, first, file, line_number)
            line_number += len(_HEADER_WIDTHS)
            check_count(path, rays := rays + count)
            points = parse_lines(path, islice(file, count), _LAYOUT, line_number)
            if len(points) < count:
                raise truncated(path, count, len(points))
            line_number += count
            # A ray that met nothing is written as 0 0 0.
            scans.append(points[points.any(axis=1)] @ pose[:3, :3] + pose[3, :3])
    return np.concatenate(scans)


def _header(path: Path, first: str, file: Iterator[str], line_number: int) -> tuple[int, Floats]:
    """The number of rays in a scan, and the matrix by which its rows are multiplied."""
    lines = [first, *islice(file, len(_HEADER_WIDTHS) - 1)]
    cells = [line.replace(",", ".").split() for line in lines]
    if [len(row) for row in cells] == _HEADER_WIDTHS and (cells[0][0] + cells[1][0]).isdecimal():
        try:
            return int(cells[0][0]) * int(cells[1][0]), np.array(cells[6:], float)
        except ValueError:
            pass
    raise InputError(
        f"{path}, line {line_number}: the ten lines that start a PTX scan are incomplete; "
        "copy or export the file again"
    )

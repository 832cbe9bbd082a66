"""Splitting text into rows of cells."""

import csv
import io
import re
from collections.abc import Iterator
from itertools import chain
from pathlib import Path

from calibrate.errors import InputError

Row = tuple[int, list[str]]  # The line number, from 1, and the cells.

SPACES = " "
SEPARATORS = (";", "\t", ",", "|", SPACES)
_PADDING = " \t\n\xa0\u202f\u200b\ufeff"
_END = "\0"


def trimmed(cells: list[str]) -> list[str]:
    return [cell.strip(_PADDING) for cell in cells]


def split_at_spaces(line: str) -> list[str]:
    if '"' not in line:
        return line.split()
    return [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+', line)]


def aligned_headers(line: str) -> list[list[str]]:
    """The ways to split a header that was lined up by eye, whose names may hold spaces."""
    line = line.strip().lstrip("#%/").strip()
    with_units = re.findall(r"[^\s(\[]+(?: ?[(\[][^)\]]{0,40}[)\]]|(?<=,) \S+)?", line)
    return [trimmed(re.split(r"\s{2,}|\t", line)), with_units, split_at_spaces(line)]


def split_rows(text: str, separator: str, path: Path) -> Iterator[Row]:
    """Yield the rows that hold anything."""
    lines = io.StringIO(text)
    if separator == SPACES:
        for number, line in enumerate(lines, 1):
            if any(cells := split_at_spaces(line)):
                yield number, cells
        return
    # An unclosed quote swallows the end mark, which shows it up.
    reader = csv.reader(chain(lines, [_END]), delimiter=separator, skipinitialspace=True)
    number = 1
    try:
        for cells in reader:
            if cells and cells[-1].endswith(_END):
                if cells == [_END]:
                    return
                break
            if any(cells := trimmed(cells)):
                yield number, cells
            number = reader.line_num + 1
    except csv.Error:
        pass
    raise InputError(
        f"{path}: line {number}: a cell never ends; close its quotation mark, "
        "or copy the file again if it was cut off"
    )

"""Finding a table's header and separator, by trying each and seeing which explains the rows."""

import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path

from calibrate.errors import InputError
from calibrate.formats.sheets.numbers import is_number
from calibrate.formats.sheets.splitting import SEPARATORS, SPACES, Row, aligned_headers, split_rows
from calibrate.formats.units import name_key

Wanted = Callable[[str], bool]

HEADER_ROW_LIMIT = 100
HEAD_CHARACTERS = 2**16
_SAMPLE_ROWS = 12
_SPREADSHEET_ERROR = re.compile(r"#N/?A|#[A-Z/0]+[!?]")
# TreeQSM gives the three columns of each of these one name.
_TRIPLES = {"startpoint": "start", "axisdirection": "axis"}


@dataclass(frozen=True, order=True)
class Layout:
    """One reading of a table. The better reading compares greater."""

    wanted_columns: float = 0
    fit: float = -1
    header_line: int = 0  # 0 when there is no header.
    header: list[str] = field(default_factory=list, compare=False)
    separator: str = field(default=",", compare=False)


def is_comment(cells: list[str]) -> bool:
    return cells[0].startswith(("#", "//", "%")) and not _SPREADSHEET_ERROR.fullmatch(cells[0])


def filled_width(cells: list[str]) -> int:
    width = len(cells)
    while width and not cells[width - 1]:
        width -= 1
    return width


def _spelled_out(header: list[str]) -> list[str]:
    header = [header[0].lstrip("#%/ "), *header[1:]] if header else []
    triples = [_TRIPLES.get(name_key(name)) for name in header]
    return [
        column
        for name, triple in zip(header, triples, strict=True)
        for column in ([f"{triple}_{x}" for x in "xyz"] if triple else [name])
    ]


def layouts(
    rows: list[Row], wanted: Wanted, separator: str = ",", lines: list[str] | None = None
) -> Iterator[Layout]:
    """Score each of the first rows as the header, and the table as one without a header."""
    rows = rows[: HEADER_ROW_LIMIT + _SAMPLE_ROWS]
    numeric = [[is_number(cell) for cell in cells] for _, cells in rows]
    records = [i for i, (_, cells) in enumerate(rows) if any(numeric[i]) and not is_comment(cells)]
    if not records:
        for line, cells in rows[:HEADER_ROW_LIMIT]:
            header = _spelled_out(cells)
            yield Layout(sum(map(wanted, header)) / 1000, 0, line, header, separator)
    numeric_share = [
        sum(len(cell) + 1 for cell, flag in zip(cells, flags, strict=True) if flag)
        / sum(len(cell) + 1 for cell in cells if cell)
        if any(flags)
        else 0
        for (_, cells), flags in zip(rows, numeric, strict=True)
    ]

    def fit(width: int, sample: list[int]) -> float:
        widths = [(len(rows[i][1]), filled_width(rows[i][1])) for i in sample]
        agreement = sum(1 if width in pair else 0.5 * (pair[1] <= width + 1) for pair in widths)
        return (agreement + sum(numeric_share[i] for i in sample)) / len(sample)

    if sample := [i for i in records if numeric_share[i] > 0.9][:_SAMPLE_ROWS]:
        yield Layout(0, fit(len(rows[sample[0]][1]), sample) - 1e-6, 0, [], separator)
    names_so_far = most_names = 0
    for index, (line, cells) in enumerate(rows[:HEADER_ROW_LIMIT]):
        if index in records:  # Below a header's first row, only a fuller header is another.
            names_so_far = most_names
        sample = [i for i in records if i > index][:_SAMPLE_ROWS]
        if not sample or (sum(numeric[index]) > 0.7 * len(cells) and not any(map(wanted, cells))):
            continue
        headers = [cells]
        if lines and (separator in (SPACES, "\t") or is_comment(cells)):
            widths = {len(rows[i][1]) for i in sample}
            loose = [
                header
                for header in aligned_headers(lines[line - 1])
                if {len(_spelled_out(header)), len(header) + 1} & widths
            ]
            if separator == SPACES or not {len(cells), len(_spelled_out(cells))} & widths:
                headers = loose + headers
        for header in map(_spelled_out, headers):
            count = sum(map(wanted, header))
            if not any(numeric[index]) and not is_comment(cells):
                most_names = max(most_names, count)
            if count > names_so_far or index < records[0]:
                score = fit(len(header), sample)
                # A title may hold the names too, but the rows do not line up under it.
                aligned = any(len(header) - len(rows[i][1]) in (0, -1) for i in sample)
                holds_numbers = sum(
                    any(any(numeric[i][place : place + 2]) for i in sample)
                    for place, name in enumerate(header)
                    if wanted(name)
                )
                weight = 1 if aligned or separator not in (SPACES, "\t") else 0.3
                yield Layout(weight * holds_numbers, score, line, header, separator)


def text_layout(text: str, wanted: Wanted, path: Path) -> Layout:
    """Choose the separator and header of a text from its first lines."""
    head = text[:HEAD_CHARACTERS]
    if len(text) > len(head) and "\n" in head:
        head = head.rpartition("\n")[0]
    lines = head.split("\n")
    best = Layout()
    for separator in SEPARATORS:
        if separator not in head and separator not in (",", SPACES):
            continue
        rows: list[Row] = []
        with suppress(InputError):  # Reported when the whole text is split.
            for row in islice(split_rows(head, separator, path), HEADER_ROW_LIMIT + _SAMPLE_ROWS):
                rows.append(row)
        best = max([best, *layouts(rows, wanted, separator, lines)])
    return best

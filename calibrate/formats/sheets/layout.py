"""Finding a table's header and separator, by trying each and seeing which explains the rows."""

import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import compress, islice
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


class _Line:
    """A row, and how much of it is numbers."""

    def __init__(self, row: Row) -> None:
        self.number, self.cells = row
        self.numeric = [is_number(cell) for cell in self.cells]
        self.is_record = any(self.numeric) and not is_comment(self.cells)
        sizes = [len(cell) + bool(cell) for cell in self.cells]
        self.numeric_share = sum(compress(sizes, self.numeric)) / sum(sizes)


def _fit(width: int, records: list[_Line]) -> float:
    """From 0 to 2: how well records suit a table of this width, and how cleanly they split."""
    total = 0.0
    for record in records:
        filled = filled_width(record.cells)
        total += 1 if width in (filled, len(record.cells)) else 0.5 * (filled <= width + 1)
        total += record.numeric_share
    return total / len(records)


def _headers(line: _Line, records: list[_Line], separator: str, text: str) -> list[list[str]]:
    """The ways to read a line as the header. Of two that score alike, the first is kept."""
    plain = [_spelled_out(line.cells)]
    if not text or not (separator in (SPACES, "\t") or is_comment(line.cells)):
        return plain
    widths = {len(record.cells) for record in records}
    by_eye = [
        header
        for header in map(_spelled_out, aligned_headers(text))
        if {len(header), len(header) + 1} & widths
    ]
    return plain + by_eye if len(plain[0]) in widths and separator != SPACES else by_eye + plain


def _support(header: list[str], records: list[_Line], wanted: Wanted, separator: str) -> float:
    """How many wanted names have numbers under them, allowing for a row name before those."""
    count = sum(
        any(any(record.numeric[place : place + 2]) for record in records)
        for place, name in enumerate(header)
        if wanted(name)
    )
    # The words of a title may be wanted names too, but the records do not line up with them.
    lined_up = any(len(record.cells) - len(header) in (0, 1) for record in records)
    return count if lined_up or separator not in (SPACES, "\t") else 0.3 * count


def layouts(
    rows: list[Row], wanted: Wanted, separator: str = ",", texts: list[str] | None = None
) -> Iterator[Layout]:
    """Score each of the first rows as the header, and the table as one without a header."""
    lines = [_Line(row) for row in rows[: HEADER_ROW_LIMIT + _SAMPLE_ROWS]]
    records = [line for line in lines if line.is_record]
    if not records:  # The likeliest header still makes for a better message.
        for line in lines:
            header = _spelled_out(line.cells)
            yield Layout(sum(map(wanted, header)) / 1000, 0, line.number, header, separator)
    if bare := [record for record in records if record.numeric_share > 0.9][:_SAMPLE_ROWS]:
        yield Layout(0, _fit(len(bare[0].cells), bare) - 1e-6, 0, [], separator)
    names_to_beat = most_names = 0
    for line in lines[:HEADER_ROW_LIMIT]:
        if line.is_record:  # Below a header's first record, only a fuller header replaces it.
            names_to_beat = most_names
        below = [record for record in records if record.number > line.number][:_SAMPLE_ROWS]
        mostly_numbers = sum(line.numeric) > 0.7 * len(line.cells)
        if not below or (mostly_numbers and not any(map(wanted, line.cells))):
            continue
        for header in _headers(line, below, separator, texts[line.number - 1] if texts else ""):
            names = sum(map(wanted, header))
            if not any(line.numeric) and not is_comment(line.cells):
                most_names = max(most_names, names)
            if names > names_to_beat or line.number < records[0].number:
                support = _support(header, below, wanted, separator)
                yield Layout(support, _fit(len(header), below), line.number, header, separator)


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

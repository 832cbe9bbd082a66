"""Reading a table's cells as text, without its units row, remarks and summaries."""

import re
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np

from calibrate.arrays import Floats
from calibrate.errors import InputError, warn
from calibrate.formats.sheets.layout import (
    Layout,
    Wanted,
    filled_width,
    is_comment,
    layouts,
    text_layout,
)
from calibrate.formats.sheets.numbers import decimal_marks, is_blank, is_number, to_number
from calibrate.formats.sheets.splitting import SPACES, Row, split_rows
from calibrate.formats.sheets.summaries import summary_lines
from calibrate.formats.sheets.workbook import is_workbook, read_workbook
from calibrate.formats.text import TEXT_LIMIT_BYTES, read_head, read_text, require_file
from calibrate.formats.units import split_header, unit_named
from calibrate.notes import Note

COLUMN_LIMIT = 2000
CELL_LIMIT = 20_000_000
_PLAIN_COLUMN = re.compile(r"[-+0-9.eE]*")


@dataclass
class Sheet:
    """A table's cells as text, each row as wide as the header.

    Attributes
    ----------
    source : the file, and the sheet if it is a workbook
    header : the columns' names; all empty in a table without a header
    lines : each row's number in the file, from 1
    separator : "" in a workbook
    notes : what was left out
    """

    source: str
    header: list[str]
    lines: list[int]
    rows: list[list[str]]
    separator: str
    notes: list[Note] = field(default_factory=list)

    def note(self, code: str, sentence: str) -> None:
        self.notes.append(Note(code, sentence, self.source))

    def warn(self, code: str, sentence: str) -> None:
        """For a note that should be seen before any long work."""
        self.note(code, sentence)
        warn(str(self.notes[-1]))

    def line(self, row: int) -> str:
        return f"{'line' if self.separator else 'row'} {self.lines[row]}"

    def place(self, row: int) -> str:
        return f"{self.source}: {self.line(row)}"

    def cells(self, column: int) -> list[str]:
        return [row[column] for row in self.rows]

    def keep(self, rows: list[int]) -> None:
        self.marks  # noqa: B018  The rows that go are evidence of the decimal mark too.
        self.lines, self.rows = [self.lines[i] for i in rows], [self.rows[i] for i in rows]

    @cached_property
    def marks(self) -> set[str]:
        """The decimal marks in use."""
        cells = [cell for row in self.rows[:300] for cell in row]
        if marks := decimal_marks(cells):
            return marks
        commas = any("," in cell and is_number(cell) for cell in cells)
        return {","} if commas and self.separator == ";" else {"."}

    def numbers(self, column: int) -> Floats:
        """Read a column; blank cells are NaN."""
        cells = self.cells(column)
        if self.marks == {"."} and _PLAIN_COLUMN.fullmatch("".join(cells)):
            try:
                values = np.array([float(cell or "nan") for cell in cells])
                if not (abs(values) >= 1e100).any():
                    return values
            except ValueError:
                pass
        # The column's own habit counts first: a label such as plot 1.2 says nothing of it.
        marks = decimal_marks(cells[:300]) or self.marks
        if not self.separator and not any("," in cell for cell in cells):
            marks = {"."}
        values = np.empty(len(cells))
        for row, cell in enumerate(cells):
            try:
                values[row] = to_number(cell, marks)
            except ValueError as error:
                name = f"'{self.header[column]}'" if self.header[column] else column + 1
                raise InputError(f"{self.place(row)}, column {name}: {error}") from None
        return values


def read_sheet(
    path: Path,
    wanted: Wanted,
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    limit_bytes: int = TEXT_LIMIT_BYTES,
) -> Sheet:
    """Read the table under the row that holds the most `wanted` headers."""
    require_file(path, limit_bytes)
    if is_workbook(read_head(path, 8)):
        return _from_workbook(path, wanted, sheet)
    if sheet is not None:
        raise InputError(f"{path}: is not a workbook, so it has no sheet '{sheet}'; leave it out")
    return sheet_from_text(read_text(path, limit_bytes, encoding), wanted, path)


def sheet_from_text(text: str, wanted: Wanted, path: Path) -> Sheet:
    layout = text_layout(text, wanted, path)
    rows: list[Row] = []
    count = max(1, len(layout.header)) * text.count("\n")  # Enough to refuse most at once.
    if count <= CELL_LIMIT:
        count = 0
        for row in split_rows(text, layout.separator, path):
            rows.append(row)
            if (count := count + len(row[1])) > CELL_LIMIT:
                break
    if count > CELL_LIMIT:
        raise InputError(f"{path}: has over {CELL_LIMIT:,} cells, the limit; check the file")
    if len(rows) > 1 and not text.endswith("\n"):
        *others, (line, last) = rows
        widths = [len(cells) for number, cells in others[-50:] if number >= layout.header_line]
        shortest = min(widths, default=0)
        if len(last) < shortest and any(map(is_number, last)) and not is_comment(last):
            raise InputError(
                f"{path}: line {line}: the file ends in the middle of a row, after {len(last)} "
                f"of {shortest} cells; it was cut off, so save or copy it again"
            )
    first = next((line for line, _ in rows if line > layout.header_line), 1)
    quoted = text.split("\n", first)[first - 1].startswith('"')
    return _tidied(str(path), layout, rows, layout.separator, quoted)


def _from_workbook(path: Path, wanted: Wanted, sheet: str | None) -> Sheet:
    sheets = read_workbook(path, sheet)
    found = {name: max(layouts(rows, wanted), default=Layout()) for name, rows in sheets.items()}
    if not found:
        raise InputError(f"{path}: the workbook has no visible sheet; name the sheet to read")
    name = max(found, key=lambda name: (found[name].wanted_columns, bool(sheets[name])))
    table = _tidied(f"{path}, sheet '{name}'", found[name], sheets[name], "", False)
    if others := [other for other in found if other != name and found[other].wanted_columns >= 1]:
        table.note("other-sheets", f"read sheet '{name}', and not {', '.join(map(repr, others))}")
    return table


def _is_units_row(cells: list[str]) -> bool:
    return not any(map(is_number, cells)) and any(unit_named(cell) for cell in cells)


def _has_only_units(cells: list[str]) -> bool:
    """Above the header it takes more to be sure, since a title may stand there."""
    filled = [cell for cell in cells if not is_blank(cell)]
    named = sum(unit_named(cell) is not None for cell in filled)
    return len(cells) > 1 and _is_units_row(cells) and 2 * named > len(filled)


def _with_unit(name: str, unit: str, place: str) -> str:
    stated, below = split_header(name)[1], unit_named(unit)
    if stated and below and stated != below:
        raise InputError(
            f"{place}: column '{name}' has the unit {unit} in its row of units; correct one"
        )
    return name if stated or is_blank(unit) else f"{name} ({unit})"


def _has_row_names(rows: list[Row], width: int, separator: str, quoted: bool) -> bool:
    """Whether each row starts with a number that has no header, as R writes tables."""
    if any(len(cells) != width + 1 for _, cells in rows):
        return False
    names = {cells[0] for _, cells in rows}
    if all(re.fullmatch(r"\[[0-9]+,\]", name) for name in names):  # A printed matrix.
        return True
    if len(names) < len(rows) or not all(name.isdecimal() for name in names):
        return False
    counting = any(names == {str(first + i) for i in range(len(rows))} for first in (0, 1))
    return quoted or (counting and separator != ",")


def _tidied(source: str, layout: Layout, rows: list[Row], separator: str, quoted: bool) -> Sheet:
    """Drop what is not a record, and make the rows as wide as the header."""
    header = layout.header
    above = [cells for line, cells in rows if line < layout.header_line and not is_comment(cells)]
    if (lost := sum(sum(map(is_number, cells)) > 1 for cells in above)) > 1:
        warn(
            f"{source}: left out {lost} rows of numbers above the header, line {layout.header_line}"
        )
    units = [row for row in rows if row[0] == layout.header_line - 1 and _has_only_units(row[1])]
    rows = [row for row in rows if row[0] > layout.header_line]
    if header and rows and _is_units_row(rows[0][1]):
        units, rows = rows[:1], rows[1:]
    for line, cells in units:
        pairs = zip(header, cells + [""] * len(header), strict=False)
        place = f"{source}: line {line}"
        header = [_with_unit(name, unit.strip("#()[] "), place) for name, unit in pairs]
    table = Sheet(source, header, [], [], separator)
    records: list[Row] = []
    summaries = summary_lines(rows)
    for line, cells in rows:
        if is_comment(cells) and not (cells[0][1:].isdecimal() and len(cells) == len(header)):
            continue
        if cells == layout.header:
            continue
        if line in summaries or _is_remark(cells, len(header), separator):
            if records or header:
                table.note("line-skipped", f"skipped line {line}, '{' '.join(cells).strip()[:40]}'")
            continue
        records.append((line, cells))
    if not records:
        raise InputError(f"{source}: has no rows of numbers; check that it is the right file")
    if not header:
        header = [""] * max(filled_width(cells) for _, cells in records[:3])
    elif separator and _has_row_names(records, len(header), separator, quoted):
        header = ["", *header]
    if len(header) > COLUMN_LIMIT or len(header) * len(records) > CELL_LIMIT:
        raise InputError(
            f"{source}: {len(records):,} rows of {len(header):,} columns are over the limit of "
            f"{COLUMN_LIMIT:,} columns or {CELL_LIMIT:,} cells; check that it is the right file"
        )
    table.header, width = header, len(header)
    for line, cells in records:
        table.lines.append(line)
        if len(cells) != width:
            # With spaces for separators nothing shows which cell of a short row is missing.
            if separator and (filled_width(cells) > width or separator == SPACES):
                mend = {",": "quote cells that hold a comma", SPACES: "write NA for a blank"}
                raise InputError(
                    f"{table.place(-1)}: has {filled_width(cells)} cells where the table has "
                    f"{width} columns; {mend.get(separator, 'give every column a header')}"
                )
            cells = (cells + [""] * width)[:width]
        table.rows.append(cells)
    return table


def _is_remark(cells: list[str], width: int, separator: str) -> bool:
    """Whether a row is a footnote, a subheading or a rule."""
    if is_number(cells[0]):
        return False
    filled = [cell for cell in cells if cell]
    if not "".join(filled).strip("-=_:+ "):
        return True
    if separator == SPACES and len(cells) != width:
        return sum(map(is_number, cells)) < len(cells) / 2 and not is_blank(cells[0])
    if any(map(is_number, filled)) or all(map(is_blank, filled)):
        return False
    return width != 1 and (len(filled) == 1 or len(cells) < width or not width)

"""Numbers as people and spreadsheets type them."""

import math
import re
import unicodedata
from collections.abc import Iterable

_BLANKS = frozenset(
    ("", "na", "n/a", "n.a.", "nan", "#n/a", "#na", "<na>", "null", "none", "nd", "n.d.", "missing")
) | {"-", "--", ".", "..", "\u2013", "\u2014"}
_SIGN, _EXPONENT = r"[-+]?", r"(?:[eE][-+]?[0-9]+)?"
_PLAIN = re.compile(rf"{_SIGN}(?:[0-9]+(?:[.,][0-9]*)?|[.,][0-9]+){_EXPONENT}")
_GROUPED = re.compile(
    rf"{_SIGN}[1-9][0-9]{{0,2}}([., '\u2019])[0-9]{{3}}(?:\1[0-9]{{3}})*(?:(?!\1)[.,][0-9]+)?"
)
# 1,234 is about one or about a thousand, by the country it was typed in.
_TWO_WAYS = re.compile(rf"{_SIGN}[1-9][0-9]{{0,2}}([.,])[0-9]{{3}}")


def _tidy(cell: str) -> str:
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("\u2212", "-").replace("\u2013", "-")
    return cell.removeprefix("'")


def is_blank(cell: str) -> bool:
    return cell.lower() in _BLANKS


def is_number(cell: str) -> bool:
    cell = _tidy(cell)
    return bool(_PLAIN.fullmatch(cell) or _GROUPED.fullmatch(cell))


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """Which of '.' and ',' these cells use as a decimal mark beyond doubt."""
    marks = set()
    for cell in map(_tidy, cells):
        if _PLAIN.fullmatch(cell) and not _TWO_WAYS.fullmatch(cell):
            marks |= {".", ","} & set(cell)
        elif (grouped := _GROUPED.fullmatch(cell)) and not _TWO_WAYS.fullmatch(cell):
            marks |= ({".", ","} - {grouped[1]}) & set(cell)
    return marks


def to_number(cell: str, marks: set[str]) -> float:
    """Read a cell of a table with these decimal marks; NaN if blank, or else `ValueError`."""
    if is_blank(cell):
        return math.nan
    text = _tidy(cell)
    if (doubtful := _TWO_WAYS.fullmatch(text)) and marks != {doubtful[1]}:
        whole, fraction = text.split(doubtful[1])
        raise ValueError(
            f"'{cell}' could be {whole}{fraction} or {whole} and {fraction} thousandths; "
            "use one decimal mark throughout, and no thousands separator"
        )
    if not _PLAIN.fullmatch(text):
        if not (grouped := _GROUPED.fullmatch(text)):
            raise ValueError(f"'{cell[:40]}' is not a number; correct it or leave the cell empty")
        text = text.replace(grouped[1], "")
    number = float(text.replace(",", "."))
    if not abs(number) < 1e100:
        raise ValueError(f"'{cell[:40]}' is too large a number; correct it")
    return number

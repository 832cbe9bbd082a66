"""Telling the rows that sum a table up from its records."""

import re
from collections import Counter
from itertools import groupby

from calibrate.formats.sheets.numbers import is_number
from calibrate.formats.sheets.splitting import Row
from calibrate.formats.units import name_key

_SUMMARIES = frozenset(
    ("total", "totals", "subtotal", "grandtotal", "sum", "mean", "average", "median")
) | {"stdev", "stddev", "standarddeviation", "standarderror", "keskiarvo", "mittelwert"}
# These name sites and plots too, so by themselves they prove nothing.
_STATISTICS = frozenset(
    ("sd", "std", "se", "sem", "cv", "variance", "min", "max", "minimum", "maximum", "n", "count")
)
_QUALIFIER = re.compile(r"[(\[]|\s(?:of|for|all)\b", re.IGNORECASE)


def summary_lines(rows: list[Row]) -> set[int]:
    """The lines of totals and means, and of the other statistics that stand next to them."""
    lines: set[int] = set()
    labelled = ((line, _statistic(cells)) for line, cells in rows)
    for _, group in groupby(labelled, lambda row: bool(row[1])):
        block = dict(group)
        counts = Counter(block.values())
        if counts.keys() & _SUMMARIES or {label[:3] for label in counts} >= {"min", "max"}:
            lines |= {
                line for line, label in block.items() if label in _SUMMARIES or counts[label] == 1
            }
    return lines


def _statistic(cells: list[str]) -> str:
    """The statistic that a row is labelled as, or ""."""
    if is_number(cells[0]):
        return ""
    label = next(filter(None, cells))[:200]
    if label.lower().endswith(" total"):  # As Excel labels a subtotal.
        return "total"
    key = name_key(_QUALIFIER.split(label)[0]) or name_key(label)
    return key if key in _SUMMARIES or key in _STATISTICS else ""

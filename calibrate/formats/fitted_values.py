"""Parameter values as other optimisers leave them: a table or JSON of names and numbers."""

import json
import re
from collections.abc import Iterable, Mapping
from itertools import chain, product
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from calibrate.errors import InputError
from calibrate.formats.sheets import Sheet, read_sheet
from calibrate.formats.sheets.numbers import decimal_marks, is_blank, is_number, to_number
from calibrate.formats.sheets.splitting import SPACES
from calibrate.formats.sheets.workbook import is_workbook
from calibrate.formats.text import read_head, read_text, require_file
from calibrate.formats.units import name_key

FILE_LIMIT_BYTES = 16 * 2**20
_VALUE_HEADERS = ("value", "estimate", "solution", "best", "fitted", "x", "v1")
# R's GA maximises its fitness.
_SCORES = {"fitness": np.nanargmax, "fitnessvalue": np.nanargmax, "loss": np.nanargmin}
_BOUNDS = ("lower", "upper", "min", "max", "lowerbound", "upperbound", "bounds")
_SUMMARY_SOLUTION = re.compile(r" *Solution(s|\(s\))? *= *")
_INFINITE = re.compile(r"[-+]?inf", re.IGNORECASE)
_ROW_NAME = re.compile(r"\[[0-9]+,\]|[0-9]+")
_QUOTED_NUMBER = re.compile(r"-?[0-9]{1,9}(\.[0-9]+)?([eE][-+]?[0-9]{1,2})?")
_PAIR = re.compile(r"""["']?([^\W\d][\w.]*)["']?[ \t=:,;|]+(?:<- *)?["']?([^\s"';]+?)["']?[,;]*""")

Pairs = list[tuple[str, float]]


def read_fitted_values(path: Path, names: Iterable[str]) -> tuple[dict[str, float], list[str]]:
    """Return the values of those `names` that the file holds, and notes on the rest of it."""
    require_file(path, FILE_LIMIT_BYTES)
    known = {_key(name): name for name in names}
    notes: list[str] = []
    text = "" if is_workbook(read_head(path, 8)) else read_text(path).strip()
    if re.match(r"\{|\[\s*[\[{\]\d\"-](?!,\])", text) or path.suffix.lower() == ".json":
        pairs = _from_json(text, path, known, notes)
    elif printed := _printed_by_r(text, path):
        pairs = _from_columns(printed, known, notes)
    elif not (pairs := _from_lines(text, path, known)):
        table = read_sheet(path, lambda name: _key(name) in (*known, *_VALUE_HEADERS))
        pairs = _from_columns(table, known, notes) or _from_rows(table, known)
    values: dict[str, float] = {}
    for name, value in pairs:
        if _key(name) not in known or np.isnan(value):
            continue
        if values.setdefault(known[_key(name)], value) != value:
            raise InputError(f"{path}: gives {name} twice, with two values; keep one")
    if not values:
        raise InputError(
            f"{path}: holds no value under a parameter's name or symbol, such as "
            f"{', '.join(list(known.values())[:4])}; name the values (in R, with ga(names = ...))"
        )
    if others := [name[:40] for name, _ in pairs if name and _key(name) not in known]:
        notes.append(f"ignored {', '.join(list(dict.fromkeys(others))[:30])}: not parameters")
    return values, notes


def _key(name: str) -> str:
    return name_key(name).replace("\u03bc", "mu")


def _from_json(text: str, path: Path, known: dict[str, str], notes: list[str]) -> Pairs:
    def search(node: Any) -> list[dict[str, Any]]:
        """Every object with parameters for keys."""
        if isinstance(node, list):
            named = [x for x in node if isinstance(x, dict) and "value" in x]
            if named:  # A data frame of names and values, as jsonlite writes it.
                return search({str(x.get("name", x.get("parameter"))): x["value"] for x in named})
            return [found for inner in node for found in search(inner)]
        if not isinstance(node, dict):
            return []
        if any(_key(name) in known for name in node):
            return [node]
        solution = node.get("solution")
        if isinstance(node.get("names"), list) and isinstance(solution, list) and solution:
            row = solution[0] if isinstance(solution[0], list) else solution
            if len(row) == len(node["names"]):
                return search(dict(zip(map(str, node["names"]), row, strict=True)))
        return search(solution) or search(
            [inner for name, inner in node.items() if _key(name) not in _BOUNDS]
        )

    try:
        solutions = search(json.loads(text, parse_int=float))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: not valid JSON: {error}; mend it, or save it again") from None
    rows = [
        (solution, row) for solution in solutions for row in range(_json_length(solution, known))
    ]
    best, chosen = _best_row(_json_scores(solutions, known))
    solution, row = rows[best] if rows else ({}, 0)
    pairs = []
    for name, vector in solution.items():
        value = _element(vector, row)
        if _key(name) not in known or value in (None, "NA"):
            value = np.nan
        elif isinstance(value, str) and _QUOTED_NUMBER.fullmatch(value):
            value = float(value)
        elif not isinstance(value, float) or not abs(value) < 1e100:
            raise InputError(f"{path}: {name} is {str(value)[:40]!r}, but must be a number")
        pairs.append((name, value))
    if len(rows) > 1:
        notes.append(f"took {chosen} of {len(rows)} solutions")
    return pairs


def _json_length(solution: dict[str, Any], known: dict[str, str]) -> int:
    """R has only vectors, so one object may hold several solutions, column by column."""
    vectors = [x for name, x in solution.items() if _key(name) in known and isinstance(x, list)]
    return max([1, *map(len, vectors)])


def _element(vector: Any, row: int) -> Any:
    return vector[min(row, len(vector) - 1)] if isinstance(vector, list) and vector else vector


def _json_scores(solutions: list[dict[str, Any]], known: dict[str, str]) -> dict[str, list[float]]:
    scores: dict[str, list[float]] = {score: [] for score in _SCORES}
    for solution in solutions:
        by_key = {_key(name): value for name, value in solution.items()}
        for row in range(_json_length(solution, known)):
            for score, values in scores.items():
                value = _element(by_key.get(score), row)
                values.append(value if isinstance(value, float) else np.nan)
    return scores


def _best_row(scores: Mapping[str, ArrayLike]) -> tuple[int, str]:
    """The place of the best solution, and how it was chosen."""
    for score, best in _SCORES.items():
        values = np.asarray(scores.get(score, ()), float)
        if np.isfinite(values).any():
            return int(best(np.where(np.isfinite(values), values, np.nan))), f"the best by {score}"
    return 0, "the first"


def _printed_by_r(text: str, path: Path) -> Sheet | None:
    """The solution in GA's summary, or a table that R has wrapped into blocks of columns."""
    lines = text.split("\n")
    marks = [number for number, line in enumerate(lines, 1) if _SUMMARY_SOLUTION.fullmatch(line)]
    first = max(marks, default=0)
    blocks: list[Sheet] = []
    for number, line in enumerate(lines[first:], first + 1):
        words = line.split()
        if not words or words[0] in (">", "..."):
            continue
        if not any(
            is_number(word) or is_blank(word) or _INFINITE.fullmatch(word) for word in words
        ):
            blocks.append(Sheet(str(path), words, [], [], SPACES))
            continue
        if not blocks:
            return None
        width = len(blocks[-1].header)
        if len(words) != width + bool(len(words) > width and _ROW_NAME.fullmatch(words[0])):
            return None
        blocks[-1].lines.append(number)
        blocks[-1].rows.append(words[-width:])
    heights = {len(block.rows) for block in blocks}
    if len(heights) != 1 or 0 in heights or (len(blocks) == 1 and not marks):
        return None
    header = [name for block in blocks for name in block.header]
    rows = [list(chain(*parts)) for parts in zip(*(block.rows for block in blocks), strict=True)]
    return Sheet(str(path), header, blocks[0].lines, rows, SPACES)


def _from_lines(text: str, path: Path, known: dict[str, str]) -> Pairs:
    """Read lines of a name and a value."""
    lines = [re.split(r"(?:^|\s)#", line)[0].strip() for line in text.split("\n")]
    matches = {
        number: match
        for number, line in enumerate(lines, 1)
        if len(line) < 200 and (match := _PAIR.fullmatch(line))
        # Unquoted, p1,0,5 is three cells.
        if not ("," in match[2] and line[match.start(2) - 1] == ",")
    }
    values = [match[2] for match in matches.values() if _key(match[1]) in known]
    if not any(map(is_number, values)):
        return []
    pairs = []
    marks = decimal_marks(values) or {"," if ";" in text else "."}
    for number, line in enumerate(lines, 1):
        first_word = re.match(r"\W*(\w*)", line)
        name = matches[number][1] if number in matches else first_word[1] if first_word else ""
        if _key(name) in known:
            try:
                rest = matches[number][2] if number in matches else line.partition(name)[2]
                pairs.append((name, to_number(rest.strip("\"'\t ,;"), marks)))
            except ValueError as error:
                raise InputError(f"{path}: line {number}, {name}: {error}") from None
        elif number in matches and is_number(matches[number][2]):
            pairs.append((name, np.nan))
    return pairs


def _from_columns(table: Sheet, known: dict[str, str], notes: list[str]) -> Pairs:
    """Read a table with a parameter a column and a solution a row."""
    keys = [_key(name) for name in table.header]
    if known.keys().isdisjoint(keys) or any(map(is_number, table.header)):
        return []
    if solutions := [i for i, cells in enumerate(table.rows) if _key(cells[0]) not in _BOUNDS]:
        table.keep(solutions)
    scored = {score: keys.index(score) for score in _SCORES if score in keys}
    for cells, place in product(table.rows, scored.values()):
        if _INFINITE.fullmatch(cells[place]):  # What a failed evaluation usually scores.
            cells[place] = ""
    row, chosen = _best_row({score: table.numbers(place) for score, place in scored.items()})
    if len(table.rows) > 1:
        notes.append(f"took line {table.lines[row]}, {chosen} of {len(table.rows)} solutions")
    table.keep([row])
    return [
        (name, float(table.numbers(place)[0]) if key in known else np.nan)
        for place, (name, key) in enumerate(zip(table.header, keys, strict=True))
    ]


def _from_rows(table: Sheet, known: dict[str, str]) -> Pairs:
    """Read a table with a parameter a row."""
    if any(_key(name) in known for name in table.header):  # It had no header after all.
        table.rows.insert(0, table.header)
        table.lines.insert(0, table.lines[0] - 1)
        table.header = [""] * len(table.header)
    places = range(len(table.header))
    names = next((i for i in places if any(_key(x) in known for x in table.cells(i))), None)
    if names is None:
        return []
    numeric = [i for i in places if any(map(is_number, table.cells(i)))]
    numeric = [i for i in numeric if i > names] or numeric
    chosen = [i for i in numeric if _key(table.header[i]) in _VALUE_HEADERS] or numeric
    if len(chosen) != 1:
        raise InputError(f"{table.source}: which column holds the values? Call it 'value'")
    return list(zip(table.cells(names), table.numbers(chosen[0]).tolist(), strict=True))

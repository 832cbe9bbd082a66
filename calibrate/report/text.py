"""Results as plain text and as JSON."""

import json
import textwrap
from typing import Any

import pandas as pd

from calibrate.analysis.ranking.intervals import CONFIDENCE
from calibrate.analysis.results import Results, whole_verdict
from calibrate.loss.weights import ERRORS, STRUCTURE, term_heading, term_words
from calibrate.report import fit_tables
from calibrate.report.result_tables import TABLES

_WIDTH = 100
_UNSEEN = 5e-4  # A smaller part of a loss does not show in its three digits.
_MOST_TERMS_SHOWN = 5  # More would not fit a terminal; ranking.csv has them all.


def describe(results: Results) -> str:
    parts = [_weight_set(results, name) for name in results.verdicts]
    parts += [
        textwrap.fill(f"Note: {note}.", _WIDTH, subsequent_indent="  ") for note in results.notes
    ]
    return "\n".join(parts) + "\n"


def as_json_text(results: Results) -> str:
    document: dict[str, Any] = {"verdicts": results.verdicts, "weights": results.weights}
    for name in TABLES:
        if (table := getattr(results, name)) is not None:
            document[name] = table.astype(object).where(table.notna(), None).to_dict("records")
    return json.dumps(document | {"agreement": results.agreement, "notes": results.notes}, indent=2)


def _weight_set(results: Results, name: str) -> str:
    weights = results.weights[name]
    ranking, usefulness, additions = (
        table[table["weights"] == name]
        for table in (results.ranking, results.usefulness, results.additions)
    )
    listed = ", ".join(f"{term_words(term)} {weight:g}" for term, weight in weights.items())
    if name in (ERRORS, STRUCTURE):
        listed = "each miss is set against its sampling error, so a loss near 1 is a good fit"
    parts = [textwrap.fill(f"Weights {name}: {listed}", _WIDTH, subsequent_indent="  ")]
    for title, rows in fit_tables.titled_rows(results, name):
        parts.append(f"{textwrap.fill(title, _WIDTH)}\n{_columns(rows)}")
    parts.append(textwrap.fill(whole_verdict(results, name), _WIDTH))
    parts.append(_ranking(ranking, [term for term, weight in weights.items() if weight]))
    if results.estimates is not None:
        own = results.estimates[results.estimates["weights"] == name].drop(columns="weights")
        parts.append(
            own.dropna(axis=1, how="all").to_string(
                index=False, na_rep="", float_format="{:.4g}".format
            )
        )
    if len(usefulness):
        title = "Usefulness of each rule, in % of the mean loss or of its part; positive is better"
        if "held_out_loss" not in ranking:
            title += ".\nUnlike the verdict, it makes no allowance for a rule's extra parameters."
        parts.append(f"{title}\n{_worth(usefulness, 'rule', 'term')}")
    if len(additions):
        title = "Usefulness of adding rules to an elongation rule, in the same unit"
        parts.append(f"{title}\n{_worth(additions, 'added', 'rule')}")
    return "\n\n".join(parts) + "\n"


def _ranking(ranking: pd.DataFrame, terms: list[str]) -> str:
    has_spread = bool(ranking["loss_low"].notna().all())
    is_contest, rows = has_spread and len(ranking) > 1, []
    for row in ranking.to_dict("records"):
        cells = {"rules": ("* " if is_contest and row["among_best"] else "  ") + row["rules"]}
        cells["loss"] = _three_digits(row["loss"])
        if has_spread:
            cells[f"{CONFIDENCE:.0%} interval"] = " - ".join(
                _three_digits(row[end]) for end in ("loss_low", "loss_high")
            )
        if is_contest:
            cells["P(best)"] = f"{row['chance_best']:.0%}"
        if "held_out_loss" in row:
            loss = row["held_out_loss"]  # Unknown until the folds have been searched.
            cells["held out"] = "" if pd.isna(loss) else _three_digits(loss)
        for term in terms if len(terms) <= _MOST_TERMS_SHOWN else ():
            cells[term_heading(term)] = (
                f"{row[term] if row[term] > _UNSEEN * row['loss'] else 0:.2g}"
            )
        converged = f"{row['converged']}/{row['replicates']}"
        rows.append(cells | {"converged": converged if row["parameters"] else "only scored"})
    key = "\n* cannot be told from the best"
    if "held_out_loss" not in ranking and ranking["parameters"].nunique() > 1:
        key += ", after an allowance for having more free parameters"
    key += ".\nThe columns that name a measurement add up to the loss."
    return _columns(rows) + key * is_contest


def _three_digits(loss: float) -> str:
    return f"{loss:#.3g}".removesuffix(".")


def _worth(table: pd.DataFrame, down: str, across: str) -> str:
    rows: dict[str, dict[str, str]] = {}
    for row in table.to_dict("records"):
        interval = "" if pd.isna(row["low"]) else f" ({round(row['low'])} to {round(row['high'])})"
        cells = rows.setdefault(row[down], {down: row[down]})
        cells[term_heading(row[across])] = f"{round(row['usefulness'])}{interval}"
    return _columns(list(rows.values()))


def _widths(lines: list[list[str]]) -> list[int]:
    return [max(map(len, column)) for column in zip(*lines, strict=True)]


def _columns(rows: list[dict[str, str]]) -> str:
    names = list(dict.fromkeys(name for row in rows for name in row))
    lines = [names, *([row.get(name, "") for name in names] for row in rows)]
    if sum(_widths(lines)) + 2 * len(names) > _WIDTH:  # Break the headings to make room.
        above, _, below = zip(*(name.rpartition(" ") for name in names), strict=True)
        lines[:1] = [list(above), list(below)] if any(above) else [names]
    widths = _widths(lines)
    return "\n".join(
        "  ".join([line[0].ljust(widths[0]), *map(str.rjust, line[1:], widths[1:])])
        for line in lines
    )

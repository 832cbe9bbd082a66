"""How well the first combination fits and predicts, as rows for the terminal and the page."""

from typing import Any

import pandas as pd

from calibrate.analysis.results import Results
from calibrate.report.tables import number
from calibrate.words import plain_name

Rows = list[dict[str, str]]


def whole_verdict(results: Results, weights: str) -> str:
    """The verdict, opened by whether the model fits even where it does."""
    agreement, verdict = results.agreement.get(weights, ""), results.verdicts[weights]
    return verdict if verdict.startswith(agreement) else f"{agreement} {verdict}"


def titled_rows(results: Results, weights: str) -> list[tuple[str, Rows]]:
    rules = results.ranking.loc[results.ranking["weights"] == weights, "rules"].iloc[0]
    found = []
    if fit := _records(results.fit, rules, weights):
        title = (
            f"How {rules} fits. Error is the typical miss (root mean square), and bias is the "
            "mean miss, which is negative where the model is too low."
        )
        found.append((title, list(map(_fit_row, fit))))
    if held_out := _records(results.validation, rules, weights):
        title = (
            "Errors on stands that were held out, beside those of a plain regression on the same "
            "folds. Per cents are errors of the logarithm."
        )
        found.append((title, list(map(_held_out_row, held_out))))
    return found


def _records(table: pd.DataFrame | None, rules: str, weights: str) -> list[dict[str, Any]]:
    if table is None:
        return []
    return table[(table["rules"] == rules) & (table["weights"] == weights)].to_dict("records")


def _amount(size: float, unit: str, percent: float, sign: str = "") -> str:
    if pd.isna(size):
        return "unknown"
    share = "" if pd.isna(percent) else f" ({percent:{sign}z.0f}%)"
    return f"{sign * (size > 0)}{number(size, 2)} {unit}".strip() + share


def _fit_row(row: dict[str, Any]) -> dict[str, str]:
    unit = row["unit"]
    return {
        "measurement": plain_name(row["measurement"]),
        "measured mean": f"{number(row['measured_mean'])} {unit}".strip(),
        "error": _amount(row["error"], unit, row["error_percent"]),
        "bias": _amount(row["bias"], unit, row["bias_percent"], "+"),
        "sampling error": _amount(row["sampling_error"], unit, row["sampling_percent"]),
    }


def _held_out_row(row: dict[str, Any]) -> dict[str, str]:
    unit = row["unit"]
    return {
        "measurement": plain_name(row["measurement"]),
        "model": _amount(row["error"], unit, 100 * row["log_error"]),
        "regression": _amount(row["regression_error"], unit, 100 * row["regression_log_error"]),
    }

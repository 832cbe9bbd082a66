"""How well the first combination fits and predicts, as rows for the terminal and the page."""

import math
from typing import Any

import pandas as pd

from calibrate.analysis.results import Results
from calibrate.tree.quantities import plain_name

Rows = list[dict[str, str]]


def titled_rows(results: Results, weights: str) -> list[tuple[str, Rows]]:
    rules = results.ranking.loc[results.ranking["weights"] == weights, "rules"].iloc[0]
    found = []
    if fit := _records(results.fit, rules, weights):
        title = (
            f"How {rules} fits. Error is the typical miss (root mean square), and bias is the "
            "mean miss, which is negative where the model is too low."
        )
        if any(pd.notna(row["sampling_error"]) for row in fit):
            title += (
                " For the ratio, the miss of each mean is first divided by that mean's own "
                "sampling error, so small trees count as much as large ones."
            )
        if results.means is not None:
            own = results.means[results.means["weights"] == weights]
            living = own.groupby(["stand", "age"], dropna=False)["fitted"].count() > 0
            if dead := int((~living).sum()):
                title += f" It leaves out the {dead} of {len(living)} means with no living tree."
        found.append((title, [_fit_row(row, results.sites is not None) for row in fit]))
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


def _amount(size: float, unit: str, percent: float, scale: float, sign: str = "") -> str:
    """With as many decimals as show three digits of `scale`."""
    if pd.isna(size):
        return "unknown"
    decimals = max(2 - math.floor(math.log10(abs(scale) or 1)), 0)
    share = "" if pd.isna(percent) else f" ({percent:{sign * (round(percent) != 0)}z.0f}%)"
    return f"{size:{sign * (round(size, decimals) != 0)}z.{decimals}f} {unit}".strip() + share


def _fit_row(row: dict[str, Any], is_site_solved: bool) -> dict[str, str]:
    unit, level, name = row["unit"], row["measured_mean"], row["measurement"]
    times = row["error_in_sampling_errors"]
    return {
        "measurement": plain_name(name)
        + " (sets the site)" * (is_site_solved and name == "height_m"),
        "measured mean": _amount(level, unit, math.nan, level),
        "error": _amount(row["error"], unit, row["error_percent"], level),
        "bias": _amount(row["bias"], unit, row["bias_percent"], level, "+"),
        "sampling error": _amount(row["sampling_error"], unit, row["sampling_percent"], level),
    } | ({} if pd.isna(times) else {"ratio": f"{times:.1f}"})


def _held_out_row(row: dict[str, Any]) -> dict[str, str]:
    unit, scale = row["unit"], 10 * row["regression_error"]
    return {
        "measurement": plain_name(row["measurement"]),
        "model": _amount(row["error"], unit, 100 * row["log_error"], scale),
        "regression": _amount(
            row["regression_error"], unit, 100 * row["regression_log_error"], scale
        ),
    }

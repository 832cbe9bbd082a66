"""Results as the rows of text that a page shows."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from calibrate.analysis.diagnostics.diagnosis import Diagnosis
from calibrate.analysis.fit.regrown import shown_values
from calibrate.analysis.ranking.intervals import CONFIDENCE
from calibrate.experiment.study import Study
from calibrate.loss.weights import term_heading


@dataclass(frozen=True)
class Table:
    """Rows of cells by heading. A marked row is emphasised; `words` are the columns of text."""

    rows: Sequence[dict[str, str]]
    marked: Sequence[bool] = ()
    words: Sequence[str] = ()

    @property
    def headings(self) -> list[str]:
        """Those of the columns that hold something."""
        known = dict.fromkeys(heading for row in self.rows for heading in row)
        return [heading for heading in known if any(row.get(heading) for row in self.rows)]


def number(value: Any, digits: int = 3) -> str:
    if pd.isna(value):
        return ""
    if 10 ** (digits - 1) <= abs(value) < 1e6:
        return f"{value:.0f}"
    if math.isinf(value):
        return "∞" if value > 0 else "-∞"
    return f"{value:#.{digits}g}".removesuffix(".") if value else "0"


def _between(low: float, high: float, digits: int = 3) -> str:
    return "" if pd.isna(low) else f"{number(low, digits)} to {number(high, digits)}"


def ranking_table(ranking: pd.DataFrame) -> Table:
    has_spread, rows = bool(ranking["loss_low"].notna().all()), []
    for row in ranking.to_dict("records"):
        cells = {"Rules": row["rules"], "Loss": number(row["loss"])}
        if has_spread:
            cells[f"{CONFIDENCE:.0%} interval"] = _between(row["loss_low"], row["loss_high"])
            if len(ranking) > 1:
                cells["P(best)"] = f"{row['chance_best']:.0%}"
        if "held_out_loss" in row:
            cells["Held out"] = number(row["held_out_loss"])
        converged = f"{row['converged']} of {row['replicates']}"
        rows.append(cells | {"Converged": converged if row["parameters"] else "only scored"})
    return Table(rows, (ranking["among_best"] & has_spread & (len(ranking) > 1)).tolist())


def worth_table(table: pd.DataFrame, down: str, across: str) -> Table:
    rows: dict[str, dict[str, str]] = {}
    for row in table.to_dict("records"):
        interval = "" if pd.isna(row["low"]) else f" ({row['low']:z.0f} to {row['high']:z.0f})"
        cells = rows.setdefault(row[down], {down.capitalize(): row[down]})
        cells[term_heading(row[across])] = f"{row['usefulness']:z.0f}{interval}"
    return Table(list(rows.values()))


def terms_table(ranking: pd.DataFrame, weights: dict[str, float]) -> Table:
    terms = [term for term, weight in weights.items() if weight]
    if (
        len("".join(terms)) > len("".join(ranking["rules"])) + 20
    ):  # Then it is narrower on its side.
        losses = ranking.set_index("rules")
        return Table(
            [
                {"Term": term_heading(term), "Weight": f"{weights[term]:g}"}
                | {rules: number(loss, 2) for rules, loss in losses[term].items()}
                for term in terms
            ]
        )
    names = {term: term_heading(term) for term in terms}
    rows = [{"Rules": "weight"} | {names[term]: f"{weights[term]:g}" for term in terms}]
    for row in ranking.to_dict("records"):
        rows.append({"Rules": row["rules"]} | {names[term]: number(row[term], 2) for term in terms})
    return Table(rows, marked=[True])


def parameter_table(diagnosis: Diagnosis) -> Table:
    effects, rows = diagnosis.sensitivity.set_index("parameter"), []
    for row in diagnosis.parameters.to_dict("records"):
        effect = effects.loc[row["parameter"]]
        remarks = [
            f"a scale, absorbed by {row['absorbed_by']}"
            if row["absorbed_by"]
            else "flat" * row["flat"],
            row["at_bound"] and f"at {row['at_bound']} bound",
        ]
        rows.append(
            {
                "Parameter": row["parameter"] + f" ({row['symbol']})" * bool(row["symbol"]),
                "Value": number(row["value"]),
                "Equally good": _between(row["low"], row["high"]),
                "Bounds": f"{row['lower_bound']:g} to {row['upper_bound']:g}",
                "Effect": "{effect:z.2f} ({low:z.2f} to {high:z.2f})".format_map(effect),
                "Remarks": "; ".join(filter(None, remarks)),
            }
        )
    return Table(rows, words=["Remarks"])


def estimate_table(estimates: pd.DataFrame) -> Table:
    names = [name for name in ("rules", "weights") if estimates[name].nunique() > 1]
    rows = [
        {name.capitalize(): row[name] for name in names}
        | {
            "Parameter": row["parameter"],
            "Estimate": number(row["estimate"], 4),
            "Standard error": number(row["standard_error"], 2),
            "Same fit": _between(row["interval_low"], row["interval_high"], 4),
            "Remarks": row["note"],
        }
        for row in estimates.to_dict("records")
    ]
    return Table(rows, words=["Weights", "Parameter", "Remarks"])


def frame_table(frame: pd.DataFrame) -> Table:
    def text(cell: Any) -> str:
        if isinstance(cell, bool):
            return "yes" if cell else "no"
        if isinstance(cell, list):
            return "; ".join(map(str, cell))
        return "" if pd.isna(cell) else f"{cell:.4g}" if isinstance(cell, float) else str(cell)

    rows = [
        {str(name): text(cell) for name, cell in row.items()} for row in frame.to_dict("records")
    ]
    return Table(rows)


def target_frame(study: Study) -> pd.DataFrame:
    """As the measurement table has them: a value at a position goes under its plain name."""
    rows = []
    for target in study.targets:
        row: dict[str, Any] = {"target": target.label, "simulated": target.simulated}
        row |= {"tree": target.individual, "age": target.age or "by-height", "position": ""}
        if study.stands:
            row |= {"stand": target.stand, "density_per_ha": target.density_per_ha}
        for name, value in shown_values(study, target).items():
            quantity, _, position = name.removesuffix("]").partition("[")
            row |= {quantity: value, "position": position or row["position"]}
        rows.append(row)
    return pd.DataFrame(rows)

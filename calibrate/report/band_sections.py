"""What a report shows of the draws: each parameter's interval, and the bands of the stands."""

from typing import Any

import numpy as np
import pandas as pd

from calibrate.analysis.fit import bands, draws
from calibrate.analysis.fit.best import Fit
from calibrate.experiment.run_folder.run import Run
from calibrate.experiment.space import Space
from calibrate.report import panels
from calibrate.report.output import Output
from calibrate.report.panels import INK, MAIN, PALE, Sheet
from calibrate.report.tables import Table, number
from calibrate.tree.quantities import name_with_unit

_INTERVALS, _BANDS = "parameter_intervals", "bands"
_MOST_PANELS = 6


def band_sections(run: Run, fits: list[Fit], output: Output) -> dict[str, Any]:
    """For the first of the fits that has draws."""
    drawn = next(filter(None, (draws.saved_draws(run, fit) for fit in fits)), None)
    if drawn is None:
        output.remove(_INTERVALS)
        output.remove(_BANDS)
        return {}
    study, key = run.study, drawn.fit.key
    output.notes += draws.notes_on_draws(run, drawn)
    intervals = output.table(_INTERVALS, draws.parameter_intervals(run, drawn))
    cells = bands.summarise(study.loss.cells, drawn.simulated)
    cells = bands.with_bands(cells, bands.own_errors(study, drawn.simulated)).dropna(subset="low")
    cells = cells[(cells["measurement"] != "height_m") | (study.site is None)]
    cells = output.table(
        _BANDS, cells[["stand", "age", "measurement", "measured", "value", "low", "high"]]
    )
    return {
        "drawn": {
            "rules": key.rules,
            "count": len(drawn.values),
            "file": draws.draws_file(run, key.rules, key.weights).stem,
            "intervals": output.figure(_interval_figure(intervals, study.spaces[key.rules])),
            "interval_table": _interval_table(intervals),
            "bands": output.figure(
                _band_figure(cells[~cells["measurement"].str.contains("[", regex=False)])
            ),
        }
    }


def _interval_table(intervals: pd.DataFrame) -> Table:
    return Table(
        [
            {
                "Parameter": row["parameter"],
                "Best fit": number(row["value"]),
                f"{draws.BAND:.0%} interval": f"{number(row['low'])} to {number(row['high'])}",
                "Bounds": f"{row['lower_bound']:g} to {row['upper_bound']:g}",
            }
            for row in intervals.to_dict("records")
        ]
    )


def _interval_figure(intervals: pd.DataFrame, space: Space) -> Sheet | None:
    if intervals.empty:
        return None
    sheet = panels.rows_sheet(_INTERVALS, 1, space.names, len(space.names))
    axes = sheet.panel("Each parameter's interval within its bounds", x="place within the bounds")
    value, low, high = space.point_of(intervals[["value", "low", "high"]].to_numpy().T)
    axes.hlines(intervals.index, 0, 1, PALE, lw=1)
    axes.hlines(intervals.index, low, high, MAIN, lw=5, alpha=0.5)
    axes.plot(value, intervals.index, "o", color=INK, ms=3.5, clip_on=False)
    axes.set_xticks([0, 1], ["lower bound", "upper bound"])
    axes.set_xlim(-0.12, 1.12)
    panels.label_rows(axes, space.names)
    return sheet


def _band_figure(cells: pd.DataFrame) -> Sheet | None:
    groups = list(cells.groupby("measurement", sort=False))[:_MOST_PANELS]
    if not groups:
        return None
    sheet = Sheet(_BANDS, len(groups))
    for name, own in groups:
        label, own = name_with_unit(name), own.sort_values("value")
        axes = sheet.panel(f"Bands of {label}", title=label, x="stands, smallest prediction first")
        places = np.arange(len(own)) + 1
        axes.vlines(places, own["low"], own["high"], MAIN, lw=min(60 / len(own), 5), alpha=0.35)
        axes.plot(places, own["value"], "_", color=MAIN)
        axes.plot(places, own["measured"], "o", color=INK, ms=3)
        axes.set_xticks([])
    return sheet

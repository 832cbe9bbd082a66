"""The crown from the top down: measured means against those of the leading combinations."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from calibrate.analysis.fit.agreement import mean_table
from calibrate.analysis.fit.best import best_fit
from calibrate.analysis.fit.crown import along, profile_table
from calibrate.analysis.fit.draws import BAND, saved_draws
from calibrate.analysis.results import Results
from calibrate.experiment.run_folder.run import Run
from calibrate.report.panels import COLOURS, INK, Sheet, legend_below
from calibrate.tree.quantities import name_with_unit, quantity_of


def crown_figure(run: Run, results: Results, weights: str, name: str) -> Sheet | None:
    """A panel for each measurement, with the top of the tree at its top."""
    if results.crown is None or not len(table := results.crown.query("weights == @weights")):
        return None
    table = pd.concat(_with_band(run, own) for _, own in table.groupby("rules", sort=False))
    colours = dict(zip(table["rules"].unique(), COLOURS, strict=False))
    panels = list(table.groupby(["measurement", table["position"].map(str.isdecimal)], sort=False))
    sheet = Sheet(name, len(panels), size=(3.1, 3.2), bottom=0.66)
    for number, ((measurement, is_counted), own) in enumerate(panels):
        label, unit = name_with_unit(measurement), quantity_of(measurement).counted_by
        unit = unit if is_counted else "metres"
        axes = sheet.panel(
            f"{label}, from the top down",
            title=label,
            y="branching order" if unit == "order" else f"{unit} from the top",
        )
        _draw(axes, own, colours)
        if number == 0:
            legend_below(axes, columns=2)
    return sheet


def _with_band(run: Run, profile: pd.DataFrame) -> pd.DataFrame:
    """The middle of the draws' profiles, if the run has draws."""
    fit = best_fit(run, *profile[["rules", "weights"]].iloc[0])
    if not (draws := fit and saved_draws(run, fit)):
        return profile.assign(low=np.nan, high=np.nan)
    means = mean_table(run.study, draws.simulated[0])
    is_mean = [cell.mean is not None for cell in run.study.loss.cells]
    drawn = pd.DataFrame(draws.simulated[:, is_mean].T).add_prefix("draw ")
    found = profile_table(pd.concat([means, drawn], axis=1), tuple(drawn))
    ends = found[drawn.columns].quantile([(1 - BAND) / 2, (1 + BAND) / 2], axis=1).T
    found[["low", "high"]] = ends.to_numpy()
    keys = ["measurement", "position"]
    return profile.merge(found[[*keys, "low", "high"]], how="left", on=keys)


def _draw(axes: Axes, table: pd.DataFrame, colours: dict[str, str]) -> None:
    for rules, whole in table.groupby("rules", sort=False):
        colour = colours[rules]
        axes.plot([], [], color=colour, label=rules)
        # A mean jumps where a stand drops out, so no line is drawn across that.
        for _, own in whole.groupby(whole["stands"].diff().ne(0).cumsum()):
            axes.fill_betweenx(along(own), own["low"], own["high"], color=colour, alpha=0.2, lw=0)
            axes.plot(own["fitted"], along(own), color=colour, marker="." * (len(own) < 2))
    own = table.drop_duplicates("position")
    measured, errors = own["measured"], own["sampling_error"]
    axes.errorbar(measured, along(own), None, errors, "o", ms=3, lw=0.8, c=INK, label="measured")
    axes.set_xlim(left=0)
    axes.invert_yaxis()
    axes.yaxis.set_major_locator(MaxNLocator(6, integer=True))

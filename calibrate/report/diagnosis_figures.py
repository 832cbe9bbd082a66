"""Figures of a diagnosis."""

import numpy as np

from calibrate.analysis.diagnostics.diagnosis import Diagnosis, stem_of
from calibrate.analysis.diagnostics.profiles import stretch_medians
from calibrate.analysis.diagnostics.sensitivity import MORRIS, NOISE
from calibrate.loss.score import OK
from calibrate.report import panels
from calibrate.report.panels import CONTRAST, GREY, INK, MAIN, PALE, Sheet

MOST_PROFILES, MOST_PAIRS = 24, 6
_SMALL = (2.6, 1.9)


def figure_name(kind: str, diagnosis: Diagnosis) -> str:
    return f"{kind}.{stem_of(diagnosis.rules, diagnosis.weights)}"


def effect_label(diagnosis: Diagnosis) -> str:
    return "Morris μ*" if diagnosis.method == MORRIS else "Sobol total index"


def sensitivity_figure(diagnosis: Diagnosis) -> Sheet:
    table = diagnosis.sensitivity
    names = table["parameter"].tolist()
    sheet = panels.rows_sheet(figure_name("sensitivity", diagnosis), 1, names, len(names), 1)
    axes = sheet.panel(
        "The effect of each parameter on the loss",
        title="Sensitivity",
        x=f"{effect_label(diagnosis)} of log loss",
    )
    floor = table.loc[table["parameter"] == NOISE, "high"].item()
    colours = np.where(table["low"] > floor, MAIN, GREY).tolist()
    axes.axvspan(0, floor, color=PALE, alpha=0.6, lw=0, label="within jitter")
    axes.hlines(table.index, table["low"], table["high"], colours, lw=3, alpha=0.35)
    axes.scatter(table["effect"], table.index, 22, colours, zorder=3, clip_on=False)
    if "first_order" in table:
        axes.plot(
            table["first_order"],
            table.index,
            "D",
            mfc="none",
            mec=INK,
            ms=3.5,
            mew=0.7,
            label="first order",
        )
    panels.label_rows(axes, names)
    panels.legend_below(axes, columns=2)
    return sheet


def ranges_figure(diagnosis: Diagnosis) -> Sheet:
    table = diagnosis.parameters
    names = table["parameter"].tolist()
    sheet = panels.rows_sheet(figure_name("ranges", diagnosis), 1, names, len(names) + 1, 1)
    axes = sheet.panel(
        "The range of each parameter among equally good fits",
        title="Equally good fits",
        x="place within the bounds",
    )
    width = table["upper_bound"] - table["lower_bound"]
    value, low, high = (
        (table[name] - table["lower_bound"]) / width for name in ("value", "low", "high")
    )
    axes.hlines(table.index, 0, 1, PALE, lw=0.6)
    axes.hlines(table.index, low, high, MAIN, lw=6, alpha=0.35, label="range")
    axes.plot(value, table.index, "o", color=MAIN, label="best fit")
    axes.set_xticks([0, 0.5, 1], ["lower", "middle", "upper"])
    axes.set_xlim(-0.03, 1.03)
    panels.label_rows(axes, names)
    panels.legend_below(axes, columns=2)
    return sheet


def profiles_figure(diagnosis: Diagnosis) -> Sheet:
    """With many parameters, those to which the loss is most sensitive."""
    strongest = [name for name in diagnosis.sensitivity["parameter"] if name != NOISE]
    table = diagnosis.parameters[diagnosis.parameters["parameter"].isin(strongest[:MOST_PROFILES])]
    sheet = Sheet(figure_name("profiles", diagnosis), len(table), size=_SMALL, columns=4, top=0.12)
    losses = diagnosis.profiles["loss"].astype(float)
    shown = np.array([losses.min(), losses.max(), diagnosis.best_loss, diagnosis.equal_loss])
    shown = np.maximum(shown[np.isfinite(shown)], diagnosis.equal_loss / 10)
    for row in table.to_dict("records"):
        name = row["parameter"]
        own = diagnosis.profiles.assign(loss=losses)[diagnosis.profiles["parameter"] == name]
        axes = sheet.panel(f"The loss along {name}", x=name, y="loss")
        grown = own["status"] == OK
        axes.axhspan(0, diagnosis.equal_loss, color=PALE, alpha=0.6, lw=0)
        axes.plot(own["value"][grown], own["loss"][grown], ".", color=GREY, ms=2.5)
        axes.plot(own["value"][~grown], own["loss"][~grown], "x", color=CONTRAST, ms=3, mew=0.7)
        axes.plot(stretch_medians(own["value"]), stretch_medians(own["loss"]), color=MAIN)
        axes.axvline(row["value"], color=INK, lw=0.6, ls=(0, (3, 2)))
        axes.locator_params(nbins=3)
        panels.scale_for_losses(axes, "y", shown)
        if shown.max() > 0:
            axes.set_ylim(shown.min() / 1.2, shown.max() * 1.1)
    return sheet


def trade_offs_figure(diagnosis: Diagnosis) -> Sheet | None:
    pairs = diagnosis.trade_offs.head(MOST_PAIRS)
    if pairs.empty:
        return None
    sheet = Sheet(figure_name("trade_offs", diagnosis), len(pairs), size=(3.0, 2.5), left=0.8)
    fits, best = diagnosis.equal_fits, diagnosis.parameters.set_index("parameter")["value"]
    for first, second, correlation in pairs.itertuples(index=False):
        axes = sheet.panel(
            f"{second} against {first} among equally good fits",
            title=f"rank correlation {correlation:.2f}",
            x=first,
            y=second,
        )
        axes.plot(
            fits[first], fits[second], ".", color=MAIN, ms=2.5, alpha=0.4, mew=0, rasterized=True
        )
        axes.plot(best[first], best[second], "o", color=INK, mec="white")
        axes.locator_params(axis="x", nbins=3)
    return sheet

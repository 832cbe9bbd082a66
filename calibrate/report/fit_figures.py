"""Figures of the shown fits: their trees, their growth against the targets, and their curves."""

import textwrap
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from calibrate.analysis.fit.regrown import shown_values
from calibrate.arrays import Floats
from calibrate.experiment.run_folder.attempts import Attempt, best_of
from calibrate.experiment.run_folder.run import Run
from calibrate.experiment.study import Study
from calibrate.report.panels import COLOURS, GREY, INK, Sheet, shortened
from calibrate.report.shown_fits import ShownFit, View
from calibrate.report.tree_figure import draw_tree
from calibrate.tree.quantities import name_with_unit

_MOST_DRAWN_VIEWS = 3


def trees_figure(views: Sequence[View]) -> Sheet:
    """Side views, after Sievänen et al. (2018), Fig. 9."""
    views = views[:_MOST_DRAWN_VIEWS]
    sheet = Sheet("trees", len(views), size=(7.0, 3.6), columns=1, bottom=0.58)
    for view in views:
        axes = sheet.panel(f"Side views: {view.title}", title=view.title, y="height (m)")
        tips = [pane.tree.end - pane.tree.start[0] for pane in view.panes]
        height_m = 1.03 * max(max(tip[:, 2].max() for tip in tips), 0.1)
        widest_m = 2.1 * max(np.abs(tip[:, 0]).max() for tip in tips)
        aspect = axes.bbox.width / axes.bbox.height
        step_m = max(widest_m, aspect * height_m / len(view.panes))
        places_m = step_m * (np.arange(len(view.panes)) + 0.5)
        for pane, place_m in zip(view.panes, places_m, strict=True):
            draw_tree(axes, pane.tree, by_order=False, offset_m=place_m)
        for collection in axes.collections:  # Tens of thousands of shapes would choke a PDF.
            collection.set_rasterized(True)
        labels = [
            "\n".join(
                [*textwrap.wrap(pane.title, 100 // len(view.panes), max_lines=2), pane.detail]
            )
            for pane in view.panes
        ]
        axes.set_xticks(places_m, labels, fontsize=7)
        axes.tick_params(axis="x", length=0)
        width_m = step_m * len(view.panes)
        axes.set(xlim=(0, width_m), ylim=(0, width_m / aspect))
    return sheet


def growth_figure(
    study: Study, fits: Sequence[ShownFit], predictions: pd.DataFrame
) -> Sheet | None:
    """After Fig. 10 of the same paper. Values at positions are set against the targets' instead."""
    grown = [tree for each in fits for tree in each.individuals]
    supplied = dict.fromkeys(
        name for target in study.targets for name in shown_values(study, target)
    )
    given = [name for tree in grown for name in tree.values.dropna(axis=1, how="all")]
    by_age = [name for name in dict.fromkeys([*given, *supplied]) if "[" not in name]
    by_position = list(dict.fromkeys(name.partition("[")[0] for name in supplied if "[" in name))
    if not by_age and not by_position:
        return None
    sheet = Sheet("growth", len(by_age) + len(by_position))
    drawn = []
    for name in by_age:
        label = name_with_unit(name)
        drawn.append(sheet.panel(f"{label} by age", x="age (years)", y=label))
        _draw_by_age(drawn[-1], name, study, fits)
    kind = "simulated target" if all(target.simulated for target in study.targets) else "target"
    for name in by_position:
        label = name_with_unit(name)
        drawn.append(
            sheet.panel(f"{label}, fit against target", title=label, x=kind, y="simulated fit")
        )
        _draw_agreement(
            drawn[-1], predictions[predictions["quantity"].str.startswith(f"{name}[")], fits
        )
    _add_legend(drawn[: len(by_age) or 1])
    return sheet


def _draw_by_age(axes: Axes, name: str, study: Study, fits: Sequence[ShownFit]) -> None:
    for colour, each in zip(COLOURS, fits, strict=False):
        for grown in each.individuals:
            if name in grown.values:
                values = grown.values[name].dropna()
                label = f"{shortened(each.label, 2)}, simulated"
                marker = "." if len(values) < 5 else ""
                width = 0.7 if study.stands else None
                axes.plot(values.index, values, color=colour, marker=marker, label=label, lw=width)
                if len(values) and grown.ending:
                    axes.plot(values.index[-1], values.iloc[-1], "x", color=colour, ms=7)
    met_at = {n: age for grown in fits[0].individuals for n, age in grown.ages.items()}
    curves = {grown.individual: grown.values.get(name) for grown in fits[0].individuals}
    groups: dict[tuple[bool, bool], list[tuple[int, float]]] = {}
    for number, target in enumerate(study.targets):
        shown = shown_values(study, target)
        if name in shown and (age := target.age or met_at.get(number)):
            groups.setdefault((target.simulated, not target.age), []).append((age, shown[name]))
            # Among many stands' lines, a point may lie on another's and look like a perfect fit.
            own = curves.get(target.individual) if study.stands else None
            if own is not None and age in own:
                axes.plot([age, age], [shown[name], own[age]], ":", color=INK, lw=0.7)
    for (simulated, by_height), points in groups.items():
        axes.plot(
            *zip(*points, strict=True),
            "s" if by_height else "o",
            color=INK,
            mfc="white" if simulated else INK,
            ms=4.5 if len(points) < 30 else 3,
            alpha=1 if len(points) < 30 else 0.55,
            label=("simulated target" if simulated else "measured") + ", met by height" * by_height,
            zorder=3 if len(points) < 30 else 1.5,
        )
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
    axes.set_xlim(left=0)
    if axes.dataLim.y0 >= 0:
        axes.set_ylim(0, 1.06 * axes.dataLim.y1 if 0 < axes.dataLim.y1 < np.inf else 1)


def _draw_agreement(axes: Axes, predictions: pd.DataFrame, fits: Sequence[ShownFit]) -> None:
    for colour, each in zip(COLOURS, fits, strict=False):
        key = each.fit.key
        own = predictions[
            (predictions["rules"] == key.rules) & (predictions["weights"] == key.weights)
        ]
        label = f"{shortened(each.label, 2)}, simulated"
        axes.plot(
            own["target_value"],
            own["simulated_value"],
            "o",
            color=colour,
            ms=3.5,
            alpha=0.7,
            label=label,
        )
    axes.axline((0, 0), slope=1, color=GREY, lw=0.6, zorder=1)
    limits = [*axes.get_xlim(), *axes.get_ylim()]
    axes.set(xlim=(min(limits), max(limits)), ylim=(min(limits), max(limits)))


def curve_table(run: Run, fits: Sequence[ShownFit]) -> pd.DataFrame:
    """The knots that the best fit of each replicate gives, for the shown combinations."""
    study, rows = run.study, []
    for each in fits:
        rules, weights = each.fit.key.rules, each.fit.key.weights
        for replicate in range(1, study.settings.search.replicates + 1):
            best = best_of(run, Attempt(rules, weights, replicate))
            # Stands share their curves.
            for grown in each.individuals[: 1 if study.stands else None] if best else ():
                assert best is not None
                parameters = study.spaces[rules].set_for(
                    best.evaluation.values, grown.individual, 0
                )
                place = rules, weights, replicate, grown.individual
                for title, knots in study.model.shaped_curves(parameters).items():
                    rows += [(*place, title, x, y) for x, y in knots]
    return pd.DataFrame(rows, columns=["rules", "weights", "replicate", "tree", "curve", "x", "y"])


def curves_figure(fits: Sequence[ShownFit], curves: pd.DataFrame) -> Sheet | None:
    if curves.empty:
        return None
    drawn_as: Mapping[tuple[str, str], tuple[str, ShownFit]] = {
        (each.fit.key.rules, each.fit.key.weights): (colour, each)
        for colour, each in zip(COLOURS, fits, strict=False)
    }
    sheet, drawn = Sheet("curves", curves["curve"].nunique()), []
    for title, own in curves.groupby("curve", sort=False):
        gives, _, of = title.partition(" by ")
        drawn.append(axes := sheet.panel(title, x=of, y=gives))
        right = -np.inf
        for (rules, weights, replicate, _), line in own.groupby(
            ["rules", "weights", "replicate", "tree"], sort=False
        ):
            colour, each = drawn_as[rules, weights]
            knots = line[["x", "y"]].to_numpy()
            if replicate == each.fit.key.replicate:
                axes.plot(*knots.T, ".-", color=colour, zorder=3, label=shortened(each.label))
            else:
                axes.plot(*knots.T, color=colour, lw=0.6, alpha=0.45)
            right = max(right, _end_of_interest(knots))
        left = own["x"].min()
        if right > left:
            axes.set_xlim(left - 0.03 * (right - left), right + 0.03 * (right - left))
        axes.set_ylim(bottom=min(own["y"].min(), 0) - 0.03 * own["y"].abs().max())
    _add_legend(drawn)
    return sheet


def _end_of_interest(knots: Floats) -> float:
    """A last knot that only carries the curve on, far and level, is left outside the panel."""
    x, y = knots.T
    if len(x) > 2 and y[-1] == y[-2] and x[-1] - x[-2] > 3 * (x[-2] - x[0]):
        return float(x[-2] + 0.2 * (x[-2] - x[0]))
    return float(x[-1])


def _add_legend(drawn: Sequence[Axes]) -> None:
    """One for all the panels, in room made at the top of the first."""
    entries = {
        label: handle
        for axes in drawn
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    low, high = drawn[0].get_ylim()
    drawn[0].set_ylim(low, high + 0.09 * (len(entries) + 0.7) * (high - low))
    drawn[0].legend(
        entries.values(), entries, loc="upper left", borderaxespad=0.1, labelspacing=0.3
    )

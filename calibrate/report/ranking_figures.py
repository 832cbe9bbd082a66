"""Figures of the searches: a panel for each weight set."""

import numpy as np
import pandas as pd
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.lines import Line2D

from calibrate.analysis.results import Results
from calibrate.experiment.run_folder.attempts import Attempt, Search, searches_of
from calibrate.experiment.run_folder.run import Run
from calibrate.loss.weights import term_heading
from calibrate.report import panels
from calibrate.report.panels import COLOURS, CONTRAST, GREY, INK, MAIN, PALE, Sheet

_HATCHES = ("", "////", "....", "xxxx")


def of_weights(table: pd.DataFrame, weights: str) -> pd.DataFrame:
    return table[table["weights"] == weights].reset_index(drop=True)


def _combinations_sheet(name: str, results: Results, legend_rows: int) -> Sheet:
    rules = results.ranking["rules"].unique()
    return panels.rows_sheet(name, len(results.verdicts), rules, len(rules), legend_rows)


def ranking_figure(results: Results) -> Sheet:
    sheet = _combinations_sheet("ranking", results, legend_rows=2)
    for weights in results.verdicts:
        ranking, searches = (of_weights(t, weights) for t in (results.ranking, results.replicates))
        axes = sheet.panel("The loss of each combination", title=f"Weights: {weights}", x="loss")
        rows = searches["rules"].map(pd.Series(ranking.index, ranking["rules"]))
        has_spread = ranking["loss_low"].notna().all()
        groups = (("among the best", True, MAIN), ("beaten", False, GREY))
        for label, chosen, colour in groups if has_spread else (("", True, MAIN),):
            if len(own := ranking[ranking["among_best"] == chosen]):
                axes.hlines(own.index, own["loss_low"], own["loss_high"], colour, lw=3, alpha=0.35)
                axes.plot(own["loss"], own.index, "o", color=colour, label=label, zorder=3)
        if len(searches) > len(ranking):
            axes.plot(searches["loss"], rows, "|", color=INK, mew=0.6, ms=6, label="one search")
        shown = [searches["loss"]]
        if "held_out_loss" in ranking and ranking["held_out_loss"].notna().any():
            shown.append(ranking["held_out_loss"])
            axes.plot(
                shown[-1], ranking.index, "D", mfc="none", mec=CONTRAST, ms=4, label="held out"
            )
        panels.scale_for_losses(axes, "x", pd.concat([*shown, ranking["loss_high"]]))
        panels.label_rows(axes, ranking["rules"].tolist())
        panels.legend_below(axes, columns=2)
    return sheet


def usefulness_figure(results: Results) -> Sheet | None:
    overall = results.usefulness[results.usefulness["term"] == "ALL"]
    if overall.empty:
        return None
    rules, weight_sets = overall["rule"].unique(), overall["weights"].unique()
    sheet = panels.rows_sheet("usefulness", len(weight_sets), rules, int(1.4 * len(rules)))
    for weights in weight_sets:
        own = of_weights(overall, weights)
        axes = sheet.panel(
            "The usefulness of each rule",
            title=f"Weights: {weights}",
            x="usefulness (% of the mean loss)",
        )
        colours = np.select([own["low"] > 0, own["high"] < 0], [MAIN, CONTRAST], GREY).tolist()
        axes.axvline(0, color=INK, lw=0.6)
        axes.hlines(own.index, own["low"], own["high"], colours, lw=3, alpha=0.35)
        axes.scatter(own["usefulness"], own.index, 22, colours, zorder=3)
        panels.label_rows(axes, own["rule"].tolist())
    return sheet


def terms_figure(results: Results) -> Sheet:
    terms = list(next(iter(results.weights.values())))
    columns = min(len(terms), 3) if max(map(len, terms)) <= 4 else 2
    sheet = _combinations_sheet("terms", results, legend_rows=-(-len(terms) // columns))
    for weights in results.verdicts:
        ranking = of_weights(results.ranking, weights)
        axes = sheet.panel(
            "The terms of each loss", title=f"Weights: {weights}", x="weighted terms"
        )
        start, low, high = np.zeros(len(ranking)), ranking.index - 0.33, ranking.index + 0.33
        for number, term in enumerate(terms):
            if results.weights[weights][term]:
                end = start + ranking[term].to_numpy()
                corners = np.array([(start, low), (end, low), (end, high), (start, high)])
                bars = PolyCollection(
                    list(corners.transpose(2, 0, 1)),
                    facecolor=COLOURS[number % len(COLOURS)],
                    hatch=_HATCHES[number // len(COLOURS) % len(_HATCHES)],
                    edgecolor="white",
                    linewidth=0.4,
                    label=panels.shortened(term_heading(term), 1.6),
                )
                axes.add_collection(bars)
                start = end
        axes.set_xlim(0, 1.02 * start.max() or 1)
        panels.label_rows(axes, ranking["rules"].tolist())
        panels.legend_below(axes, columns)
    return sheet


def convergence_table(run: Run, results: Results) -> pd.DataFrame:
    """A row for each evaluation that lowered its search's best loss, and for the search's last."""
    rows = []
    for search in results.replicates.to_dict("records"):
        name = search["rules"], search["weights"], search["replicate"]
        if not (scored := _losses(run, searches_of(run, Attempt(*name))[0])):
            continue
        numbers, losses = np.array(scored).T
        lowest = np.minimum.accumulate(losses)
        steps = {
            int(numbers[i]) + 1: lowest[i] for i in np.flatnonzero(np.diff(lowest, prepend=np.inf))
        }
        steps[max(search["evaluations"], *steps)] = lowest[-1]
        rows += [(*name, *step) for step in steps.items()]
    return pd.DataFrame(rows, columns=["rules", "weights", "replicate", "evaluations", "best_loss"])


def _losses(run: Run, search: Search) -> list[tuple[int, float]]:
    """An emulator's trees count as one evaluation each time that every unit has had its turn."""
    if search.waves is None:
        return run.store.losses(search.key)
    units = len(run.study.loss.individuals)
    trees = pd.DataFrame(run.store.losses(search.waves.key), columns=["number", "loss"])
    turns = trees.groupby(trees["number"] // units)["loss"].sum(min_count=units).dropna()
    first = run.store.count(search.waves.key) // units
    return [*turns.items(), *((first + n, loss) for n, loss in run.store.losses(search.key))]


def convergence_figure(results: Results, convergence: pd.DataFrame) -> Sheet:
    sheet = Sheet("convergence", len(results.verdicts), size=(4.4, 2.9))
    for weights in results.verdicts:
        own, first = (
            of_weights(convergence, weights),
            of_weights(results.ranking, weights)["rules"][0],
        )
        axes = sheet.panel(
            "The lowest loss of each search as it went on",
            title=f"Weights: {weights}",
            x="evaluations",
            y="lowest loss so far",
        )
        lines: dict[bool, list[np.ndarray]] = {False: [], True: []}
        for (rules, _), steps in own.groupby(["rules", "replicate"], sort=False):
            points = steps[["evaluations", "best_loss"]].to_numpy().repeat(2, axis=0)
            lines[rules == first].append(np.column_stack([points[1:, 0], points[:-1, 1]]))
        for is_first, colour, width in ((False, PALE, 0.7), (True, MAIN, 1.3)):
            axes.add_collection(LineCollection(lines[is_first], colors=colour, linewidths=width))
            # With nothing to fit a search is one evaluation, which makes no line.
            if dots := [line[0] for line in lines[is_first] if len(line) == 1]:
                axes.plot(*np.transpose(dots), "o", color=colour, clip_on=False)
        # The first few trees are far off, and would flatten all that follows.
        settled = [
            line[line[:, 0] >= 0.02 * line[-1, 0], 1][0] for line in lines[False] + lines[True]
        ]
        top = max(np.quantile(settled, 0.9), *(line[-1, 1] for line in lines[False] + lines[True]))
        low = own["best_loss"].min()
        if top > 0:
            panels.scale_for_losses(axes, "y", [low, top])
            axes.set_ylim(low / 1.15, top * 1.3)
        axes.set_xlim(0, 1.01 * own["evaluations"].max())
        handles = [Line2D([], [], color=MAIN), Line2D([], [], color=PALE)]
        labels = [panels.shortened(first), "other combinations"]
        count = 1 + bool(lines[False])
        axes.legend(
            handles[:count], labels[:count], loc="upper right", frameon=True, edgecolor="none"
        )
    return sheet

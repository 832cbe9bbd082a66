"""What a report shows of the shown fits."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd
import tomli_w

from calibrate.analysis.fit.best import Fit
from calibrate.errors import InputError
from calibrate.experiment.run_folder.run import Run
from calibrate.experiment.study import Study
from calibrate.formats.parameter_sets import to_document
from calibrate.notes import Note
from calibrate.report import fit_figures, shown_fits, tables
from calibrate.report.output import Output
from calibrate.report.scenes import scene_document
from calibrate.report.shown_fits import ShownFit


def fitted_values(run: Run, fits: dict[str, Fit], output: Output) -> dict[str, Any]:
    rows: dict[str, dict[str, Any]] = {}
    for label, fit in fits.items():
        for free, value in zip(
            run.study.spaces[fit.key.rules].free, fit.evaluation.values, strict=True
        ):
            row = {"parameter": free.name, "lower_bound": free.low, "upper_bound": free.high}
            rows.setdefault(free.name, row)[label] = value
    sets = {label: _set_text(run.study, fit) for label, fit in fits.items() if len(fit.sets) == 1}
    values = output.table("fitted_values", pd.DataFrame(rows.values()))
    meanings = _meanings(run.study)
    if len(values) and meanings:
        names = values["parameter"].str.partition("[")[0]
        values = values.assign(meaning=names.map(meanings).fillna(""))
    return {"fitted_values": tables.frame_table(values), "parameter_sets": sets}


def _meanings(study: Study) -> dict[str, str]:
    try:
        parameters = study.model.parameters
    except InputError:  # A user's model may be missing here.
        return {}
    return {
        each.name: each.description + f" ({each.unit})" * (each.unit not in ("", "-"))
        for each in parameters
        if each.description
    }


def _set_text(study: Study, fit: Fit) -> str:
    """The set still names the source of the start, whose fit this is not."""
    (parameters,) = fit.sets.values()
    simulated = ", to simulated targets" * any(target.simulated for target in study.targets)
    source = f"fitted in {study.name}{simulated}: weights {fit.key.weights}"
    return tomli_w.dumps(to_document(replace(parameters, source=source)))


def fitted_trees(run: Run, grown: Sequence[ShownFit], output: Output) -> dict[str, Any]:
    if not grown:
        for name in ("trees", "growth", "predictions", "curves"):
            output.remove(name)
        return {}
    study, curves = run.study, fit_figures.curve_table(run, grown)
    output.notes += _notes_on_trees(grown)
    output.table("growth", shown_fits.growth_table(grown))
    predictions = output.table("predictions", shown_fits.values_table(study, grown))
    content: dict[str, Any] = {
        "ended_early": any(tree.ending for each in grown for tree in each.individuals),
        "by_position": any("[" in name for name in predictions["quantity"]),
        "growth": output.figure(fit_figures.growth_figure(study, grown, predictions)),
        "curves": output.figure(fit_figures.curves_figure(grown, output.table("curves", curves))),
    }
    if views := shown_fits.tree_views(study, grown):
        from plotly.offline import get_plotlyjs

        content["trees"] = output.figure(fit_figures.trees_figure(views))
        content |= {"views": views, "scenes": scene_document(views), "plotly": get_plotlyjs()}
    return content


def _notes_on_trees(grown: Sequence[ShownFit]) -> Iterator[Note]:
    for each in grown:
        if (count := len(each.individuals)) < len(each.fit.sets):
            sentence = f"only {count} of the {len(each.fit.sets)} fitted trees are drawn"
            yield Note("trees-not-drawn", sentence)
        for tree in each.individuals:
            if ending := tree.ending:
                whose = f"{each.label} for {tree.individual}" if tree.individual else each.label
                how = f"{ending.code} {ending}" if ending.about else f"{ending.code}: {ending}"
                yield Note(ending.code, f"the best tree of {whose} is {how}")
        for rule in each.individuals[0].acted:
            if not any(tree.acted.get(rule) for tree in each.individuals):
                sentence = f"the rule {rule} never acted in the best tree of {each.label}"
                yield Note("rule-idle", sentence)

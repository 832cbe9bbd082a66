"""`report.html`, and the figures and tables that are saved beside it."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd
import tomli_w

from calibrate.analysis.diagnostics import diagnosis as diagnoses
from calibrate.analysis.fit.best import best_fit
from calibrate.analysis.ranking.intervals import CONFIDENCE
from calibrate.analysis.results import Results, whole_verdict
from calibrate.atomic import write_text
from calibrate.experiment.run_folder.run import Run
from calibrate.loss.weights import term_heading, term_words
from calibrate.notes import Note
from calibrate.report import diagnosis_figures, fit_tables, ranking_figures, tables
from calibrate.report.agreement_figure import agreement_figure
from calibrate.report.band_sections import band_sections
from calibrate.report.crown_figure import crown_figure
from calibrate.report.fit_sections import fitted_trees, fitted_values
from calibrate.report.output import Output
from calibrate.report.panels import figure_style
from calibrate.report.ranking_figures import of_weights
from calibrate.report.result_tables import write_result_tables
from calibrate.report.shown_fits import ShownFit, fits_to_show
from calibrate.version import package_version

PAGE = "report.html"
_DIAGNOSIS_FIGURES = {
    "sensitivity": diagnosis_figures.sensitivity_figure,
    "ranges": diagnosis_figures.ranges_figure,
    "profiles": diagnosis_figures.profiles_figure,
    "trade_offs": diagnosis_figures.trade_offs_figure,
}


def write_page(
    run: Run, results: Results | None, grown: Sequence[ShownFit] = (), notes: Sequence[Note] = ()
) -> Path:
    """`results` is None until a search has scored a tree. `grown` needs the model at hand."""
    footnote = "simulated targets" * any(target.simulated for target in run.study.targets)
    output = Output(run.folder, footnote, list(notes))
    content = {"results": results, **_repetition(run, output)}
    if results:
        write_result_tables(results, run.folder)
        content["rests_on_held_out"] = "held_out_loss" in results.ranking
        if results.estimates is not None:
            content["estimates"] = tables.estimate_table(results.estimates)
        fits = fits_to_show(run, results)
        with figure_style():
            content |= _searches(run, results, output)
            content |= fitted_values(run, fits, output)
            content |= fitted_trees(run, grown, output)
            ranked = results.ranking[["rules", "weights"]].to_numpy()
            content |= band_sections(
                run, [f for pair in ranked if (f := best_fit(run, *pair))], output
            )
            content["diagnoses"] = _diagnoses(run, output)
    sentences = map(str, [*(results or run.study).notes, *output.notes])
    content["notes"] = list(dict.fromkeys(sentences))
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("calibrate.report"),
        autoescape=True,
    )
    write_text(run.folder / PAGE, environment.get_template(PAGE).render(content))
    return run.folder / PAGE


def _searches(run: Run, results: Results, output: Output) -> dict[str, Any]:
    convergence = output.table("convergence", ranking_figures.convergence_table(run, results))
    rankings = output.figure(ranking_figures.ranking_figure(results))
    worths = iter(output.figure(ranking_figures.usefulness_figure(results)))
    terms = output.figure(ranking_figures.terms_figure(results))
    weight_sets = []
    for number, name in enumerate(results.verdicts):
        ranking, usefulness, additions = (
            of_weights(table, name)
            for table in (results.ranking, results.usefulness, results.additions)
        )
        weight_sets.append(
            {
                "name": name,
                "verdict": whole_verdict(results, name),
                "fit_tables": [
                    (title, tables.Table(rows))
                    for title, rows in fit_tables.titled_rows(results, name)
                ],
                "agreement": output.figure(
                    agreement_figure(
                        results,
                        name,
                        f"agreement{f'-{number + 1}' * bool(number)}",
                        bool(run.study.site),
                    )
                ),
                "crown": output.figure(
                    crown_figure(run, results, name, f"crown{f'-{number + 1}' * bool(number)}")
                ),
                "ranking_panel": rankings[number],
                "ranking": tables.ranking_table(ranking),
                "usefulness_panel": next(worths) if len(usefulness) else None,
                "usefulness": tables.worth_table(usefulness, "rule", "term"),
                "additions": tables.worth_table(additions, "added", "rule"),
                "terms_panel": terms[number],
                "terms": tables.terms_table(ranking, dict(results.weights[name])),
            }
        )
    counts = results.replicates[["converged", "evaluations", "not_grown", "failed"]].sum()
    weighted = [term for own in results.weights.values() for term in own if own[term]]
    return {
        "weight_sets": weight_sets,
        "convergence": output.figure(ranking_figures.convergence_figure(results, convergence)),
        "counts": {"searches": len(results.replicates), **counts.astype(int).to_dict()},
        "term_names": {
            term_heading(term): f"{term_words(term)} ({term})"
            for term in weighted
            if term_words(term) != term
        },
        "confidence": f"{CONFIDENCE:.0%}",
    }


def _diagnoses(run: Run, output: Output) -> list[dict[str, Any]]:
    current, outdated = diagnoses.saved_diagnoses(run)
    for rules, weights in outdated:
        output.notes.append(
            Note(
                "diagnosis-outdated",
                f"the diagnosis of {rules} under the weights {weights} is out of date, and is left "
                "out; run calibrate diagnose again",
            )
        )
        for kind in {*_DIAGNOSIS_FIGURES, *diagnoses.TABLES}:
            output.remove(f"{kind}.{diagnoses.stem_of(rules, weights)}")
    shown = []
    for diagnosis in current:
        stem = diagnoses.stem_of(diagnosis.rules, diagnosis.weights)
        for name in diagnoses.TABLES:
            output.table(f"{name}.{stem}", getattr(diagnosis, name))
        shown.append(
            {name: output.figure(draw(diagnosis)) for name, draw in _DIAGNOSIS_FIGURES.items()}
            | {
                "found": diagnosis,
                "stem": stem,
                "effect": diagnosis_figures.effect_label(diagnosis),
                "parameters": tables.parameter_table(diagnosis),
            }
        )
    return shown


def _repetition(run: Run, output: Output) -> dict[str, Any]:
    study = run.study
    settings = study.settings.model_dump(mode="json", exclude_none=True)
    settings["targets"] = [
        entry.model_dump(exclude_defaults=True) for entry in study.settings.targets
    ]
    settings["parameters"] = study.settings.parameters.model_dump(exclude_defaults=True)
    quality = pd.DataFrame({"scan": name, **own} for name, own in study.scan_quality.items())
    quality = quality.drop(columns="doubts", errors="ignore")  # They are among the notes.
    return {
        "study": study,
        "simulated": sum(target.simulated for target in study.targets),
        "has_target_trees": any(target.tree is not None for target in study.targets),
        "experiment": tomli_w.dumps({key: value for key, value in settings.items() if value}),
        "targets": tables.frame_table(output.table("targets", tables.target_frame(study))),
        "scan_quality": tables.frame_table(quality),
        "versions": run.versions,
        "version": package_version(),
    }

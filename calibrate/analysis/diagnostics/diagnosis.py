"""What is known of how firmly the targets determine a fit, and how a run folder keeps it."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import pandas as pd

from calibrate.analysis.fit.best import Fit, best_fit
from calibrate.atomic import write_text
from calibrate.experiment.run_folder.manifest import file_name
from calibrate.experiment.run_folder.run import Run
from calibrate.formats.text import read_text

FORMAT_VERSION = 1
TABLES = ("parameters", "sensitivity", "profiles", "trade_offs", "equal_fits")
_FOLDER = "diagnostics"


@dataclass(frozen=True, eq=False, kw_only=True)
class Diagnosis:
    """What `diagnose` finds for the best fit of one combination under one weight set.

    Attributes
    ----------
    findings
        The conclusions, as sentences.
    best_loss
        The fit's own loss.
    loss, loss_spread
        Its median and deviation when the parameters are jittered.
    equal_loss
        The highest loss that counts as equally good.
    parameters
        For each, its value, its bounds and its range among equally good fits.
    method, sensitivity
        Each parameter's effect on the logarithm of the loss.
    outcomes
        How many trees of the sensitivity sample ended in each status.
    profiles
        The loss along each parameter's bounds.
    trade_offs
        Pairs of parameters that move together among equally good fits.
    equal_fits
        Those fits.
    acted
        How often each rule changed the fitted tree.
    """

    rules: str
    weights: str
    findings: Sequence[str]
    best_loss: float
    loss: float
    loss_spread: float
    equal_loss: float
    parameters: pd.DataFrame
    method: str
    sensitivity: pd.DataFrame
    outcomes: Mapping[str, int]
    profiles: pd.DataFrame
    trade_offs: pd.DataFrame
    equal_fits: pd.DataFrame
    acted: Mapping[str, int]


def stem_of(rules: str, weights: str) -> str:
    return f"{file_name(rules)}.{file_name(weights)}"


def to_document(diagnosis: Diagnosis) -> dict[str, Any]:
    document = {field.name: getattr(diagnosis, field.name) for field in fields(diagnosis)}
    for name in TABLES:
        table = document[name]
        document[name] = table.astype(object).where(table.notna(), None).to_dict("records")
    return document


def save_diagnosis(run: Run, fit: Fit, diagnosis: Diagnosis) -> None:
    document = {
        "format_version": FORMAT_VERSION,
        "fit": fit.evaluation.values,
        "columns": {name: list(getattr(diagnosis, name)) for name in TABLES},
        "diagnosis": to_document(diagnosis),
    }
    write_text(_path(run, diagnosis.rules, diagnosis.weights), json.dumps(document) + "\n")


def saved_diagnoses(run: Run) -> tuple[list[Diagnosis], list[tuple[str, str]]]:
    """Those that hold, and the rules and weights of those that are out of date or unreadable."""
    current, outdated = [], []
    for weights in run.study.weights:
        for rules in run.study.spaces:
            if _path(run, rules, weights).is_file():
                if diagnosis := _read(_path(run, rules, weights), best_fit(run, rules, weights)):
                    current.append(diagnosis)
                else:
                    outdated.append((rules, weights))
    return current, outdated


def _read(path: Path, fit: Fit | None) -> Diagnosis | None:
    try:
        document = json.loads(read_text(path))
        if document["format_version"] != FORMAT_VERSION:
            return None
        if fit is None or document["fit"] != fit.evaluation.values:
            return None
        saved = document["diagnosis"]
        tables = {
            name: pd.DataFrame(saved[name], columns=document["columns"][name]) for name in TABLES
        }
        return Diagnosis(**saved | tables)
    except (ValueError, KeyError, TypeError):  # The evaluations behind it are safe in the store.
        return None


def _path(run: Run, rules: str, weights: str) -> Path:
    return run.folder / _FOLDER / f"{stem_of(rules, weights)}.json"

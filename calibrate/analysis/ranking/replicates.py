"""What each search of a run found."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from calibrate.arrays import Floats
from calibrate.errors import InputError
from calibrate.experiment.execution.attempts import (
    Attempt,
    Best,
    attempts,
    best_of,
    check_job,
    converged,
    searches_of,
)
from calibrate.experiment.execution.calibration import NEW_SEEDS
from calibrate.experiment.execution.evaluation import Request
from calibrate.experiment.execution.repeatability import SAME_LOSS_SHARE
from calibrate.experiment.execution.tasks import evaluator_of, score_of
from calibrate.experiment.run_folder.folder import Run
from calibrate.experiment.run_folder.store import Key
from calibrate.loss.scorer import ABANDONED, FAILED, OK, Score
from calibrate.models.registry import find_model
from calibrate.workers import answer_item


class Scored(NamedTuple):
    """A fit's weighted terms. The rest is None for a run of format 1 whose model is not at hand."""

    terms: Floats
    residuals: Floats | None
    simulated: Floats | None

    @property
    def loss(self) -> float:
        return float(self.terms.sum())


class Fold(NamedTuple):
    """How a fold's fit ranks on the targets that it saw, and its score on the others."""

    rank: tuple[bool, float]
    held_out: Scored


@dataclass(frozen=True, eq=False)
class Replicate:
    """`row` is its line of replicates.csv. `folds` is empty until every fold has been scored.

    `failed_checks` says why its best fits failed, where they did with a new seed or unseen targets.
    """

    run: Run
    row: dict[str, Any]
    best: Best
    fitted: Scored
    folds: Mapping[str, Fold]
    failed_checks: Sequence[str]

    @property
    def rank(self) -> tuple[bool, float]:
        return self.best.rank[0], self.fitted.loss


def read_replicates(run: Run) -> list[Replicate]:
    """One for each search of all the targets that has scored a tree."""
    return [
        _replicate(run, attempt, best)
        for attempt in attempts(run)
        if not attempt.fold and (best := best_of(run, attempt))
    ]


def joined(folds: Sequence[Scored]) -> Scored:
    """Every target as it was scored by the fit that had not seen it."""
    terms = np.sum([each.terms for each in folds], axis=0)
    if any(each.simulated is None for each in folds):
        return Scored(terms, None, None)
    _, residuals, simulated = (np.array(own) for own in zip(*folds, strict=True))
    return Scored(terms, residuals.sum(axis=0), np.fmax.reduce(simulated))


def _replicate(run: Run, attempt: Attempt, best: Best) -> Replicate:
    study, store, search = run.study, run.store, searches_of(run, attempt)[0]
    checks = _checks(run, attempt, best)
    scored = _scored(checks)
    # With one check the model repeats itself, and the search's own score is the exact one.
    is_of_chance = len(checks) > 1 and scored
    fitted = _mean(run, best, scored if is_of_chance else [_detailed(run, best, scored)])
    statuses = store.statuses(search.key)
    row: dict[str, Any] = {
        "rules": attempt.rules,
        "weights": attempt.weights,
        "seed": study.settings.search.seed,
        "replicate": attempt.replicate,
        "loss": fitted.loss,
        **dict(zip(study.scorer.terms, fitted.terms, strict=True)),
        "best_loss": best.evaluation.score.loss,
        "best_status": best.evaluation.score.status,
        "finished": store.is_finished(search.key, search.budget),
        "rescored": bool(checks or _rescorings_of_format_1(run, attempt, best)),
        "converged": converged(run, search),
        "evaluations": sum(statuses.values()),
        "not_grown": sum(n for how, n in statuses.items() if how not in (OK, ABANDONED, FAILED)),
        "failed": statuses.get(FAILED, 0),
    }
    folds = {name: found for name in study.folds if (found := _fold(run, attempt, name))}
    folds = folds if len(folds) == len(study.folds) else {}
    if study.folds:
        row["held_out_loss"] = (
            sum(each.held_out.loss for each in folds.values()) if folds else np.nan
        )
    for name in study.folds:
        if fit := best_of(run, held_out := attempt._replace(fold=name)):
            checks += _checks(run, held_out, fit)
    failures = [score.message for score in checks if score.status == FAILED]
    return Replicate(run, row, best, fitted, folds, failures)


def _fold(run: Run, attempt: Attempt, name: str) -> Fold | None:
    attempt = attempt._replace(fold=name)
    if (best := best_of(run, attempt)) is None:
        return None
    checks = _scored(_checks(run, attempt, best)) or _rescorings_of_format_1(run, attempt, best)
    return Fold(best.rank, _mean(run, best, checks)) if checks else None


def _checks(run: Run, attempt: Attempt, best: Best) -> list[Score]:
    scores = []
    for number in range(NEW_SEEDS):
        if not (found := run.store.evaluations(check_job(run, attempt, best, number).key)):
            break
        scores.append(found[0].score)
    return scores


def _scored(scores: Sequence[Score]) -> list[Score]:
    return [score for score in scores if score.status != FAILED]


def _rescorings_of_format_1(run: Run, attempt: Attempt, best: Best) -> list[Score]:
    """Format 1 scored each best fit again at values very near its own."""
    key = Key("rescore", *attempt[:3], f"{attempt.fold}@{best.evaluation.number}")
    return [each.score for each in run.store.evaluations(key) if each.score.status != FAILED]


def _detailed(run: Run, best: Best, checks: Sequence[Score]) -> Score:
    """The fit's score with its details. If those were not stored, the tree is grown again."""
    stored, job = best.evaluation.score, best.job
    if stored.residuals is not None and stored.simulated is not None:
        return stored
    if not checks:
        try:
            find_model(run.study.settings.model).canonical_rules(job.key.rules)
        except InputError:
            return stored
        request = Request(job.key.rules, best.evaluation.values, job.weights, job.seed)
        answer = answer_item(evaluator_of(run.study), request._replace(wants_residuals=True))
        checks = [score_of(answer)]
    is_same = math.isclose(checks[0].loss, stored.loss, rel_tol=SAME_LOSS_SHARE, abs_tol=1e-12)
    return checks[0]._replace(terms=stored.terms) if is_same else stored


def _mean(run: Run, best: Best, scores: Sequence[Score]) -> Scored:
    weights = np.array([best.job.weights.get(term, 0.0) for term in run.study.scorer.terms])
    terms = weights * np.mean([score.terms for score in scores], axis=0)
    residuals, simulated = (
        None if any(each is None for each in own) else np.array(own).mean(axis=0)
        for own in ([score.residuals for score in scores], [score.simulated for score in scores])
    )
    return Scored(terms, residuals, simulated)

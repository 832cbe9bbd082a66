"""What each search of a run found."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from calibrate.arrays import Floats
from calibrate.experiment.run_folder.attempts import (
    Attempt,
    Best,
    attempts,
    best_of,
    checks_of,
    searches_of,
)
from calibrate.experiment.run_folder.run import Run
from calibrate.experiment.run_folder.store import Key
from calibrate.loss.score import ABANDONED, FAILED, OK, Score
from calibrate.loss.weights import STRUCTURE


class Scored(NamedTuple):
    """A fit's weighted terms. An array is None where the run has not recorded it.

    `error` is the standard error of the loss, if that is a mean over several growths.
    """

    terms: Floats
    residuals: Floats | None
    simulated: Floats | None
    error: float = 0.0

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
    error = math.hypot(*(each.error for each in folds))
    if any(each.simulated is None for each in folds):
        return Scored(terms, None, None, error)
    _, residuals, simulated, _ = (np.array(own) for own in zip(*folds, strict=True))
    return Scored(terms, residuals.sum(axis=0), np.fmax.reduce(simulated), error)


def _replicate(run: Run, attempt: Attempt, best: Best) -> Replicate:
    study, store, search = run.study, run.store, searches_of(run, attempt)[0]
    checks = checks_of(run, best)
    scored = _scored(checks)
    # With one check the model repeats itself, and the search's own score is the exact one.
    is_of_chance = len(checks) > 1 and scored
    fitted = _mean(run, best, scored if is_of_chance else [_detailed(best, scored)])
    statuses, evaluations = Counter(store.statuses(search.key)), store.count(search.key)
    if search.waves and attempt.replicate == 1:  # The replicates share them.
        statuses.update(store.statuses(search.waves.key))
        evaluations += store.count(search.waves.key) // len(study.loss.individuals)
    row: dict[str, Any] = {
        "rules": attempt.rules,
        "weights": attempt.weights,
        "seed": study.settings.search.seed,
        "replicate": attempt.replicate,
        "loss": fitted.loss,
        **dict(zip(study.loss.terms, fitted.terms, strict=True)),
        "best_loss": best.evaluation.score.loss,
        "best_status": best.evaluation.score.status,
        "finished": store.is_finished(search.key, search.budget),
        "rescored": bool(checks or _rescorings_of_format_1(run, attempt, best)),
        "converged": store.has_converged(search.key),
        "evaluations": evaluations,
        "not_grown": sum(n for how, n in statuses.items() if how not in (OK, ABANDONED, FAILED)),
        "failed": statuses.get(FAILED, 0),
    }
    if search.waves:
        every = [search.waves, *(search.waves.sources if study.folds else ())]
        row["converged"] = all(store.has_converged(each.key) for each in every)
        row["trees"] = sum(store.count(each.key) for each in every)
        row["emulator_error"] = max(store.emulator_error(each.key) for each in every) ** 0.5
    folds = {name: found for name in sorted(study.folds) if (found := _fold(run, attempt, name))}
    folds = folds if len(folds) == len(study.folds) else {}
    if study.folds:
        row["held_out_loss"] = (
            sum(each.held_out.loss for each in folds.values()) if folds else np.nan
        )
    for name in study.folds:
        if fit := best_of(run, attempt._replace(fold=name)):
            checks += checks_of(run, fit)
    failures = [score.message for score in checks if score.status == FAILED]
    return Replicate(run, row, best, fitted, folds, failures)


def _fold(run: Run, attempt: Attempt, name: str) -> Fold | None:
    attempt = attempt._replace(fold=name)
    if (best := best_of(run, attempt)) is None:
        return None
    checks = _scored(checks_of(run, best)) or _rescorings_of_format_1(run, attempt, best)
    return Fold(best.rank, _mean(run, best, checks)) if checks else None


def _scored(scores: Sequence[Score]) -> list[Score]:
    return [score for score in scores if score.status != FAILED]


def _rescorings_of_format_1(run: Run, attempt: Attempt, best: Best) -> list[Score]:
    """Format 1 scored each best fit again at values very near its own."""
    key = Key("rescore", *attempt[:3], f"{attempt.fold}@{best.evaluation.number}")
    return [each.score for each in run.store.evaluations(key) if each.score.status != FAILED]


def _detailed(best: Best, checks: Sequence[Score]) -> Score:
    """The fit's score, with the residuals of its check if the search did not keep them."""
    stored = best.evaluation.score
    if stored.residuals is None and checks and checks[0].repeats(stored):
        return checks[0]._replace(terms=stored.terms)
    return stored


def _mean(run: Run, best: Best, scores: Sequence[Score]) -> Scored:
    by_term = run.weights()[best.search.key.weights]
    weights = np.array([by_term.get(term, 0.0) for term in run.study.loss.terms])
    terms = weights * np.mean([score.terms for score in scores], axis=0)
    residuals, simulated = (
        None if any(each is None for each in own) else np.array(own).mean(axis=0)
        for own in ([score.residuals for score in scores], [score.simulated for score in scores])
    )
    if STRUCTURE in by_term and residuals is not None:
        # A fit is not charged for its trees' chance.
        terms = np.bincount(run.study.loss.term_numbers(by_term), residuals**2, len(terms))
    losses = [weights @ score.terms for score in scores]
    error = float(np.std(losses, ddof=1)) / len(losses) ** 0.5 if len(losses) > 1 else 0.0
    return Scored(terms, residuals, simulated, error)

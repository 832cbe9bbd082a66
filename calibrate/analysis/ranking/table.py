"""The ranking of one weight set."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from calibrate.analysis.ranking.intervals import (
    WIDEST_ROUGHNESS,
    Evidence,
    allowance,
    telling_count,
)
from calibrate.analysis.ranking.replicates import Replicate, Scored, joined
from calibrate.analysis.ranking.units import FEWEST_UNITS, Units, units_of
from calibrate.arrays import Flags
from calibrate.experiment.run_folder.attempts import POOR_EMULATOR_ERROR
from calibrate.experiment.study import Study
from calibrate.loss.score import EXACT_SHARE
from calibrate.loss.weights import ERRORS, STRUCTURE

_COUNTS = ("converged", "evaluations", "not_grown", "failed")


class Candidate(NamedTuple):
    """A combination's searches, best first, and the held-out scores of their folds' best two."""

    searches: Sequence[Replicate]
    held_out: Sequence[Scored]

    @property
    def best(self) -> Replicate:
        return self.searches[0]

    @property
    def rules(self) -> str:
        return self.best.best.search.key.rules

    @property
    def name(self) -> str:
        """Its rules, and its folder if they were fitted in several ways."""
        return self.best.row["rules"]

    @property
    def is_settled(self) -> bool:
        """Whether a search has converged, and the next best, if there is one, ended near it."""
        best, *others = (each.fitted.loss for each in self.searches)
        return any(each.row["converged"] for each in self.searches) and all(
            loss <= best * np.exp(WIDEST_ROUGHNESS) for loss in others[:1]
        )

    @property
    def is_poorly_emulated(self) -> bool:
        return bool(self.best.row.get("emulator_error", 0.0) > POOR_EMULATOR_ERROR)

    @property
    def parameter_count(self) -> int:
        return len(self.best.best.evaluation.values)


@dataclass(frozen=True, eq=False, kw_only=True)
class Ranking:
    """All is in the order of `table`. `judged` and `evidence` are what the verdict rests on.

    Those are the held-out scores if the ranking `is_validated`, and otherwise the fitted ones.
    """

    table: pd.DataFrame
    candidates: Sequence[Candidate]
    judged: Sequence[Scored]
    evidence: Evidence
    units: Units
    is_validated: bool

    @property
    def has_intervals(self) -> bool:
        return self.evidence.counts_sample or self.evidence.counts_search


def rank(replicates: Sequence[Replicate], weights: Mapping[str, float]) -> Ranking:
    """A combination counts by its best search, since the others only failed to find that fit."""
    study = replicates[0].run.study
    candidates = _candidates(replicates)
    is_validated, is_of_crowns = all(each.held_out for each in candidates), STRUCTURE in weights
    candidates.sort(
        key=lambda each: (
            (each.best.rank[0], each.held_out[0].loss) if is_validated else each.best.rank
        )
    )
    units, lived = units_of(study, weights), np.array([not c.best.rank[0] for c in candidates])
    exact_loss = max(EXACT_SHARE**2 * study.loss.of_no_tree(weights), 1e-300)

    parameters = np.array([each.parameter_count for each in candidates])

    def evidence_of(scores: Sequence[Sequence[Scored]], are_fitted: bool) -> Evidence:
        found = [own[0].residuals for own in scores if own[0].residuals is not None]
        residuals = np.array(found) if len(found) == len(scores) else None
        measurements = study.loss.measurement_count(weights)
        if residuals is not None:
            terms = study.loss.term_numbers(weights)
            measurements = min(measurements, telling_count(residuals[parameters.argmin()], terms))
        spent = parameters * are_fitted / measurements
        return Evidence(
            loss=np.array([own[0].loss for own in scores]),
            second_loss=np.array([own[1].loss if len(own) > 1 else np.nan for own in scores]),
            averaging_error=np.array([own[0].error for own in scores]),
            residuals=residuals,
            unit_of_residual=units.of_residual,
            allowance=allowance(spent),
            spent_share=float(spent.min()),
            living=lived | ~lived.any(),
            exact_loss=exact_loss,
            facts_per_unit=measurements / max(units.size, 1) if is_of_crowns else 1.0,
            shared_errors=study.loss.scan_errors(weights) if is_of_crowns else None,
        )

    fits = [[search.fitted for search in each.searches] for each in candidates]
    scores = [each.held_out for each in candidates] if is_validated else fits
    fitted = evidence_of(fits, True)
    evidence = evidence_of(scores, False) if is_validated else fitted
    deciding = [evidence]
    if units.size < FEWEST_UNITS:
        # A fold of so few stands fits mostly chance, so a lead must also show in the fit to all.
        every = [evidence, *[fitted] * is_validated]
        fitted, evidence = replace(fitted, residuals=None), replace(evidence, residuals=None)
        deciding = (
            [_of_few_stands(e, study, weights) for e in every] if study.stands else [evidence]
        )
    table = pd.DataFrame(_row(each, study.loss.terms) for each in candidates)
    has_intervals = evidence.counts_sample or evidence.counts_search
    low, high = fitted.interval() if has_intervals else (np.nan, np.nan)
    uncertainty = {
        "loss_low": low,
        "loss_high": high,
        "chance_best": deciding[0].chance_best() if has_intervals else np.nan,
        "among_best": _among_best(deciding, candidates) if has_intervals else evidence.living,
    }
    for column, (name, values) in enumerate(uncertainty.items(), 3 + len(study.loss.terms)):
        table.insert(column, name, values)
    if is_validated and has_intervals:
        table["held_out_low"], table["held_out_high"] = evidence.interval()
    return Ranking(
        table=table,
        candidates=candidates,
        judged=[own[0] for own in scores],
        evidence=evidence,
        units=units,
        is_validated=is_validated,
    )


def _of_few_stands(evidence: Evidence, study: Study, weights: Mapping[str, float]) -> Evidence:
    """They cannot show how others would differ, but a gap must still be clear of their noise."""
    noisiest = max(evidence.loss[0], float(ERRORS in weights))
    variance = noisiest / study.loss.measurement_count(weights)
    return replace(evidence, noise=np.sqrt(variance * study.loss.facts(weights)))


def _among_best(deciding: Sequence[Evidence], candidates: Sequence[Candidate]) -> Flags:
    """A poor emulator may have missed a better fit, so it neither rules out nor names a winner."""
    is_poor = np.array([each.is_poorly_emulated for each in candidates])
    living = deciding[0].living
    kept = np.any([each.among_best() for each in deciding], axis=0) | (is_poor & living)
    return living if is_poor.any() and kept.sum() == 1 else kept


def _candidates(replicates: Sequence[Replicate]) -> list[Candidate]:
    by_rules: dict[str, list[Replicate]] = {}
    for each in replicates:
        by_rules.setdefault(each.row["rules"], []).append(each)
    candidates = []
    for own in by_rules.values():
        # A search cut short counts only for a combination that has no whole one.
        own = [each for each in own if each.row["finished"]] or own
        own.sort(key=lambda each: each.rank)
        candidates.append(Candidate(own, _held_out(own)))
    return candidates


def _held_out(searches: Sequence[Replicate]) -> list[Scored]:
    """Each fold's searches are ranked on what they saw, never on what was held out."""
    by_fold: dict[str, list[Any]] = {}
    for search in searches:
        for name, fold in search.folds.items():
            by_fold.setdefault(name, []).append(fold)
    ranked = [sorted(own, key=lambda fold: fold.rank)[:2] for own in by_fold.values()]
    return [joined([fold.held_out for fold in same]) for same in zip(*ranked, strict=False)]


def _row(candidate: Candidate, terms: Sequence[str]) -> dict[str, Any]:
    own, best = pd.DataFrame(each.row for each in candidate.searches), candidate.best.row
    row = {name: best[name] for name in ("rules", "weights", "loss", *terms)}
    row |= {f"{name}_sd": own[name].std() for name in ("loss", *terms)}
    row["best_loss"] = min(each.best.rank for each in candidate.searches)[1]
    if "held_out_loss" in own:
        row["held_out_loss"] = candidate.held_out[0].loss if candidate.held_out else np.nan
    if error := candidate.best.fitted.error:
        row["averaging_error"] = error
    row |= {name: best[name] for name in ("trees", "emulator_error") if name in best}
    row["replicates"] = len(own)
    row |= {name: int(own[name].sum()) for name in _COUNTS}
    return row | {"parameters": candidate.parameter_count}

"""What each search of a run found, as one table."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from calibrate.arrays import Floats
from calibrate.experiment.execution.calibration import RESCORINGS, rescoring_key, search_jobs
from calibrate.experiment.run_folder.folder import Run
from calibrate.experiment.run_folder.store import Evaluation, Key
from calibrate.loss.scorer import ABANDONED, FAILED, OK

# A search has not converged if its last quarter still lowered the best loss by this share.
LATE_GAIN = 0.1


def replicate_table(run: Run) -> pd.DataFrame:
    """One row for each search that has scored a tree.

    `best_loss` is the lowest that it found. `loss` and the weighted terms are those of that fit
    when rescored under jitter, or its own while it is not yet rescored.
    """
    study, store, rows = run.study, run.store, []
    folds = study.folds()
    for job in search_jobs(run):
        key = job.key
        best = None if key.detail else store.best(key)
        if best is None:
            continue
        weights = np.array([job.weights.get(term, 0.0) for term in study.scorer.terms])
        rescored = _rescored_terms(run, key, best)
        terms = weights * (best.score.terms if rescored is None else rescored)
        statuses = store.statuses(key)
        count = sum(statuses.values())
        row: dict[str, Any] = {
            "rules": key.rules,
            "weights": key.weights,
            "seed": study.settings.search.seed,
            "replicate": key.replicate,
            "loss": terms.sum(),
            **dict(zip(study.scorer.terms, terms, strict=True)),
            "best_loss": best.score.loss,
            "best_status": best.score.status,
            "finished": store.is_finished(key, job.budget),
            "rescored": rescored is not None,
            "converged": not study.spaces[key.rules].free
            or _has_converged(store.losses(key), count),
            "evaluations": count,
            "not_grown": sum(
                n for status, n in statuses.items() if status not in (OK, ABANDONED, FAILED)
            ),
            "failed": statuses.get(FAILED, 0),
        }
        if folds:
            row["held_out_loss"] = _held_out_loss(run, key, folds, weights)
        rows.append(row)
    return pd.DataFrame(rows)


def _rescored_terms(run: Run, search: Key, best: Evaluation | None) -> Floats | None:
    """The mean over the middle half of the rescorings, which a spike or a death does not move."""
    scores = (
        [each.score for each in run.store.evaluations(rescoring_key(search, best))] if best else []
    )
    scored = sorted(score[:2] for score in scores if score.status != FAILED)
    if len(scores) < RESCORINGS or not scored:
        return None
    quarter = len(scored) // 4
    return np.mean([terms for _, terms in scored[quarter : len(scored) - quarter]], axis=0)


def _held_out_loss(run: Run, key: Key, folds: Mapping[str, Any], weights: Floats) -> float:
    total = 0.0
    for fold in folds:
        search = key._replace(detail=fold)
        terms = _rescored_terms(run, search, run.store.best(search))
        total += np.nan if terms is None else float((weights * terms).sum())
    return total


def _has_converged(losses: Sequence[tuple[int, float]], count: int) -> bool:
    earlier = [loss for number, loss in losses if number < 0.75 * count]
    return bool(earlier) and min(loss for _, loss in losses) >= (1 - LATE_GAIN) * min(earlier)

"""The stages of a run: the pilot sample, the searches, and the check of their best fits."""

import math
from collections.abc import Iterator, Mapping

import numpy as np

from calibrate.errors import InputError
from calibrate.experiment.execution.attempts import (
    attempts,
    best_of,
    check_job,
    rules_added,
    sample,
    searches_of,
    seed_for,
    tree_seed,
)
from calibrate.experiment.execution.repeatability import (
    SAME_LOSS_SHARE,
    Fit,
    check_regrowth,
    require_same_losses,
)
from calibrate.experiment.execution.runner import Job, run_jobs
from calibrate.experiment.execution.tasks import evaluation_task
from calibrate.experiment.run_folder.folder import Run
from calibrate.experiment.run_folder.store import Key
from calibrate.loss.scorer import FAILED, OK
from calibrate.loss.weights import BALANCED, balanced_weights
from calibrate.models.registry import REGISTRATIONS
from calibrate.workers import Pool, Workers

PILOT = "pilot"
PILOT_TREES = 240
# A model of chance has each best fit grown from so many new seeds, so that no lucky seed wins.
NEW_SEEDS = 8
_FEWEST_PILOTS, _FEWEST_LIVING = 60, 10


def calibrate(run: Run, pool: Pool, *, progress: bool) -> None:
    if run.study.weights.keys() - run.weights().keys():
        _balance(run, pool, progress)
    added = {rules: rules_added(run.study, rules) for rules in run.study.spaces}
    for count in sorted(set(added.values())):
        jobs = [
            job
            for attempt in attempts(run)
            if added[attempt.rules] == count
            for job in searches_of(run, attempt)
        ]
        title = "Searching" + f", with {count} rule{'s' * (count > 1)} added" * bool(count)
        run_jobs(run, pool, jobs, title, progress=progress)
    _check(run, pool, progress)


def search_jobs(run: Run) -> Iterator[Job]:
    """Every search that is known so far."""
    return (job for attempt in attempts(run) for job in searches_of(run, attempt))


def _check(run: Run, pool: Pool, progress: bool) -> None:
    fits = {attempt: best for attempt in attempts(run) if (best := best_of(run, attempt))}
    check_regrowth(run, pool, [best for attempt, best in fits.items() if not attempt.fold])
    jobs = {attempt: check_job(run, attempt, best, 0) for attempt, best in fits.items()}
    run_jobs(run, pool, list(jobs.values()), "Checking the best fits", progress=progress)
    of_chance = {
        attempt.rules
        for attempt, job in jobs.items()
        for again in run.store.evaluations(job.key)
        if not attempt.fold
        and not math.isclose(
            again.score.loss, fits[attempt].rank[1], rel_tol=SAME_LOSS_SHARE, abs_tol=1e-12
        )
    }
    more = [
        check_job(run, attempt, best, number)
        for attempt, best in fits.items()
        for number in range(1, NEW_SEEDS if attempt.rules in of_chance else 0)
    ]
    run_jobs(run, pool, more, "Growing them from new seeds", progress=progress)


def verify_own_code(workers: Workers, run: Run) -> None:
    """Code registered from Python has no file to hash, so score a stored fit of each rule again."""
    fits: dict[str, Fit] = {}
    for job in search_jobs(run) if REGISTRATIONS else ():
        if job.key.rules not in fits and (best := run.store.best(job.key)):
            fits[job.key.rules] = job, best
    if fits:
        with workers.pool(evaluation_task(run.study)) as pool:
            require_same_losses(run, pool, list(fits.values()))


def _balance(run: Run, pool: Pool, progress: bool) -> None:
    study, jobs = run.study, []
    count = math.ceil(
        max(PILOT_TREES / max(len(study.stands), 1), _FEWEST_PILOTS) / len(study.spaces)
    )
    no_weights: Mapping[str, float] = {}
    for rules, space in study.spaces.items():
        key = Key(PILOT, rules)
        points = np.random.default_rng(seed_for(study, PILOT)).random((count, len(space.free)))
        seed = tree_seed(study, key)
        jobs.append(
            Job(
                key=key,
                search=sample(points),
                budget=count,
                weights=no_weights,
                seed=seed,
                must_succeed=True,
            )
        )
    run_jobs(run, pool, jobs, "Balancing the terms", progress=progress)
    scores = [each.score for job in jobs for each in run.store.evaluations(job.key)]
    living = [score.terms for score in scores if score.status == OK]
    if len(living) < _FEWEST_LIVING:
        living = [score.terms for score in scores if score.status != FAILED]
    weights = balanced_weights(study.scorer.terms, living)
    if not any(weights.values()):
        raise InputError(
            f"{study.name}: loss.weights: nothing can be balanced, since the model gives none "
            "of what the targets hold, or meets them all exactly"
        )
    run.store.save_weights(BALANCED, weights)

"""The stages of a run: the pilot sample, the searches, and the check of their best fits."""

import math

import numpy as np

from calibrate.errors import InputError
from calibrate.experiment.execution.jobs import Job, check_job, request_for, sample, search_job
from calibrate.experiment.execution.repeatability import check_regrowth
from calibrate.experiment.execution.runner import run_jobs
from calibrate.experiment.run_folder.attempts import (
    NEW_SEEDS,
    Search,
    attempts,
    best_of,
    check_key,
    is_emulated,
    is_shaken,
    rules_added,
    searches_of,
    seed_for,
    waves_of,
)
from calibrate.experiment.run_folder.run import Run
from calibrate.experiment.run_folder.store import Key
from calibrate.loss.score import FAILED, OK
from calibrate.loss.weights import BALANCED, balanced_weights
from calibrate.workers import Pool

PILOT = "pilot"
PILOT_TREES = 240
_SHAKEN_REGROWTHS = 3  # of each replicate's fit, if chaos is all the chance that the model has
_FEWEST_PILOTS, _FEWEST_LIVING = 60, 10


def calibrate(run: Run, pool: Pool, *, progress: bool) -> None:
    if run.study.weights.keys() - run.weights().keys():
        _balance(run, pool, progress)
    added = {rules: rules_added(run.study, rules) for rules in run.study.spaces}
    if run.study.settings.search.is_emulated:
        _emulate(run, pool, progress)
    for count in sorted(set(added.values())):
        jobs = [
            _job_of(run, search)
            for attempt in attempts(run)
            if added[attempt.rules] == count
            for search in searches_of(run, attempt)
        ]
        title = "Searching" + f", with {count} rule{'s' * (count > 1)} added" * bool(count)
        run_jobs(run, pool, jobs, title, progress=progress)
    _check(run, pool, progress)


def _emulate(run: Run, pool: Pool, progress: bool) -> None:
    """Grow all waves whose sources are finished, until none is left."""
    from calibrate.experiment.execution.emulating import waves_job  # Slow to load.

    emulated = [each for each in attempts(run) if is_emulated(run.study, each.rules)]
    waiting, step = [each for each in emulated if each.replicate == 1], 0
    while waiting:
        ready = {each: waves for each in waiting if (waves := waves_of(run, each))}
        waiting, step = [each for each in waiting if each not in ready], step + 1
        jobs = [waves_job(run, waves) for waves in ready.values()]
        title = "Growing trees to learn from" + f", part {step}" * bool(waiting or step > 1)
        run_jobs(run, pool, jobs, title, progress=progress)


def _job_of(run: Run, search: Search) -> Job:
    if search.waves is None:
        return search_job(run, search)
    from calibrate.experiment.execution.emulating import candidates_job

    return candidates_job(run, search)


def _check(run: Run, pool: Pool, progress: bool) -> None:
    fits = [best for attempt in attempts(run) if (best := best_of(run, attempt))]
    of_all_targets = [best for best in fits if not best.search.fold]
    check_regrowth(run, pool, of_all_targets)
    jobs = [check_job(run, best, 0) for best in fits]
    run_jobs(run, pool, jobs, "Checking the best fits", progress=progress)
    of_chance = {
        best.search.key.rules
        for best in of_all_targets
        for again in run.store.evaluations(check_key(best, 0))
        if not is_shaken(run, best.search) and not again.score.repeats(best.evaluation.score)
    }
    more = [
        check_job(run, best, number)
        for best in fits
        if is_shaken(run, best.search) or best.search.key.rules in of_chance
        for number in range(1, _regrowths(run) if is_shaken(run, best.search) else NEW_SEEDS)
    ]
    run_jobs(run, pool, more, "Growing them several times", progress=progress)


def _regrowths(run: Run) -> int:
    is_of_chance = run.study.model.stochastic or run.study.settings.search.seeds > 1
    return NEW_SEEDS if is_of_chance else _SHAKEN_REGROWTHS


def _balance(run: Run, pool: Pool, progress: bool) -> None:
    study, jobs = run.study, []
    count = math.ceil(
        max(PILOT_TREES / max(len(study.stands), 1), _FEWEST_PILOTS) / len(study.spaces)
    )
    for rules, space in study.spaces.items():
        key = Key(PILOT, rules)
        points = np.random.default_rng(seed_for(study, PILOT)).random((count, len(space.free)))
        request, search = request_for(run, key), sample(points)
        jobs.append(Job(key=key, search=search, budget=count, request=request, must_succeed=True))
    run_jobs(run, pool, jobs, "Balancing the terms", progress=progress)
    scores = [each.score for job in jobs for each in run.store.evaluations(job.key)]
    living = [score.terms for score in scores if score.status == OK]
    if len(living) < _FEWEST_LIVING:
        living = [score.terms for score in scores if score.status != FAILED]
    weights = balanced_weights(study.loss.terms, living)
    if not any(weights.values()):
        raise InputError(
            f"{study.name}: loss.weights: nothing can be balanced, since the model gives none "
            "of what the targets hold, or meets them all exactly"
        )
    run.store.save_weights(BALANCED, weights)

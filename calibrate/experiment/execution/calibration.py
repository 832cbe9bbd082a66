"""The stages of a run: the pilot sample, the searches, and the rescoring of their best fits."""

import math
from collections.abc import Callable, Iterator, Mapping
from functools import partial

import numpy as np

from calibrate.arrays import Floats
from calibrate.errors import InputError
from calibrate.experiment.execution.evaluation import Request
from calibrate.experiment.execution.pools import Pool
from calibrate.experiment.execution.runner import Job, evaluator_of, run_jobs
from calibrate.experiment.run_folder.folder import Run
from calibrate.experiment.run_folder.store import Evaluation, Key
from calibrate.experiment.study import Study
from calibrate.loss.scorer import FAILED, OK
from calibrate.loss.weights import BALANCED, balanced_weights
from calibrate.models.registry import REGISTRATIONS
from calibrate.search import find_search
from calibrate.search.interface import Evaluate, Problem

PILOT, SEARCH, RESCORE = "pilot", "search", "rescore"
PILOT_TREES = 240
RESCORINGS = 16
JITTER = 0.002  # Standard deviation, as a share of each parameter's range.
_FEWEST_LIVING = 10


def calibrate(run: Run, pool: Pool, *, progress: bool) -> None:
    if run.study.weights.keys() - run.weights().keys():
        _balance(run, pool, progress)
    searches = list(search_jobs(run))
    run_jobs(run, pool, searches, "Searching", progress=progress)
    run_jobs(run, pool, list(_rescoring_jobs(run, searches)), "Rescoring", progress=progress)


def verify_own_code(run: Run) -> None:
    """Code registered from Python has no file to hash, so score a stored fit of each rule again."""
    evaluate, checked = evaluator_of(run.study), set()
    for job in search_jobs(run) if REGISTRATIONS else ():
        rules = job.key.rules
        if rules not in checked and (best := run.store.best(job.key)):
            checked.add(rules)
            (outcome,) = evaluate([Request(rules, best.values, job.weights, job.seed, job.only)])
            if not math.isclose(outcome.score.loss, best.score.loss, rel_tol=1e-6, abs_tol=1e-12):
                raise InputError(
                    f"{run.folder}: a stored fit of {rules} scored {best.score.loss:.6g} and now "
                    f"scores {outcome.score.loss:.6g}, so its code has changed or is not "
                    "repeatable. Undo the change, or choose another --out"
                )


def seed_for(study: Study, purpose: str, replicate: int = 0) -> int:
    """Combinations share a replicate's seed, so two that are one model get one result."""
    entropy = [study.settings.search.seed, replicate, *purpose.encode()]
    return int(np.random.SeedSequence(entropy).generate_state(1)[0]) >> 1


def tree_seed(study: Study, key: Key) -> int:
    """The seed of a sequence's trees. Rescoring draws new ones, so a lucky seed cannot win."""
    return seed_for(study, f"trees of {key.purpose}", key.replicate)


def sample(points: Floats) -> Callable[[Evaluate], object]:
    """A search that evaluates the given points and ends."""
    return lambda evaluate: evaluate(points)


def search_jobs(run: Run) -> Iterator[Job]:
    """One search for each replicate, weight set, combination and fold. Fold "" fits all targets."""
    study, settings = run.study, run.study.settings.search
    everything, weight_sets = frozenset(range(len(study.targets))), run.weights()
    folds = {"": None} | {name: everything - held for name, held in study.folds().items()}
    for replicate in range(1, settings.replicates + 1):
        for name, weights in weight_sets.items():
            for rules, space in study.spaces.items():
                start = space.point_of([space.base.values[free.parameter] for free in space.free])
                problem = Problem(
                    dimensions=len(space.free),
                    seed=seed_for(study, SEARCH, replicate),
                    start=start if study.starts_from_set else None,
                    stepwise=tuple(i for i, free in enumerate(space.free) if free.stepwise),
                    population=settings.population,
                )
                for fold, only in folds.items():
                    key = Key(SEARCH, rules, name, replicate, fold)
                    yield Job(
                        key=key,
                        search=partial(_search, settings.method, problem),
                        budget=settings.evaluations if space.free else 1,
                        weights=weights,
                        seed=tree_seed(study, key),
                        only=only,
                        must_succeed=True,
                    )


def rescoring_key(search: Key, best: Evaluation) -> Key:
    """Named by the fit that it rescores, since a longer search may find another."""
    return search._replace(purpose=RESCORE, detail=f"{search.detail}@{best.number}")


def _search(method: str, problem: Problem, evaluate: Evaluate) -> None:
    if problem.dimensions:
        find_search(method)(problem, evaluate)
    else:
        evaluate(np.empty((1, 0)))


def _rescoring_jobs(run: Run, searches: list[Job]) -> Iterator[Job]:
    """Jitter each best fit. That of a fold is scored on the targets that it has not seen."""
    folds = run.study.folds()
    for search in searches:
        best = run.store.best(search.key)
        assert best is not None  # The search had to succeed.
        key = rescoring_key(search.key, best)
        centre = run.study.spaces[key.rules].point_of(best.values)
        random = np.random.default_rng(seed_for(run.study, RESCORE, key.replicate))
        points = centre + random.normal(0, JITTER, (RESCORINGS, len(centre)))
        yield Job(
            key=key,
            search=sample(points),
            budget=RESCORINGS,
            weights=search.weights,
            seed=tree_seed(run.study, key),
            only=folds.get(search.key.detail),
        )


def _balance(run: Run, pool: Pool, progress: bool) -> None:
    study, jobs = run.study, []
    count = math.ceil(PILOT_TREES / len(study.spaces))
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

"""The searches of a run: one attempt for each combination, weight set, replicate and fold."""

import hashlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from calibrate.arrays import Floats
from calibrate.experiment.execution.replay import Restart, last_restart
from calibrate.experiment.execution.runner import Job
from calibrate.experiment.run_folder.folder import Run
from calibrate.experiment.run_folder.store import Evaluation, Key
from calibrate.experiment.space import Space
from calibrate.experiment.study import Study
from calibrate.loss.scorer import OK
from calibrate.search import find_search, usual_length
from calibrate.search.convergence import has_converged
from calibrate.search.interface import Evaluate, Problem

# The purposes of evaluations. A search that starts from a simpler combination's fit is CONTINUED.
SEARCH, CONTINUED, CHECK = "search", "continued", "check"


class Attempt(NamedTuple):
    """Fold "" fits all targets, and any other fits those that it does not hold out."""

    rules: str
    weights: str
    replicate: int
    fold: str = ""


class Best(NamedTuple):
    job: Job
    evaluation: Evaluation

    @property
    def rank(self) -> tuple[bool, float]:
        """A tree that lived comes first, since the loss of a dead one is bounded."""
        return self.evaluation.score.status != OK, self.evaluation.score.loss


def seed_for(study: Study, purpose: str, replicate: int = 0) -> int:
    """Combinations share a replicate's seed, so two that are one model get one result."""
    entropy = [study.settings.search.seed, replicate, *purpose.encode()]
    return int(np.random.SeedSequence(entropy).generate_state(1)[0]) >> 1


def tree_seed(study: Study, key: Key) -> int:
    """The seed of a sequence's trees."""
    purpose = SEARCH if key.purpose == CONTINUED else key.purpose
    return seed_for(study, f"trees of {purpose}", key.replicate)


def sample(points: Floats) -> Callable[[Evaluate], object]:
    """A search that evaluates the given points and ends."""
    return lambda evaluate: evaluate(points)


def digest(numbers: Sequence[float] | Floats) -> str:
    """Names a sequence by what it starts from, since a longer search may find another start."""
    return hashlib.sha256(np.asarray(numbers, "<f8").tobytes()).hexdigest()[:16]


def attempts(run: Run) -> Iterator[Attempt]:
    study, folds = run.study, ["", *run.study.folds]
    weight_sets = run.weights()
    for replicate in range(1, study.settings.search.replicates + 1):
        for weights in weight_sets:
            for rules in study.spaces:
                yield from (Attempt(rules, weights, replicate, fold) for fold in folds)


def simpler_of(study: Study, rules: str) -> str | None:
    """The combination of the study to which this one adds a rule."""
    return next((name for name in study.spaces[rules].simpler if name in study.spaces), None)


def rules_added(study: Study, rules: str) -> int:
    """How many combinations must be fitted, one after another, before this one."""
    simpler = simpler_of(study, rules)
    return 1 + rules_added(study, simpler) if simpler else 0


def searches_of(run: Run, attempt: Attempt) -> list[Job]:
    """An attempt's searches, as far as the store allows them to be known; the main one first.

    The fit of a simpler combination is also tried as a fit of this one. Stands are too costly for
    two searches, so with them that fit is where the only search starts.
    """
    study, (rules, weights, replicate, fold) = run.study, attempt
    space, settings, simpler = study.spaces[rules], study.settings.search, simpler_of(study, rules)
    jobs = []
    if not (simpler and study.stands):
        start = [space.base.values[free.parameter] for free in space.free]
        key = Key(SEARCH, rules, weights, replicate, fold)
        jobs.append(
            _job(run, key, fold, start if study.starts_from_set else None, settings.evaluations)
        )
    if simpler and (best := best_of(run, attempt._replace(rules=simpler))):
        fitted = dict(zip(study.spaces[simpler].names, best.evaluation.values, strict=True))
        others = space.base.values | dict(space.simpler[simpler])
        start = [fitted.get(free.name, others[free.parameter]) for free in space.free]
        key = Key(CONTINUED, rules, weights, replicate, f"{fold}@{digest(start)}")
        jobs.append(_job(run, key, fold, start, settings.evaluations if study.stands else 1))
    return jobs


def best_of(run: Run, attempt: Attempt) -> Best | None:
    found = [
        Best(job, best) for job in searches_of(run, attempt) if (best := run.store.best(job.key))
    ]
    return min(found, key=lambda best: best.rank, default=None)


def check_job(run: Run, attempt: Attempt, best: Best, number: int) -> Job:
    """Score a best fit again with a new seed. That of a fold meets the targets it has not seen."""
    values = best.evaluation.values
    detail = f"{attempt.fold}@{digest(values)}#{number}"
    point = run.study.spaces[attempt.rules].point_of(values)[None]
    return Job(
        key=best.job.key._replace(purpose=CHECK, detail=detail),
        search=lambda evaluate: evaluate.residuals(point),
        budget=1,
        weights=best.job.weights,
        seed=seed_for(run.study, f"trees of {CHECK} {number}", attempt.replicate),
        only=run.study.folds.get(attempt.fold),
        is_held_out=bool(attempt.fold),
    )


def converged(run: Run, job: Job) -> bool:
    search = job.search
    assert isinstance(search, _Search)
    if restart := last_restart(run, job.key):
        search = search.restarted(run.study.spaces[job.key.rules], restart)
    scores = (each.score for each in run.store.in_batches(job.key, restart.first if restart else 0))
    outcomes = ((score.loss, score.residuals) for score in scores)
    return not search.problem.dimensions or has_converged(
        find_search(search.method), search.problem, outcomes
    )


@dataclass(frozen=True)
class _Search:
    method: str
    problem: Problem
    is_one_try: bool

    def __call__(self, evaluate: Evaluate) -> None:
        if not self.problem.dimensions:
            evaluate(np.empty((1, 0)))
        elif self.is_one_try and self.problem.start is not None:
            evaluate(self.problem.start[None])
        else:
            find_search(self.method)(self.problem, evaluate)

    def restarted(self, space: Space, restart: Restart) -> "_Search":
        """A new seed keeps it from proposing again what it has already tried."""
        start = None if restart.values is None else space.point_of(restart.values)
        seed = (self.problem.seed + restart.first) % 2**31
        return replace(self, problem=replace(self.problem, start=start, seed=seed))


def _job(run: Run, key: Key, fold: str, start: Sequence[float] | None, budget: int) -> Job:
    study = run.study
    space, settings = study.spaces[key.rules], study.settings.search
    is_one_try = key.purpose == CONTINUED and not study.stands
    problem = Problem(
        dimensions=len(space.free),
        seed=seed_for(study, SEARCH, key.replicate),
        start=None if start is None else space.point_of(start),
        stepwise=tuple(i for i, free in enumerate(space.free) if free.stepwise),
        population=settings.population,
        descents=1 if key.purpose == CONTINUED else settings.descents,
    )
    search = _Search(settings.method, problem, is_one_try)
    return Job(
        key=key,
        search=search,
        restart=None if is_one_try else partial(search.restarted, space),
        budget=budget if space.free else 1,
        weights=run.weights()[key.weights],
        seed=tree_seed(study, key),
        only=frozenset(range(len(study.targets))) - study.folds[fold] if fold else None,
        must_succeed=not is_one_try,
        usual_length=usual_length(settings.method, problem),
    )

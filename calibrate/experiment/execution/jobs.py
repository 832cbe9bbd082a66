"""Jobs: sequences of evaluations for the runner, such as a search or the check of its best fit."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from calibrate.arrays import Floats
from calibrate.experiment.execution.evaluation import Request
from calibrate.experiment.run_folder.attempts import (
    CHECK,
    CONTINUED,
    JITTER,
    SEARCH,
    Best,
    Search,
    check_key,
    is_shaken,
    seed_for,
    tree_seed,
)
from calibrate.experiment.run_folder.replay import Restart
from calibrate.experiment.run_folder.run import Run
from calibrate.experiment.run_folder.store import Evaluation, Key
from calibrate.experiment.space import Space
from calibrate.search import find_search, usual_length
from calibrate.search.interface import Problem
from calibrate.search.stepping import Stepper

Proposer = Callable[[Stepper], object]


@dataclass(frozen=True, kw_only=True)
class Job:
    """A sequence of evaluations in the unit cube of `key.rules`, stored under `key`.

    `search` must propose the same points whenever it is told the same losses. Each is evaluated as
    in `request`, which `tailor` may change for each evaluation's number. `restart` makes the search
    that takes over if this one cannot be replayed. A search that ends by itself has a
    `usual_length`, which the progress bar goes by.
    """

    key: Key
    search: Proposer
    budget: int
    request: Request
    tailor: Callable[[int, Request], Request] | None = None
    must_succeed: bool = False
    restart: Callable[[Restart], Proposer] | None = None
    usual_length: int | None = None

    @property
    def expected(self) -> int:
        return min(self.budget, self.usual_length or self.budget)


def request_for(run: Run, key: Key, values: Sequence[float] = (), fold: str = "") -> Request:
    """To score values as the sequence `key` does, on the targets that a `fold` leaves it."""
    study = run.study
    only = frozenset(range(len(study.targets))) - study.folds[fold] if fold else None
    weights = run.weights()[key.weights] if key.weights else {}
    return Request(key.rules, values, weights, tree_seed(study, key), only)


def sample(points: Floats) -> Proposer:
    """A search that evaluates the given points and ends."""
    return lambda evaluate: evaluate(points)


def search_job(run: Run, search: Search) -> Job:
    study, key = run.study, search.key
    space, settings = study.spaces[key.rules], study.settings.search
    is_one_try = key.purpose == CONTINUED and not study.stands
    problem = Problem(
        dimensions=len(space.free),
        seed=seed_for(study, SEARCH, key.replicate),
        start=None if search.start is None else space.point_of(search.start),
        stepwise=tuple(i for i, free in enumerate(space.free) if free.stepwise),
        population=settings.population,
        descents=1 if key.purpose == CONTINUED else settings.descents,
    )
    method = _Method(settings.method, problem, is_one_try)
    return Job(
        key=key,
        search=method,
        restart=None if is_one_try else partial(method.restarted, space),
        budget=search.budget,
        request=request_for(run, key, fold=search.fold),
        must_succeed=not is_one_try,
        usual_length=usual_length(settings.method, problem),
    )


def check_job(run: Run, best: Best, number: int) -> Job:
    """Score a best fit again with a new seed. That of a fold meets the targets it has not seen.

    A chaotic model's fit may also be shaken a little, so that it grows other trees.
    """
    key, fold = best.search.key, best.search.fold
    point = run.study.spaces[key.rules].point_of(best.evaluation.values)[None]
    if is_shaken(run, best.search):
        random = np.random.default_rng(seed_for(run.study, f"{CHECK} {number}", key.replicate))
        point = point + random.normal(0, JITTER, point.shape)
    request = request_for(run, key)._replace(
        seed=seed_for(run.study, f"trees of {CHECK} {number}", key.replicate),
        only=run.study.folds.get(fold),
        is_held_out=bool(fold),
    )
    if fold and number and is_shaken(run, best.search):  # The first check has found the sites.
        first = run.store.evaluations(check_key(best, 0))
        request = request._replace(likely_sites=_sites_found(run, first))
    elif not fold and best.search.waves and run.study.settings.search.seeds > 1:  # So has the fit.
        request = request._replace(likely_sites=_sites_found(run, [best.evaluation]))
    return Job(
        key=check_key(best, number),
        search=lambda evaluate: evaluate.residuals(point),
        budget=1,
        request=request,
    )


def _sites_found(run: Run, evaluations: Sequence[Evaluation]) -> dict[str, float]:
    found = (each.score.sites for each in evaluations)
    return {
        name: site
        for sites in found
        if sites is not None
        for name, site in zip(run.study.loss.individuals, sites.tolist(), strict=True)
        if not math.isnan(site)
    }


@dataclass(frozen=True)
class _Method:
    name: str
    problem: Problem
    is_one_try: bool

    def __call__(self, evaluate: Stepper) -> None:
        if not self.problem.dimensions:
            evaluate(np.empty((1, 0)))
        elif self.is_one_try and self.problem.start is not None:
            evaluate(self.problem.start[None])
        else:
            find_search(self.name)(replace(self.problem, stalled=evaluate.stall), evaluate)

    def restarted(self, space: Space, restart: Restart) -> "_Method":
        """A new seed keeps it from proposing again what it has already tried."""
        start = None if restart.values is None else space.point_of(restart.values)
        seed = (self.problem.seed + restart.first) % 2**31
        return replace(self, problem=replace(self.problem, start=start, seed=seed))

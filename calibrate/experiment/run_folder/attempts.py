"""The searches of a run: one attempt for each combination, weight set, replicate and fold."""

import hashlib
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from calibrate.arrays import Floats
from calibrate.experiment.run_folder.run import Run
from calibrate.experiment.run_folder.store import Evaluation, Key
from calibrate.experiment.study import Study
from calibrate.loss.score import OK

# The purposes of evaluations. A search that starts from a simpler combination's fit is CONTINUED.
SEARCH, CONTINUED, CHECK = "search", "continued", "check"
# A model of chance has each best fit grown from so many new seeds, so that no lucky seed wins.
NEW_SEEDS = 8


class Attempt(NamedTuple):
    """Fold "" fits all targets, and any other fits those that it does not hold out."""

    rules: str
    weights: str
    replicate: int
    fold: str = ""


class Search(NamedTuple):
    """A search that an attempt calls for: its key in the store, its first values and its budget."""

    key: Key
    fold: str
    start: Sequence[float] | None
    budget: int


class Best(NamedTuple):
    search: Search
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


def searches_of(run: Run, attempt: Attempt) -> list[Search]:
    """An attempt's searches, as far as the store allows them to be known; the main one first.

    The fit of a simpler combination is also tried as a fit of this one. Stands are too costly for
    two searches, so with them that fit is where the only search starts.
    """
    study, (rules, weights, replicate, fold) = run.study, attempt
    space, settings, simpler = study.spaces[rules], study.settings.search, simpler_of(study, rules)
    searches, budget = [], settings.evaluations if space.free else 1
    if not (simpler and study.stands):
        start = [space.base.values[free.parameter] for free in space.free]
        key = Key(SEARCH, rules, weights, replicate, fold)
        searches.append(Search(key, fold, start if study.starts_from_set else None, budget))
    if simpler and (best := best_of(run, attempt._replace(rules=simpler))):
        fitted = dict(zip(study.spaces[simpler].names, best.evaluation.values, strict=True))
        others = space.base.values | dict(space.simpler[simpler])
        start = [fitted.get(free.name, others[free.parameter]) for free in space.free]
        key = Key(CONTINUED, rules, weights, replicate, f"{fold}@{digest(start)}")
        searches.append(Search(key, fold, start, budget if study.stands else 1))
    return searches


def known_searches(run: Run) -> Iterator[Search]:
    return (search for attempt in attempts(run) for search in searches_of(run, attempt))


def best_of(run: Run, attempt: Attempt) -> Best | None:
    found = [
        Best(own, best) for own in searches_of(run, attempt) if (best := run.store.best(own.key))
    ]
    return min(found, key=lambda best: best.rank, default=None)


def check_key(best: Best, number: int) -> Key:
    """Where a best fit's score with its new seed of that number is stored."""
    detail = f"{best.search.fold}@{digest(best.evaluation.values)}#{number}"
    return best.search.key._replace(purpose=CHECK, detail=detail)

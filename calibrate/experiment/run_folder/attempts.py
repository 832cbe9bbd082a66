"""The searches of a run: one attempt for each combination, weight set, replicate and fold."""

import hashlib
import json
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from calibrate.arrays import Floats
from calibrate.experiment.run_folder.run import Run
from calibrate.experiment.run_folder.store import Evaluation, Key
from calibrate.experiment.study import Study
from calibrate.loss.score import OK, Score

# The purposes of evaluations. A search that starts from a simpler combination's fit is CONTINUED.
SEARCH, CONTINUED, CHECK, WAVES, DRAWS = "search", "continued", "check", "waves", "draws"
# A model of chance has each best fit grown from so many new seeds, so that no lucky seed wins.
NEW_SEEDS = 8
# The emulator proposes so many points as a fit of all the targets. One serves for a fold, and for
# a mean over seeds, which is costly and smooth.
_CANDIDATES = 5
# A fit is shaken by this share of each range: too little to matter, but enough to set off chaos.
JITTER = 0.002
_SMOOTH_ERROR = 0.05**2  # An emulator that errs by less, beside the data, has met no chaos.
# One that misses real trees by more than this share of the data's error cannot be trusted to have
# found the best fit.
POOR_EMULATOR_ERROR = 0.75


class Attempt(NamedTuple):
    """Fold "" fits all targets, and any other fits those that it does not hold out."""

    rules: str
    weights: str
    replicate: int
    fold: str = ""


class Waves(NamedTuple):
    """The trees that an emulator learns from. They begin where their `sources` have ended."""

    key: Key
    fold: str
    budget: int
    sources: Sequence["Waves"] = ()


class Search(NamedTuple):
    """A search that an attempt calls for: its key in the store, its first values and its budget."""

    key: Key
    fold: str
    start: Sequence[float] | None
    budget: int
    waves: Waves | None = None  # those from which an emulator proposes its points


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


def is_emulated(study: Study, rules: str) -> bool:
    return study.settings.search.is_emulated and bool(study.spaces[rules].free)


def waves_of(run: Run, attempt: Attempt) -> Waves | None:
    """None until those that they begin from are finished. All replicates share them.

    A fold's waves begin from those of a simpler combination in the same fold. Those of all the
    targets begin from the folds', which the folds could not do in turn without seeing too much.
    A crown's structure holds a simpler fit so tightly that waves which begin there stay there.
    """
    study, simpler = run.study, simpler_of(run.study, attempt.rules)
    if study.folds and not attempt.fold:
        earlier = [attempt._replace(fold=fold) for fold in sorted(study.folds)]
    elif simpler and is_emulated(study, simpler) and not study.settings.loss.has_structure:
        earlier = [attempt._replace(rules=simpler)]
    else:
        earlier = []
    sources = [waves for each in earlier if (waves := finished_waves(run, each))]
    if len(sources) < len(earlier):
        return None
    key = Key(WAVES, attempt.rules, attempt.weights, 0, f"{attempt.fold}@{_state(run, sources)}")
    budget = study.settings.search.evaluations * len(study.loss.individuals)
    return Waves(key, attempt.fold, budget, sources)


def finished_waves(run: Run, attempt: Attempt) -> Waves | None:
    waves = waves_of(run, attempt)
    return waves if waves and run.store.is_finished(waves.key, waves.budget) else None


def converged_waves(run: Run, key: Key) -> Waves | None:
    """Those of the fit that is stored under `key`, if they are good enough to draw from."""
    waves = finished_waves(run, Attempt(key.rules, key.weights, key.replicate))
    return waves if waves and run.store.has_converged(waves.key) else None


def _state(run: Run, waves: Sequence[Waves]) -> str:
    """Names what begins from these waves, since a larger budget may lengthen them."""
    state = [(each.key.rules, each.key.detail, run.store.count(each.key)) for each in waves]
    return hashlib.sha256(json.dumps(state).encode()).hexdigest()[:16]


def searches_of(run: Run, attempt: Attempt) -> list[Search]:
    """An attempt's searches, as far as the store allows them to be known; the main one first.

    The fit of a simpler combination is also tried as a fit of this one. Stands are too costly for
    two searches, so with them that fit is where the only search starts. An emulator tries it
    among its own points.
    """
    study, rules, fold = run.study, attempt.rules, attempt.fold
    space, settings, simpler = study.spaces[rules], study.settings.search, simpler_of(study, rules)
    budget, searches = settings.evaluations if space.free else 1, []
    own = (
        [space.base.values[each.parameter] for each in space.free]
        if study.starts_from_set
        else None
    )
    continued = _simpler_fit(run, attempt)
    if is_emulated(study, rules):
        if (waves := finished_waves(run, attempt)) is None or (simpler and continued is None):
            return []
        start = (continued or own) if not fold or not run.store.has_converged(waves.key) else None
        key = Key(SEARCH, *attempt[:3], f"{fold}@{_state(run, [waves])}{digest(start or ())}")
        count = 1 + bool(start) if fold or settings.seeds > 1 else _CANDIDATES
        return [Search(key, fold, start, count, waves)]
    if not (simpler and study.stands):
        searches.append(Search(Key(SEARCH, *attempt), fold, own, budget))
    if continued is not None:
        key = Key(CONTINUED, *attempt[:3], f"{fold}@{digest(continued)}")
        searches.append(Search(key, fold, continued, budget if study.stands else 1))
    return searches


def _simpler_fit(run: Run, attempt: Attempt) -> list[float] | None:
    """The fit of the combination that lacks one rule, with that rule at its weakest."""
    space, simpler = run.study.spaces[attempt.rules], simpler_of(run.study, attempt.rules)
    if not (simpler and (best := best_of(run, attempt._replace(rules=simpler)))):
        return None
    fitted = dict(zip(run.study.spaces[simpler].names, best.evaluation.values, strict=True))
    others = space.base.values | dict(space.simpler[simpler])
    return [fitted.get(free.name, others[free.parameter]) for free in space.free]


def is_shaken(run: Run, search: Search) -> bool:
    """Whether a fit is averaged over slightly other values, since its trees proved rough."""
    return bool(search.waves and run.store.emulator_error(search.waves.key) > _SMOOTH_ERROR)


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


def checks_of(run: Run, best: Best) -> list[Score]:
    """The scores of a best fit when it was grown again."""
    scores = []
    for number in range(NEW_SEEDS):
        if not (found := run.store.evaluations(check_key(best, number))):
            break
        scores.append(found[0].score)
    return scores

"""One evaluation, as a worker does it: plan the trees, observe them, and score what was seen."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from statistics import fmean
from typing import NamedTuple

import numpy as np

from calibrate.experiment.study import Study
from calibrate.formats.parameter_sets import ParameterSet
from calibrate.loss.score import ABANDONED, OK, Score
from calibrate.simulation.observing import observe
from calibrate.simulation.plan import Observation, Plan
from calibrate.simulation.site import HEIGHT_MISSED_SHARE, height_miss
from calibrate.tree.quantities import HEIGHT

# Above this, each target's loss is kept only for the best fits, or a run would take gigabytes.
_MOST_TARGETS_KEPT = 2000
_MOST_STANDS_NAMED = 8
_GROWTHS_IN_A_WAVE = 4  # A tree that needs more to reach its height is far from any fit.
_SEEDS_FOR_ONE_IN_A_WAVE = 8  # So the default for a crown's structure costs a wave no more.


class Request(NamedTuple):
    """`only` numbers the targets that count. Given `sites` are used in place of solved ones.

    With a `unit`, that alone is grown, as a tree of a wave. A unit's site is sought from its
    value in `likely_sites`, if it has one.
    """

    rules: str
    values: Sequence[float]
    weights: Mapping[str, float]
    seed: int
    only: frozenset[int] | None = None
    cutoff: float = math.inf
    wants_residuals: bool = False
    is_held_out: bool = False
    sites: Sequence[float] | None = None
    unit: str | None = None
    likely_sites: Mapping[str, float] = {}


def evaluate(study: Study, request: Request) -> Score:
    if request.unit is not None:
        return _tree_of_wave(study, request, request.unit)
    sets = study.sets_for(request.rules, request.values, request.seed, request.sites)
    score = score_sets(study, sets, request)
    if not request.wants_residuals:
        is_long = len(study.targets) > _MOST_TARGETS_KEPT
        return score._replace(
            residuals=None, target_losses=None if is_long else score.target_losses
        )
    return score


def score_sets(study: Study, sets: Mapping[str, ParameterSet], request: Request) -> Score:
    """Score a set for each individual, with the request's weights, targets and cutoff."""
    model, plan = study.model, plan_for(study, request)
    complete = {unit.name: model.complete(sets[unit.name]) for unit in plan.units}
    seen: list[Observation] = []
    score = (study.loss if request.is_held_out else study.loss_seeing(request.only)).score(
        _kept_in(seen, observe(model, complete, plan)),
        request.weights,
        only=request.only,
        cutoff=request.cutoff,
        seeds=plan.seeds,
    )
    status, message = _outcome_of_stands(seen) if study.stands else _outcome_of_trees(seen)
    sites = {each.unit: each.site for each in reversed(seen) if each.site is not None}
    return score._replace(
        status=ABANDONED if score.status == ABANDONED else status,
        message=message,
        sites=np.array([sites.get(n, np.nan) for n in study.loss.individuals]) if sites else None,
    )


def plan_for(study: Study, request: Request) -> Plan:
    units = []
    for name, visits in study.loss.visits(request.weights, request.only, request.unit).items():
        heights_m = study.stands[name].heights_m if study.site and not request.sites else {}
        # A held-out stand's site is read from its other heights, where it has any.
        ages = {visit.age for visit in visits}
        told = {age: m for age, m in heights_m.items() if (age in ages) != request.is_held_out}
        heights_m = told if told or not request.is_held_out else heights_m
        unit = study.unit(name, visits, request.only, is_held_out=request.is_held_out)
        units.append(replace(unit, heights_m=heights_m, likely_site=request.likely_sites.get(name)))
    return replace(study.plan(units), required=study.loss.required(request.weights))


def seeds_in_a_wave(study: Study) -> int:
    """The emulator averages over many trees, so each need not be a mean of all the seeds."""
    return math.ceil(study.settings.search.seeds / _SEEDS_FOR_ONE_IN_A_WAVE)


def _tree_of_wave(study: Study, request: Request, name: str) -> Score:
    """`simulated` holds the values of the unit's aims, and `sites` its site and its height's miss.

    The emulator allows for that miss, so the first site that is tried will usually do.
    """
    model, loss, plan = study.model, study.loss_seeing(request.only), plan_for(study, request)
    (unit,), plan = plan.units, replace(plan, seeds=seeds_in_a_wave(study))
    parameters = study.spaces[request.rules].set_for(request.values, name, request.seed)
    sets, count = {name: model.complete(parameters)}, len(unit.visits)

    def scored(seen: Sequence[Observation]) -> float:
        return loss.score(seen, request.weights, only=request.only, seeds=plan.seeds).loss

    def is_overgrown(seen: Sequence[Observation]) -> bool:
        """Worse than no tree at all. A better site would only make it larger, at great cost."""
        none = [each._replace(shortfall=0.0) for each in seen]
        return all(each.shortfall is None for each in seen) and scored(seen) > scored(none)

    if plan.site:
        loose = replace(plan.site, tolerance=HEIGHT_MISSED_SHARE, most_growths=_GROWTHS_IN_A_WAVE)
        plan = replace(plan, site=loose, is_overgrown=is_overgrown)
    seen = list(observe(model, sets, plan))
    status, message = _outcome_of_trees(seen)
    trees = [seen[first : first + count] for first in range(0, len(seen), count)]
    simulated, sites = np.mean([loss.aimed(own, request.weights) for own in trees], axis=0), None
    if status == OK and unit.heights_m:
        grown_m = [{each.age: each.values.get(HEIGHT, 0.0) for each in own} for own in trees]
        miss = fmean(height_miss(unit.heights_m, own) for own in grown_m)
        sites = np.array([seen[0].site, miss])
    return Score(scored(seen), (), status, message, simulated=simulated, sites=sites)


def _kept_in(seen: list[Observation], found: Iterable[Observation]) -> Iterator[Observation]:
    for each in found:
        seen.append(each._replace(tree=None))
        yield each


def _outcome_of_trees(seen: Sequence[Observation]) -> tuple[str, str]:
    notes = [each.note for each in seen if each.note]
    return (notes[-1].code, str(notes[-1])) if notes else (OK, "")


def _outcome_of_stands(seen: Sequence[Observation]) -> tuple[str, str]:
    noted = [(each.unit, each.note, each.shortfall is not None) for each in seen if each.note]
    ended = {stand: note for stand, note, has_ended in noted if has_ended}
    clauses = [f"stand {stand} is {note.code} {note}" for stand, note in ended.items()]
    clauses += {stand: str(note) for stand, note, _ in noted if stand not in ended}.values()
    if len(clauses) > _MOST_STANDS_NAMED:
        clauses[_MOST_STANDS_NAMED:] = [f"and {len(clauses) - _MOST_STANDS_NAMED} more stands"]
    have_all_ended = len(ended) == len({each.unit for each in seen})
    return [*ended.values()][-1].code if have_all_ended else OK, "; ".join(clauses)

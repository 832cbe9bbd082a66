"""One evaluation, as a worker does it: plan the trees, observe them, and score what was seen."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from calibrate.experiment.study import Study
from calibrate.formats.parameter_sets import ParameterSet
from calibrate.loss.score import ABANDONED, OK, Score
from calibrate.simulation.observing import observe
from calibrate.simulation.plan import Observation, Plan, Unit

# Above this, each target's loss is kept only for the best fits, or a run would take gigabytes.
_MOST_TARGETS_KEPT = 2000
_MOST_STANDS_NAMED = 8


class Request(NamedTuple):
    """`only` numbers the targets that count. Given `sites` are used in place of solved ones."""

    rules: str
    values: Sequence[float]
    weights: Mapping[str, float]
    seed: int
    only: frozenset[int] | None = None
    cutoff: float = math.inf
    wants_residuals: bool = False
    is_held_out: bool = False
    sites: Sequence[float] | None = None


def evaluate(study: Study, request: Request) -> Score:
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
    for name, visits in study.loss.visits(request.weights, request.only).items():
        heights_m = study.stands[name].heights_m if study.site and not request.sites else {}
        # A held-out stand's site is read from its other heights, where it has any.
        ages = {visit.age for visit in visits}
        told = {age: m for age, m in heights_m.items() if (age in ages) != request.is_held_out}
        units.append(Unit(name, visits, told if told or not request.is_held_out else heights_m))
    return replace(study.plan(units), required=study.loss.required(request.weights))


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

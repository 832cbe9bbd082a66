"""Leaving out the columns of a table that a user's model cannot give, such as a crown's width."""

import math
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

from calibrate.errors import InputError, blaming
from calibrate.experiment.execution.tasks import call_apart
from calibrate.experiment.study import Study
from calibrate.loss.targets import Target
from calibrate.models.registry import is_own_code
from calibrate.notes import Note
from calibrate.simulation.observing import observe
from calibrate.simulation.plan import Plan, Unit, Visit
from calibrate.tree.quantities import HEIGHT, in_tables, split_position
from calibrate.words import listed


def without_ungiven(study: Study, targets: Sequence[Target]) -> tuple[list[Target], list[Note]]:
    """A tree is grown to see what it has, at the youngest target of each optional quantity."""
    optional = {quantity.name for quantity in in_tables() if not quantity.term}
    optional -= {observable.name for observable in study.model.observables}
    visits: dict[str, Visit] = {}
    for target in sorted(targets, key=lambda each: each.age or each.values[HEIGHT]):
        for name in target.values:
            if (plain := split_position(name)[0]) in optional:
                visits.setdefault(plain, Visit(target.age, target.values.get(HEIGHT, 0), (name,)))
    ungiven: list[str] = []
    if visits and is_own_code(study.settings.model, next(iter(study.spaces))):
        with suppress(InputError), blaming("the model"):  # The searches will say how it fails.
            ungiven = call_apart(study, partial(_ungiven, study, [*visits.values()]), 1)
    if not ungiven:
        return list(targets), []
    kept = [_without(target, ungiven) for target in targets]
    if not (kept := [t for t in kept if t.tree or len(t.values) > (t.age is None)]):
        raise InputError(
            f"{study.name}: the model gives no {listed(ungiven)}, so nothing is fitted"
        )
    sentence = f"the model gives no {listed(ungiven)}, so it is fitted without that"
    return kept, [Note("not-given", sentence, spoils=tuple(ungiven))]


def _ungiven(study: Study, visits: Sequence[Visit]) -> list[str]:
    start = next(iter(study.spaces.values())).base
    plan = Plan([Unit("", visits)], oldest_age=study.settings.loss.oldest_age)
    return [
        split_position(name)[0]
        for each in observe(study.model, {"": start}, plan)
        for name, value in each.values.items()
        if math.isnan(value)
    ]


def _without(target: Target, names: Collection[str]) -> Target:
    values = {n: value for n, value in target.values.items() if split_position(n)[0] not in names}
    return replace(target, values=values)

"""Growing a fit again, to set it beside the targets."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass

import pandas as pd

from calibrate.experiment.study import Study
from calibrate.formats.parameter_sets import ParameterSet
from calibrate.loss.comparison import Observer
from calibrate.loss.targets import Target
from calibrate.models.protocol import GrowthEnded
from calibrate.models.simulation import grow_tree
from calibrate.tree.quantities import NEEDLE_AREA, NEEDLE_MASS
from calibrate.tree.table import Tree


@dataclass(frozen=True, eq=False, kw_only=True)
class Regrown:
    """One individual of a fit.

    Attributes
    ----------
    ages : when it meets each of its targets, by their numbers; a height never reached has no age
    history : the model's own record, indexed by age
    values : what the targets measure, measured on it, indexed by age; NaN where it has none
    trees : its shape at the ages asked for, or at its last age if it ended before them
    ending : how it ended, if it did not live to its oldest target
    """

    individual: str
    ages: Mapping[int, int]
    history: pd.DataFrame
    values: pd.DataFrame
    trees: Mapping[int, Tree]
    acted: Mapping[str, int]
    ending: str


def targets_of(study: Study, individual: str) -> dict[int, Target]:
    return {
        number: target
        for number, target in enumerate(study.targets)
        if individual in ("", target.individual)
    }


def shown_values(study: Study, target: Target) -> Mapping[str, float]:
    """A stand's weighed needles are shown as mass, as in the verdict."""
    return target.measured if study.stands else target.values


def meeting_ages(study: Study, individual: str, parameters: ParameterSet) -> dict[int, int]:
    targets = targets_of(study, individual)
    ages = {number: target.age for number, target in targets.items() if target.age}
    if len(ages) < len(targets):
        ages |= study.scorer.ages(study.model, {individual: study.model.complete(parameters)})
    return ages


def regrow(
    study: Study,
    individual: str,
    parameters: ParameterSet,
    ages: Mapping[int, int],
    tree_ages: Collection[int] = (),
) -> Regrown:
    targets, parameters = targets_of(study, individual), study.model.complete(parameters)
    # As in Sievänen et al. (2018), Fig. 10, unless the model has its own names for its foliage.
    measured = [name for target in targets.values() for name in shown_values(study, target)]
    has_own_foliage = study.model.observables or NEEDLE_MASS in measured
    names = dict.fromkeys(["height_m", *[NEEDLE_AREA] * (not has_own_foliage), *measured])
    # A value at a position exists only at some ages, so it is asked for where it was measured.
    positioned = {(age, name) for number, age in ages.items() for name in targets[number].values}
    history, values, trees, acted, ending, age = {}, {}, {}, {}, "", 0
    years = max(ages.values()) if len(ages) == len(targets) else study.settings.loss.oldest_age
    try:
        for stage in study.model.grow(parameters, years):
            age, acted = stage.age, dict(stage.acted)
            observer = Observer(stage, study.settings.loss.specific_needle_area)
            if age:
                history[age] = dict(stage.history)
                values[age] = {
                    name: _value(observer, name)
                    for name in names
                    if "[" not in name or (age, name) in positioned
                }
            if age in tree_ages and stage.tree:
                trees[age] = observer.tree
    except GrowthEnded as error:
        ending = f"{error.status} after year {age}: {error}"
        if max(tree_ages, default=0) > age and (last := grow_tree(parameters, years).tree):
            trees[age] = last
    if not ending and len(ages) < len(targets):
        ending = f"stunted: it never reaches the height of {len(targets) - len(ages)} target(s)"
    return Regrown(
        individual=individual,
        ages=ages,
        history=pd.DataFrame(list(history.values()), index=list(history)),
        values=pd.DataFrame(list(values.values()), list(values), list(names), dtype=float),
        trees=trees,
        acted={rule: int(count) for rule, count in acted.items()},
        ending=ending,
    )


def _value(observer: Observer, name: str) -> float:
    try:
        return float(observer.value(name))
    except Exception:  # A model owes a value only where a target asks for it.
        return math.nan

"""Growing one tree and keeping what it leaves."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import pandas as pd

from calibrate.formats.parameter_sets import ParameterSet
from calibrate.models.protocol import GrowthEnded, Stage
from calibrate.models.registry import find_model
from calibrate.tree.table import Tree


@dataclass(frozen=True, eq=False, kw_only=True)
class Simulation:
    """A simulated tree.

    Attributes
    ----------
    parameters
        The complete set that grew it.
    history
        One row a year.
    tree
        The tree at `age`; None if the model has no geometry.
    age
        The age reached, which is below that asked for if the tree died or grew oversize.
    status, reason
        "ok", "dead" or "oversize", and why.
    acted
        How often each rule changed the outcome.
    """

    parameters: ParameterSet
    history: pd.DataFrame
    tree: Tree | None
    age: int
    status: str
    reason: str
    acted: Mapping[str, int]


def grow_tree(parameters: ParameterSet, years: int) -> Simulation:
    """Grow a complete set for so many years, or for as long as the tree lasts."""
    model = find_model(parameters.model)
    rows, last, status, reason = [], Stage(age=0), "ok", ""
    try:
        for last in model.grow(parameters, years):
            if last.age:
                rows.append({"year": last.age, **last.history})
    except GrowthEnded as ending:
        status, reason = ending.status, str(ending)
        if last.tree:  # Its state is half-way through the fatal year, so grow it again.
            age = last.age
            last = next(stage for stage in model.grow(parameters, years) if stage.age == age)
    return Simulation(
        parameters=replace(parameters, years=years),
        history=pd.DataFrame(rows, columns=None if rows else ["year"]),
        tree=last.tree() if last.tree else None,
        age=last.age,
        status=status,
        reason=reason,
        acted={rule: int(count) for rule, count in last.acted.items()},
    )

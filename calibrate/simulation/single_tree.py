"""Growing one tree and keeping what it leaves."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import pandas as pd

from calibrate.formats.parameter_sets import ParameterSet
from calibrate.models.registry import find_model
from calibrate.simulation.observing import observe
from calibrate.simulation.plan import Plan, Unit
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
    plan = Plan([Unit("", followed_to=years)])
    *_, last = found = list(observe(find_model(parameters.model), {"": parameters}, plan))
    rows = [{"year": each.age, **each.history} for each in found if each.age]
    return Simulation(
        parameters=replace(parameters, years=years),
        history=pd.DataFrame(rows, columns=None if rows else ["year"]),
        tree=last.tree,
        age=last.age,
        status=last.note.code if last.note else "ok",
        reason=last.note.sentence if last.note else "",
        acted=last.acted,
    )

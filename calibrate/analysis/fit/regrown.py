"""A fitted tree that was grown again, to be set beside its targets."""

from collections.abc import Mapping
from dataclasses import dataclass

import pandas as pd

from calibrate.experiment.study import Study
from calibrate.loss.targets import Target
from calibrate.notes import Note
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
    ending : how it ended, if it did not live to meet every target
    """

    individual: str
    ages: Mapping[int, int]
    history: pd.DataFrame
    values: pd.DataFrame
    trees: Mapping[int, Tree]
    acted: Mapping[str, int]
    ending: Note | None


def targets_of(study: Study, individual: str) -> dict[int, Target]:
    return {
        number: target
        for number, target in enumerate(study.targets)
        if individual in ("", target.individual)
    }


def shown_values(study: Study, target: Target) -> Mapping[str, float]:
    """A stand's weighed needles are shown as mass, as in the verdict."""
    return target.measured if study.stands else target.values

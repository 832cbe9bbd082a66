"""The independent units of a sample: what another field campaign would have drawn anew."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from calibrate.arrays import Integers
from calibrate.experiment.study import Study
from calibrate.loss.weights import ERRORS

# With fewer, the differences between units say too little about those that were not measured.
FEWEST_UNITS = 5


class Units(NamedTuple):
    name: str  # in the plural, for people
    of_residual: Integers
    size: int  # how many have a measurement that the loss counts


def units_of(study: Study, weights: Mapping[str, float]) -> Units:
    """Stands if there are stands. Otherwise trees, where all rows of a named tree are one."""
    names: list[object]
    if study.stands:
        name, names = "stands", [target.stand for target in study.targets]
    elif ERRORS in weights:  # It sees only the mean of each age.
        name, names = "ages", [target.age or n + 0.5 for n, target in enumerate(study.targets)]
    else:
        name, names = "trees", [t.individual or n for n, t in enumerate(study.targets)]
    names = [names[owner] for owner in study.loss.owners(weights)]
    numbers = {each: number for number, each in enumerate(dict.fromkeys(names))}
    of_residual = np.array([numbers[each] for each in names])
    return Units(name, of_residual, np.unique(of_residual[study.loss.counted(weights)]).size)

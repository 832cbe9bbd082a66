"""Parameters that are only a scale: the model divides them out again.

The loss of a chaotic model is rough even along such a parameter, so the evidence is taken from
the tree's history instead. Some column falls in inverse proportion to the parameter, year after
year, while nothing that the targets measure follows it.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd

from calibrate.analysis.fit.regrown import Regrown
from calibrate.arrays import Floats
from calibrate.experiment.space import Free

_TREES = 7
_WIDEST_RATIO = 10
_TOLERANCE = 0.1  # Of the exponent of a power law.
_SCREENING_TOLERANCE = 0.3


def absorbed_by(free: Free, grown: Callable[[float], Regrown]) -> str:
    """The column of the history whose product with a parameter is constant, or "".

    `grown` gives the fitted tree with another value of that parameter.
    """
    if free.high <= 0:
        return ""
    values = np.geomspace(max(free.low, free.high / _WIDEST_RATIO), free.high, _TREES)
    try:
        first, last = grown(values[0]), grown(values[-1])
        ends = _exponents([first.history, last.history], values[[0, -1]])
        if not ((ends + 1).abs() <= _SCREENING_TOLERANCE).any():
            return ""
        trees = [first, *map(grown, values[1:-1]), last]
    except Exception:  # A value at which the model fails is not one that it absorbs.
        return ""
    misses = (_exponents([tree.history for tree in trees], values) + 1).abs().dropna()
    measured = _exponents([tree.values for tree in trees], values).dropna()
    unmoved = len(measured) and measured.abs().max() <= _TOLERANCE
    return str(misses.idxmin()) if unmoved and misses.min() <= _TOLERANCE else ""


def _exponents(tables: list[pd.DataFrame], values: Floats) -> pd.Series:
    """For each column, the median over the years of its log-log slope against `values`."""
    centred = np.log(values) - np.log(values).mean()
    terms = [
        weight * np.log(table.select_dtypes("number").where(lambda cells: cells > 0))
        for weight, table in zip(centred / (centred @ centred), tables, strict=True)
    ]
    return sum(terms[1:], terms[0]).median()

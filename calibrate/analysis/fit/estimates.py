"""How well a run determines each parameter: standard errors, and ranges for stepwise ones."""

import math
from collections.abc import Callable

import numpy as np
from scipy.linalg import orth

from calibrate.arrays import Floats
from calibrate.experiment.space import Free

UNDETERMINED = "the data do not determine it"

_LOOSE, _HOPELESS = 0.05, 0.5  # two standard errors, as a share of the estimate
_DEPENDENT = 1e-5  # Below this share of its effect, what is a parameter's own is rounding noise.
_FINEST, _FARTHEST = 1e-3, 1e3  # of a stepwise parameter's range


def standard_errors(jacobian: Floats, residuals: Floats, nuisance: Floats) -> Floats:
    """Of each column's parameter, allowing for any mix of the `nuisance` columns' effects.

    The weights need not be inverse variances, so this is the larger of the usual error and
    the one that is robust to unequal variances (HC2; MacKinnon and White 1985). It is infinite
    where other columns can do all that this one does, and NaN if no measurement is left over.
    """
    columns = np.column_stack([jacobian, nuisance])
    counted = columns.any(axis=1) | (residuals != 0)  # A term without weight is no measurement.
    columns, residuals = columns[counted], residuals[counted]
    leverage = np.square(_basis(columns)).sum(axis=1)
    freedom = round(len(residuals) - leverage.sum())
    pooled = residuals @ residuals / freedom if freedom else math.nan
    variances = np.where(leverage < 0.99, residuals**2 / (1 - leverage.clip(max=0.99)), pooled)
    errors = np.full(jacobian.shape[1], math.inf)
    for number, column in enumerate(columns.T[: len(errors)]):
        others = _basis(np.delete(columns, number, axis=1))
        own = column - others @ (others.T @ column)
        if own @ own > _DEPENDENT**2 * (column @ column):
            influence = np.square(own / (own @ own))
            errors[number] = np.maximum(pooled * influence.sum(), variances @ influence) ** 0.5
    return errors


def plateau_end(same: Callable[[float], bool], start: float, limit: float, span: float) -> float:
    """How far from `start` towards `limit` nothing changes: step outwards, then bisect."""
    inside, reach = start, math.copysign(_FINEST * span, limit - start)
    while True:
        outside = start + reach if abs(reach) < abs(limit - start) else limit
        if not same(outside):
            break
        if outside == limit or abs(reach) > _FARTHEST * span:
            return limit
        inside, reach = outside, 2 * reach
    while abs(outside - inside) > _FINEST * max(span, abs(inside - start)) / 4:
        middle = (inside + outside) / 2
        inside, outside = (middle, outside) if same(middle) else (inside, middle)
    return inside


def _basis(columns: Floats) -> Floats:
    sizes = np.linalg.norm(columns, axis=0)
    scaled = columns[:, sizes > 0] / sizes[sizes > 0]
    return orth(scaled, rcond=_DEPENDENT / 10) if scaled.size else scaled


def precision(free: Free, estimate: float, error: float, has_effect: bool) -> str:
    if not has_effect:
        return f"{UNDETERMINED}: it changes nothing that was measured"
    if math.isinf(error):
        return f"{UNDETERMINED}: other parameters can make up for it"
    if math.isnan(error):
        return "too few measurements to give an error"
    # A parameter that may be zero is judged by its range when it is near zero.
    size = max(abs(estimate), _LOOSE * (free.high - free.low) * (free.low <= 0 <= free.high))
    spread = 2 * error / size
    if spread > _HOPELESS:
        return f"{UNDETERMINED}: two standard errors are {2 * error:.2g}"
    return f"the data determine it only to within {spread:.0%}" if spread > _LOOSE else ""

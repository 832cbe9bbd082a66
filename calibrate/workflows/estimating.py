"""Growing trees round a fit by least squares, for the standard errors of its parameters."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from calibrate.analysis.fit.best import Fit, best_fit
from calibrate.analysis.fit.estimates import UNDETERMINED, plateau_end, precision, standard_errors
from calibrate.arrays import Floats
from calibrate.errors import InputError
from calibrate.experiment.execution.jobs import request_for
from calibrate.experiment.execution.tasks import score_of
from calibrate.experiment.run_folder.run import Run
from calibrate.loss.score import OK
from calibrate.models.sets import find_parameter
from calibrate.search.least_squares import NARROW, WIDE, slopes
from calibrate.workers import Pool, map_items

COLUMNS = [
    "rules",
    "weights",
    "parameter",
    "estimate",
    "standard_error",
    "interval_low",
    "interval_high",
    "note",
]
_STRUCTURE_STEPS = (-0.5, -0.15, 0.15, 0.5)  # of a stepwise parameter's range
_AT_BOUND = 1e-4  # likewise
_ROUNDING_SHARE, _ROUNDING_FLOOR = 1e-11, 1e-12  # of the residuals' length, and absolute


def has_estimates(run: Run) -> bool:
    return run.study.settings.search.method == "least-squares"


def parameter_estimates(run: Run, pool: Pool) -> pd.DataFrame:
    """A row for each fitted parameter of each combination and weight set, at its best fit.

    A stepwise parameter has an interval in place of a standard error: the values that give the
    same fit while the others are held. `note` is empty where the data determine a parameter well.
    """
    rows = [
        {"rules": rules, "weights": weights} | row
        for weights in run.weights()
        for rules in run.study.spaces
        if (fit := best_fit(run, rules, weights))
        for row in _Estimator(run, fit, pool).rows()
    ]
    return pd.DataFrame(rows, columns=COLUMNS)


class _Estimator:
    """Grows trees around one fit, with its weights and its seed."""

    def __init__(self, run: Run, fit: Fit, pool: Pool) -> None:
        self._run, self._fit = run, fit
        self._pool, self._space = pool, run.study.spaces[fit.key.rules]
        self._request = request_for(run, fit.key)._replace(wants_residuals=True)
        self._values = fit.evaluation.values
        centre = self._residuals(self._values)
        if centre is None:
            raise InputError(f"{run.folder}: the best fit of {fit.key.rules} no longer grows")
        self._centre = centre

    def rows(self) -> Iterator[dict[str, Any]]:
        free, status = self._space.free, self._fit.evaluation.score.status
        described: dict[int, dict[str, Any]]
        if status == OK:
            described = dict(self._smooth_rows())
            described |= {i: self._stepwise_row(i) for i, each in enumerate(free) if each.stepwise}
        else:
            note = f"no estimate: even the best tree was {status}"
            described = {axis: {"note": note} for axis in range(len(free))}
        for axis, each in enumerate(free):
            yield {"parameter": each.name, "estimate": self._values[axis]} | described[axis]

    def _residuals(self, values: list[float]) -> Floats | None:
        ((_, answer),) = map_items(self._pool, [self._request._replace(values=values)])
        return score_of(answer).residuals

    def _nearby(self, values: list[float]) -> Floats | None:
        """The residuals, which are exactly the fit's own where only rounding tells them apart.

        Effects are compared by direction, so noise would pass for one and could mimic any other.
        """
        found = self._residuals(values)
        noise = _ROUNDING_FLOOR + _ROUNDING_SHARE * np.linalg.norm(self._centre)
        if found is not None and np.linalg.norm(found - self._centre) <= noise:
            return self._centre
        return found

    def _residuals_at(self, points: Floats) -> list[Floats | None]:
        return [self._nearby(values) for values in self._space.values_at(points).tolist()]

    def _moved(self, axis: int, value: float) -> Floats | None:
        return self._nearby([*self._values[:axis], value, *self._values[axis + 1 :]])

    def _smooth_rows(self) -> Iterator[tuple[int, dict[str, Any]]]:
        free, point = self._space.free, self._space.point_of(self._values)
        axes = [axis for axis, each in enumerate(free) if not each.stepwise]
        if not axes:
            return
        # Between the jumps of its chance events, a stochastic model's slope is far from its trend.
        width = WIDE if self._run.study.model.stochastic else NARROW
        jacobian = slopes(self._residuals_at, point, self._centre, axes, width)
        for column in np.flatnonzero(~jacobian.any(axis=0)):  # It may yet act through thresholds.
            wide = slopes(self._residuals_at, point, self._centre, [axes[column]], WIDE)
            jacobian[:, column] = wide[:, 0]
        errors = standard_errors(jacobian, self._centre, self._structure_effects())
        for axis, error, effect in zip(axes, errors, jacobian.T, strict=True):
            error *= free[axis].span_at(self._values[axis])
            notes = [precision(free[axis], self._values[axis], error, bool(effect.any()))]
            if effect.any() and min(point[axis], 1 - point[axis]) < _AT_BOUND:
                notes.append("it lies at a bound")
            yield axis, {"standard_error": error, "note": "; ".join(filter(None, notes))}

    def _structure_effects(self) -> Floats:
        """What other structures do to the residuals. The smooth parameters may mimic that."""
        effects = [np.zeros_like(self._centre)]
        for axis, free in enumerate(self._space.free):
            for step in _STRUCTURE_STEPS if free.stepwise else ():
                value = self._values[axis] + step * (free.high - free.low)
                found = self._moved(axis, min(max(value, free.low), free.high))
                if found is not None:
                    effects.append(found - self._centre)
        return np.column_stack(effects)

    def _stepwise_row(self, axis: int) -> dict[str, Any]:
        def same(value: float) -> bool:
            return self._moved(axis, value) is self._centre

        free = self._space.free[axis]
        low, high = (
            plateau_end(same, self._values[axis], limit, free.high - free.low)
            for limit in find_parameter(self._run.study.model, free.parameter).limits
        )
        note = ""
        if low <= free.low and high >= free.high:
            note = f"{UNDETERMINED}: it changes nothing that was measured"
        elif math.isinf(low) or math.isinf(high):
            note = f"the data give it no {'lower' if math.isinf(low) else 'upper'} end"
        return {"interval_low": low, "interval_high": high, "note": note}

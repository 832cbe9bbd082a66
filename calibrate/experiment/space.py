"""Which parameters a combination's search frees, and the sets that its points stand for."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from calibrate.arrays import Floats
from calibrate.errors import InputError, warn
from calibrate.experiment.settings import ParameterSettings, TreeSettings
from calibrate.formats.parameter_sets import ParameterSet, as_knots
from calibrate.models.protocol import Model
from calibrate.models.registry import find_model
from calibrate.models.sets import by_name, check_value, complete_set, find_parameter, with_values


@dataclass(frozen=True)
class Free:
    """A fitted number. With an `individual`, it belongs to that tree alone."""

    parameter: str
    low: float
    high: float
    individual: str = ""
    stepwise: bool = False

    @property
    def name(self) -> str:
        return f"{self.parameter}[{self.individual}]" if self.individual else self.parameter


@dataclass(frozen=True)
class Space:
    """One rule combination: what is fitted, and the complete set that supplies the rest."""

    base: ParameterSet
    free: tuple[Free, ...]
    baskets: Mapping[str, str]
    own_bases: Mapping[str, ParameterSet] = field(default_factory=dict)  # by individual

    @property
    def names(self) -> list[str]:
        return [free.name for free in self.free]

    def values_at(self, points: Floats) -> Floats:
        """From the unit cube to parameter values."""
        low, high = self._bounds()
        return np.clip(low + points * (high - low), low, high)

    def point_of(self, values: Sequence[float] | Floats) -> Floats:
        low, high = self._bounds()
        return np.clip((np.asarray(values) - low) / (high - low), 0, 1)

    def set_for(self, values: Sequence[float], individual: str, seed: int) -> ParameterSet:
        fitted = {
            free.parameter: value
            for free, value in zip(self.free, values, strict=True)
            if free.individual in ("", individual)
        }
        base = self.own_bases.get(individual, self.base)
        return replace(base, values=base.values | fitted, seed=seed)

    def per_tree(self, parameters: Sequence[str], individuals: Sequence[str]) -> "Space":
        free = [
            replace(each, individual=individual)
            for each in self.free
            for individual in (individuals if each.parameter in parameters else [""])
        ]
        return replace(self, free=tuple(free))

    def _bounds(self) -> tuple[Floats, Floats]:
        return np.array([free.low for free in self.free]), np.array(
            [free.high for free in self.free]
        )


def with_settings(start: ParameterSet, settings: ParameterSettings) -> ParameterSet:
    """Apply an experiment's fixed values, curves and options."""
    curves = {name: as_knots(knots, f"curves.{name}") for name, knots in settings.curves.items()}
    start = with_values(start, _fixed(find_model(start.model), settings))
    return replace(start, curves=start.curves | curves, options=start.options | settings.options)


def build_spaces(
    model: Model, start: ParameterSet, combinations: Sequence[str], settings: ParameterSettings
) -> dict[str, Space]:
    fixed, bounds = by_name(model, settings.fixed), _bounds(model, settings)
    listed = [find_parameter(model, name).name for name in settings.free or ()]
    for name in sorted(fixed.keys() & {*bounds, *listed}):
        raise InputError(f"{name} is both fixed and given as free or bounded; choose one")
    fixed = _fixed(model, settings)
    start = with_settings(start, settings)

    spaces = {}
    for rules in combinations:
        names = listed if settings.free is not None else [*model.fitted(rules), *bounds]
        free = []
        for name in dict.fromkeys(names):
            parameter = find_parameter(model, name)
            if name in fixed or parameter.curve in settings.curves or not model.uses(rules, name):
                continue
            span = bounds.get(name, parameter.bounds)
            if parameter.whole or span is None:
                cause = "is a whole number" if parameter.whole else "has no bounds"
                raise InputError(
                    f"{name} {cause}, so it cannot be fitted; fix it or give it bounds"
                )
            free.append(Free(name, float(span[0]), float(span[1]), stepwise=parameter.stepwise))
        base = with_values(start, {each.parameter: start.values[each.parameter] for each in free})
        base = complete_set(replace(base, rules=rules))
        own = {
            name: _own_base(model, base, free, name, tree) for name, tree in settings.trees.items()
        }
        spaces[rules] = Space(base, tuple(free), dict(model.baskets(rules)), own)

    in_use = {free.parameter for space in spaces.values() for free in space.free}
    for name in dict.fromkeys([*listed, *bounds]):
        if name not in in_use and name not in fixed:
            warn(f"{name} is not fitted in any of the chosen combinations")
    return spaces


def _own_base(
    model: Model, base: ParameterSet, free: Sequence[Free], name: str, tree: TreeSettings
) -> ParameterSet:
    try:
        for both in sorted(by_name(model, tree.fixed).keys() & {each.parameter for each in free}):
            raise InputError(f"{both} is fitted; to fix it by tree, also fix it under [parameters]")
        own = with_values(base, tree.fixed)
        return complete_set(replace(own, options=own.options | tree.options))
    except InputError as error:
        raise InputError(f"trees.{name}: {error}") from None


def _fixed(model: Model, settings: ParameterSettings) -> dict[str, float]:
    equal = {name: low for name, (low, high) in _bounds(model, settings).items() if low == high}
    return by_name(model, settings.fixed) | equal


def _bounds(model: Model, settings: ParameterSettings) -> dict[str, tuple[float, float]]:
    bounds = {}
    for key, (low, high) in settings.bounds.items():
        parameter = find_parameter(model, key)
        if low > high:
            raise InputError(f"the bounds of {key} are reversed; write [{high:g}, {low:g}]")
        bounds[parameter.name] = (check_value(parameter, low), check_value(parameter, high))
    return bounds

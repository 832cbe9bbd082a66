"""What a growth model must provide to be simulated, calibrated and ranked."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from pathlib import Path
from types import MappingProxyType
from typing import Literal

from calibrate.errors import InputError, unknown_name
from calibrate.formats.parameter_sets import Knots, ParameterSet
from calibrate.tree.table import Tree

YEAR_LIMIT = 500
DENSITY_PARAMETER = "density_per_ha"
THINNING_YEARS = 0.01  # A curve has one density at each age, so a thinning takes this long.


@dataclass(frozen=True)
class Parameter:
    """One number of a model.

    Attributes
    ----------
    name, default
        Its name, in whole words, and its value in the model's default set.
    bounds
        The range searched when it is fitted; None for a setting, which is fitted only if an
        experiment gives it bounds.
    limits
        The range outside which a value is refused.
    unit, description
        For people.
    symbol
        The paper's name for it, accepted wherever `name` is.
    whole
        It counts something, so it takes only whole numbers.
    stepwise
        It acts through rounding, so the loss has no slope along it.
    curve
        The curve that it shapes; setting it discards knots imported for that curve.
    """

    name: str
    default: float
    bounds: tuple[float, float] | None = None
    _: KW_ONLY
    limits: tuple[float, float] = (-math.inf, math.inf)
    unit: str = ""
    description: str = ""
    symbol: str = ""
    whole: bool = False
    stepwise: bool = False
    curve: str = ""


@dataclass(frozen=True)
class Observable:
    """A quantity of a model's own, which a table of measurements may hold as a column.

    It adds a term of its own name to the loss: the sum of squared errors, each divided by the
    mean square of the measured values, times `weight`.
    """

    name: str
    _: KW_ONLY
    unit: str = ""
    description: str = ""
    weight: float = 1.0


@dataclass(frozen=True, kw_only=True)
class Stage:
    """A growing tree at the end of one year. Its callables hold until the next is asked for.

    Attributes
    ----------
    age
        Years since germination or planting.
    history
        That year's row of `history.csv`. A value under the name of a measurement, such as
        `height_m`, is only for the record.
    tree
        Builds the tree in 3D, or is None for a model without geometry.
    observe
        Gives a measurement or one of the model's observables by name, where the model has it
        without building the tree, and None where the tree should be measured instead. A value at a
        position is asked for as `name[position]`.
    acted
        For each rule in use, how often it has changed the outcome so far.
    """

    age: int
    history: Mapping[str, float] = field(default_factory=dict)
    tree: Callable[[], Tree] | None = None
    observe: Callable[[str], float | None] = lambda name: None
    acted: Mapping[str, int] = field(default_factory=dict)


class GrowthEnded(Exception):
    """The tree died or outgrew a limit. This is an outcome, scored from its last stage."""

    def __init__(self, status: Literal["dead", "oversize"], reason: str) -> None:
        super().__init__(reason)
        self.status = status


class Model(ABC):
    """A growth model. A subclass needs only `name`, `parameters` and `grow`.

    A model that reads or writes files under fixed names sets `own_folder`. Each of its trees is
    then grown with a new, empty folder as the working directory.

    Attributes
    ----------
    species
        What its defaults are for. A table that names another species is warned of.
    site_parameter
        The parameter that stands for the quality of a site, for `[stands]`.
    site_tolerance
        The share by which a tree may miss its stand's height when that is solved. A chaotic model's
        height jumps about, and cannot be brought closer than its jumps.
    stand_bounds
        Bounds of the site parameter, if it has none, and of the settings that are fitted only to
        stands.
    lifetime_bounds
        Bounds of the settings whose effects add up over decades. They are fitted too where stands
        have a self-thinning past, unless the experiment lists what is free.
    structure_bounds
        Likewise for the weights `structure`: constants that a rule might otherwise make up for.
    chance_parameter
        One that makes trees differ from seed to seed, unless it is 0. The weights `structure` then
        compare the mean of several trees.
    levers
        For each measurement, the settings that move it most. They are suggested to the user when a
        fit misses that measurement.
    immovable
        Measurements that the model takes as given, and does not predict. They are left out of a
        fit, unless one of their `levers` is fitted.
    """

    name: str
    parameters: Sequence[Parameter] = ()
    observables: Sequence[Observable] = ()
    stochastic: bool = False
    own_folder: bool = False
    default_years: int = 20
    species: str = ""
    site_parameter: str = ""
    site_tolerance: float = 1e-5
    stand_bounds: Mapping[str, tuple[float, float]] = MappingProxyType({})
    lifetime_bounds: Mapping[str, tuple[float, float]] = MappingProxyType({})
    structure_bounds: Mapping[str, tuple[float, float]] = MappingProxyType({})
    chance_parameter: str = ""
    levers: Mapping[str, Sequence[str]] = MappingProxyType({})
    immovable: Sequence[str] = ()

    @abstractmethod
    def grow(self, parameters: ParameterSet, years: int) -> Iterator[Stage]:
        """Yield the tree at ages 1 to `years`, or raise `GrowthEnded` on the way.

        `parameters` is complete and checked. The same set, whose `seed` is the only source of
        randomness, must give the same tree, and a stage must not depend on `years`.
        Yielding age 0 first lets a tree that dies at once be scored from its seedling.
        """

    def combinations(self) -> Sequence[str]:
        """The rule combinations that `rules = "all"` stands for."""
        return (self.name,)

    def canonical_rules(self, rules: str) -> str:
        """Spell a combination the one way it is stored, or raise `InputError`."""
        if rules not in self.combinations():
            raise InputError(unknown_name("rules", rules, self.combinations()))
        return rules

    def baskets(self, rules: str) -> Mapping[str, str]:
        """What a combination takes from each basket, "" for nothing; the main basket first."""
        return {"rules": rules}

    def fitted(self, rules: str) -> Sequence[str]:
        """The parameters that a search frees for a combination, unless told otherwise."""
        return [parameter.name for parameter in self.parameters if parameter.bounds]

    def uses(self, rules: str, name: str) -> bool:
        """Whether a parameter can affect a combination's tree."""
        return True

    def simpler(self, rules: str) -> Mapping[str, Mapping[str, float]]:
        """Each combination with one rule fewer, and the values at which that rule does least.

        A fit of the simpler one, with those values, is then tried as a fit of this one.
        """
        return {}

    def in_stand(self, parameters: ParameterSet, density: Knots) -> ParameterSet | None:
        """The set for a stand with these trees per hectare by age; None if density has no effect.

        Unless this is overridden, a parameter named `density_per_ha` gets the latest density.
        """
        if DENSITY_PARAMETER not in parameters.values:
            return None
        return replace(parameters, values=parameters.values | {DENSITY_PARAMETER: density[-1][1]})

    def built_in_sets(self) -> Mapping[str, ParameterSet]:
        """Named sets, the default first. What a set leaves out takes the parameter's default."""
        return {self.name: ParameterSet(model=self.name, source="the model's defaults")}

    def complete(self, parameters: ParameterSet) -> ParameterSet:
        """Check curves, options and relations between values, and add the missing defaults.

        Raises `InputError`. Names and limits of `values` have been checked already.
        """
        for kind, given in (("curve", parameters.curves), ("option", parameters.options)):
            if given:
                raise InputError(unknown_name(kind, next(iter(given)), ()))
        return parameters

    def shaped_curves(self, parameters: ParameterSet) -> Mapping[str, Sequence[Sequence[float]]]:
        """The knots of the curves that the fitted parameters shape, by title, for the report."""
        return {}

    def read_folder(self, folder: Path, rules: str | None) -> tuple[ParameterSet, list[str]] | None:
        """Read another program's parameter folder; None if it is not this model's.

        Returns the set, and lines that say what was taken, ignored and defaulted.
        """
        return None

    def write_folder(self, parameters: ParameterSet, folder: Path) -> list[str]:
        """Write a folder for another program; return notes, and last the command that runs it."""
        raise InputError(f"model '{self.name}' has no folder format; keep the TOML file")

"""A plain Python function as a model."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

from calibrate.errors import InputError
from calibrate.formats.parameter_sets import ParameterSet
from calibrate.models.own_folder import call_in_own_folder
from calibrate.models.protocol import Model, Observable, Parameter, Stage
from calibrate.models.registry import register_model
from calibrate.tree.table import Tree


def register_function(
    name: str,
    grow: Callable[..., Any],
    parameters: Sequence[Parameter],
    *,
    observables: Sequence[Observable] = (),
    stochastic: bool = False,
    own_folder: bool = False,
    site_parameter: str = "",
) -> Model:
    """Make a function a model that every command knows by `name`.

    Parameters
    ----------
    name
        What experiments and commands call the model.
    grow
        `grow(values, years)` gets the parameters by name. It returns the `Tree` at that age, or a
        table (a DataFrame, or a dict of columns) with `age` and measurements such as `height_m` for
        the years up to it.
    parameters
        The model's numbers; those with bounds are fitted.
    observables
        Quantities of the model's own that a table of measurements may hold.
    stochastic
        `grow` also takes `seed=`, its only source of randomness.
    own_folder
        Call `grow` each time in a new, empty working folder, as a program with fixed file names
        needs.
    site_parameter
        The parameter for the quality of a site, which `[stands]` reads from each stand's height. A
        parameter named `density_per_ha` is given the stand's density.

    Returns
    -------
    Model
        The registered model.

    Examples
    --------
    >>> import calibrate
    >>> def grow(values, years):
    ...     return {"age": [years], "height_m": [values["rate"] * years]}
    >>> model = calibrate.register_function("line", grow, [calibrate.Parameter("rate", 0.5)])
    >>> calibrate.simulate(model="line", years=10).history["height_m"].tolist()
    [5.0]
    """
    model = _FunctionModel(partial(call_in_own_folder, grow) if own_folder else grow)
    model.name, model.stochastic = name, stochastic
    model.parameters, model.observables = tuple(parameters), tuple(observables)
    model.site_parameter = site_parameter
    register_model(model)
    return model


class _FunctionModel(Model):
    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def grow(self, parameters: ParameterSet, years: int) -> Iterator[Stage]:
        seed = {"seed": parameters.seed} if self.stochastic else {}

        def call(age: int) -> Any:
            return self._function(dict(parameters.values), age, **seed)

        result = call(years)
        if isinstance(result, Tree):
            # A younger tree is grown only if a target of that age asks for it.
            yield from (Stage(age=age, tree=partial(call, age)) for age in range(1, years))
            yield Stage(age=years, tree=lambda: result)
            return
        if not hasattr(result, "keys") or "age" not in result:
            raise InputError(
                f"model '{self.name}' returned {type(result).__name__}, "
                "but must return a Tree or a table with an age column"
            )
        columns = {name: list(result[name]) for name in result}
        rows = [
            dict(zip(columns, cells, strict=True)) for cells in zip(*columns.values(), strict=True)
        ]
        # With steps shorter than a year, the row nearest each whole age is the last to be kept.
        rows.sort(key=lambda row: -abs(row["age"] - round(row["age"])))
        for age, row in sorted({round(row.pop("age")): row for row in rows}.items()):
            if age <= years:
                yield Stage(age=age, history=row, observe=row.get)

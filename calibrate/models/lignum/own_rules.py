"""Elongation rules that users write themselves."""

import re
from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np

from calibrate.arrays import Floats
from calibrate.errors import InputError
from calibrate.models.lignum.rules.baskets import RULES
from calibrate.models.lignum.rules.rule import NewShoots, Rule
from calibrate.models.protocol import Parameter
from calibrate.models.registry import REGISTRATIONS, find_model


def register_elongation(
    name: str,
    length_factor: Callable[[NewShoots, Mapping[str, float]], Floats],
    parameters: Sequence[Parameter] = (),
) -> None:
    """Add an elongation rule to LIGNUM. It combines with space, budview and boost.

    Parameters
    ----------
    name
        What experiments and commands call the rule.
    length_factor
        `length_factor(shoots, values)` gives each new shoot's relative length. `values` holds all
        parameters by name.
    parameters
        The rule's own numbers; those with bounds are fitted.

    Returns
    -------
    None

    Examples
    --------
    >>> import calibrate
    >>> calibrate.register_elongation("by-order", lambda shoots, values: 0.7**shoots.order)
    >>> calibrate.simulate(rules="by-order+budview", years=3).status
    'ok'
    """
    key = f"rule {name}"
    if not re.fullmatch(r"[a-z][a-z0-9_-]*", name):
        raise InputError(f"rule '{name}': a name is lower-case letters, digits, - and _")
    if name in RULES and key not in REGISTRATIONS:
        raise InputError(f"rule '{name}' is built in; choose another name")
    replaced = RULES[name].parameters if name in RULES else ()
    for other in find_model("lignum").parameters:
        for parameter in parameters:
            if parameter.name in (other.name, other.symbol) and other not in (parameter, *replaced):
                raise InputError(
                    f"rule '{name}': LIGNUM has a parameter '{parameter.name}' already"
                )
    RULES[name] = Rule(
        name=name,
        basket="elongation",
        parameters=tuple(parameters),
        length_factor=partial(_relative_to_longest, length_factor),
        needs_geometry=True,
    )
    REGISTRATIONS[key] = partial(register_elongation, name, length_factor, parameters)


def _relative_to_longest(
    length_factor: Callable[[NewShoots, Mapping[str, float]], Floats],
    shoots: NewShoots,
    values: Mapping[str, float],
) -> Floats:
    """Lambda is bisected in fixed steps, which close the balance only for factors near 1."""
    factor = np.maximum(np.broadcast_to(length_factor(shoots, values), len(shoots)), 0.0)
    return factor / (factor.max() or 1.0)

"""Elongation as first published: a fixed step down per order (Perttunen et al. 1996, Eq. 10)."""

from collections.abc import Mapping

import numpy as np

from calibrate.arrays import Floats
from calibrate.models.lignum.rules.lignum import LIGHT_PARAMETERS
from calibrate.models.lignum.rules.rule import NewShoots, Rule, response
from calibrate.models.protocol import Parameter

_SHORTENING = Parameter(
    "order_shortening",
    0.1,
    (0, 0.4),
    limits=(0, 1),
    symbol="q",
    unit="-",
    description="share of the leader's length lost with each order",
)


def _by_light_and_step(shoots: NewShoots, values: Mapping[str, float]) -> Floats:
    by_order = np.maximum(1 - (shoots.order - 1) * values[_SHORTENING.name], 0.0)
    return response(shoots, "light_response", shoots.light) * by_order


RULE = Rule(
    name="shortening",
    basket="elongation",
    parameters=(*LIGHT_PARAMETERS, _SHORTENING),
    length_factor=_by_light_and_step,
)

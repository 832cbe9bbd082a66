"""VIGOR elongation: light and the vigor index (Sievänen et al. 2018, Eq. 5).

No fit of it survives, so the defaults are assumed, near those of Nikinmaa et al. (2003).
"""

from collections.abc import Mapping

import numpy as np

from calibrate.arrays import Floats
from calibrate.models.lignum.parameters import POSITIVE
from calibrate.models.lignum.rules.lignum import LIGHT_PARAMETERS
from calibrate.models.lignum.rules.rule import NewShoots, Rule, response
from calibrate.models.protocol import Parameter

# fmt: off
_VIGOR_PARAMETERS = (
    Parameter("low_vigor_factor", 0.15, (0, 0.6), limits=POSITIVE, symbol="p6", unit="-",
              curve="vigor_response", description="length factor at vigor 0"),
    Parameter("middle_vigor_factor", 0.575, (0.2, 1), limits=POSITIVE, symbol="p7", unit="-",
              curve="vigor_response", description="length factor at vigor 0.5"),
    Parameter("high_vigor_factor", 1.0, (0.6, 1.2), limits=POSITIVE, symbol="p8", unit="-",
              curve="vigor_response", description="length factor at vigor 1"),
)
LATERAL_PARAMETERS = (
    Parameter("shaded_lateral_factor", 0.8, (0.3, 1), limits=POSITIVE, symbol="p9", unit="-",
              curve="lateral_response", description="lateral over apical length in the dark"),
    Parameter("half_lit_lateral_factor", 0.8, (0.3, 1), limits=POSITIVE, symbol="p10", unit="-",
              curve="lateral_response", description="lateral over apical length in half light"),
    Parameter("lit_lateral_factor", 0.8, (0.3, 1), limits=POSITIVE, symbol="p11", unit="-",
              curve="lateral_response", description="lateral over apical length in full light"),
)
# fmt: on


def by_light(shoots: NewShoots, values: Mapping[str, float]) -> Floats:
    light = shoots.light
    lateral = np.where(shoots.is_lateral, response(shoots, "lateral_response", light), 1.0)
    return response(shoots, "light_response", light) * lateral


def _by_light_and_vigor(shoots: NewShoots, values: Mapping[str, float]) -> Floats:
    return by_light(shoots, values) * response(shoots, "vigor_response", shoots.vigor)


RULE = Rule(
    name="vigor",
    basket="elongation",
    parameters=LIGHT_PARAMETERS + _VIGOR_PARAMETERS + LATERAL_PARAMETERS,
    length_factor=_by_light_and_vigor,
)

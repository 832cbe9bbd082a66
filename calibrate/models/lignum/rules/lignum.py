"""LIGNUM elongation: light and branching order (Sievänen et al. 2018, Eq. 4)."""

from collections.abc import Mapping

from calibrate.arrays import Floats
from calibrate.models.lignum.parameters import POSITIVE
from calibrate.models.lignum.rules.rule import NewShoots, Rule, response
from calibrate.models.protocol import Parameter

# fmt: off
LIGHT_PARAMETERS = (
    Parameter("light_threshold", 0.353026, (0.01, 0.5), limits=(0, 0.999), symbol="p1", unit="-",
              curve="light_response", description="relative light below which no shoot grows"),
    Parameter("full_light_factor", 0.558588, (0.3, 1.5), limits=POSITIVE, symbol="p2", unit="-",
              curve="light_response", description="length factor in full light"),
)
_ORDER_PARAMETERS = (
    Parameter("second_order_factor", 0.802198, (0.5, 1), limits=POSITIVE, symbol="p3", unit="-",
              curve="order_response", description="length factor of branches"),
    Parameter("third_order_factor", 0.615712, (0.3, 0.9), limits=POSITIVE, symbol="p4", unit="-",
              curve="order_response", description="length factor of order 3"),
    Parameter("fourth_order_factor", 0.603114, (0.1, 0.8), limits=POSITIVE, symbol="p5", unit="-",
              curve="order_response", description="length factor of order 4"),
)
# fmt: on


def _by_light_and_order(shoots: NewShoots, values: Mapping[str, float]) -> Floats:
    by_order = response(shoots, "order_response", shoots.order.astype(float))
    return response(shoots, "light_response", shoots.light) * by_order


RULE = Rule(
    name="lignum",
    basket="elongation",
    parameters=LIGHT_PARAMETERS + _ORDER_PARAMETERS,
    length_factor=_by_light_and_order,
)

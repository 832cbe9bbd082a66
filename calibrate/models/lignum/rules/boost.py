"""BOOST: longer side shoots low in the crown (Sievänen et al. 2018, Eq. 8)."""

from collections.abc import Mapping

import numpy as np

from calibrate.arrays import Floats
from calibrate.models.lignum.parameters import POSITIVE
from calibrate.models.lignum.rules.rule import NewShoots, Rule, response
from calibrate.models.protocol import Parameter

_MOST_ON_BRANCHES = 1.5

# fmt: off
_PARAMETERS = (
    Parameter("boost_at_base", 2.43, (1, 10), limits=POSITIVE, symbol="p12", unit="-",
              curve="boost", description="length factor at the crown base"),
    Parameter("boost_at_middle", 1.66571, (1, 6), limits=POSITIVE, symbol="p13", unit="-",
              curve="boost", description="length factor at the middle knot"),
    Parameter("boost_at_top", 1.67, (0.8, 2), limits=POSITIVE, symbol="p14", unit="-",
              curve="boost", description="length factor at the top"),
    Parameter("boost_middle_position", 0.5, limits=(0.001, 0.999), unit="-",
              curve="boost", description="relative height of the middle knot in the crown"),
)
# fmt: on


def _by_crown_position(shoots: NewShoots, values: Mapping[str, float]) -> Floats:
    pine, order = shoots._pine, shoots.order
    if pine.crown_base_m >= pine.size.height_m:
        return np.ones(len(shoots))
    boost = response(shoots, "boost", shoots.crown_position)
    np.minimum(boost, _MOST_ON_BRANCHES, out=boost, where=order == 2)
    boost[order == 1] = 1.0
    return boost


RULE = Rule(
    name="boost",
    basket="boost",
    parameters=_PARAMETERS,
    length_factor=_by_crown_position,
    needs_geometry=True,
    weakest={"boost_at_base": 1.0, "boost_at_middle": 1.0, "boost_at_top": 1.0},
)

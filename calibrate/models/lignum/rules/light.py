"""Elongation by light alone, against which Nikinmaa et al. (2003) set the vigor index."""

from calibrate.models.lignum.rules.lignum import LIGHT_PARAMETERS
from calibrate.models.lignum.rules.rule import Rule
from calibrate.models.lignum.rules.vigor import LATERAL_PARAMETERS, by_light

RULE = Rule(
    name="light",
    basket="elongation",
    parameters=LIGHT_PARAMETERS + LATERAL_PARAMETERS,
    length_factor=by_light,
)

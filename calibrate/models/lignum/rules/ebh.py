"""Extended Borchert-Honda elongation (Sievänen et al. 2018, Eqs 6 and 7)."""

from collections.abc import Mapping

import numpy as np

from calibrate.arrays import Floats
from calibrate.kernels.compiling import kernel
from calibrate.models.lignum.rules.rule import NewShoots, Rule
from calibrate.models.lignum.segments import Segments
from calibrate.models.protocol import Parameter

# fmt: off
_PARAMETERS = (
    Parameter("stem_apical_share", 0.614028, (0.45, 0.75), limits=(0, 1), symbol="mu1", unit="-",
              curve="apical_share", description="bias towards the main axis at the stem's whorls"),
    Parameter("branch_apical_share", 0.615035, (0.45, 0.75), limits=(0, 1), symbol="mu2", unit="-",
              curve="apical_share", description="that bias on branches"),
    Parameter("twig_apical_share", 0.5174, (0.45, 0.75), limits=(0, 1), symbol="mu3", unit="-",
              curve="apical_share", description="that bias in higher orders"),
)
# fmt: on


@kernel
def strengths(segments: Segments, apical_share_by_order: Floats) -> Floats:
    """Sum the light towards the base, then share a unit of strength out in proportion to it."""
    count = len(segments)
    light, claim, claims = np.zeros(count), np.zeros(count), np.zeros(count)
    is_last = np.ones(count, np.bool_)
    for i in range(count - 1, 0, -1):
        segment = segments[i]
        apical_share = min(apical_share_by_order[segment.order - segment.is_lateral], 1.0)
        light[i] += segment.light
        claim[i] = light[i] * (1 - apical_share if segment.is_lateral else apical_share)
        light[segment.parent] += light[i]
        claims[segment.parent] += claim[i]
        is_last[segment.parent] &= segment.is_lateral
    strength, strongest = np.ones(count), 0.0
    for i in range(1, count):
        mother = segments[i].parent
        strength[i] = strength[mother] * (claim[i] / claims[mother]) if claims[mother] > 0 else 0.0
        if is_last[i]:
            strongest = max(strongest, strength[i])
    return strength / strongest if strongest > 0 else strength


def _by_strength(shoots: NewShoots, values: Mapping[str, float]) -> Floats:
    pine = shoots._pine
    return strengths(pine.segments, pine.by_order("apical_share"))[pine.first_new :]


RULE = Rule(name="ebh", basket="elongation", parameters=_PARAMETERS, length_factor=_by_strength)

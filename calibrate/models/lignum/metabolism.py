"""Respiration and ageing (Perttunen et al. 1996, Eqs 8, 17 and 22)."""

from calibrate.arrays import Floats
from calibrate.kernels.compiling import inlined, kernel
from calibrate.models.lignum.segments import Segment, Segments

# A branch's wood is as dense as that of a stem segment so much older.
BRANCH_WOOD_YEARS = 10


@inlined
def new_wood_density(segment: Segment, density_by_age: Floats) -> float:
    return density_by_age[segment.age + (BRANCH_WOOD_YEARS if segment.order > 1 else 0)]


@kernel
def sapwood_kgC(segments: Segments, density_by_age: Floats) -> float:
    total = 0.0
    for i in range(len(segments)):
        segment = segments[i]
        wood = new_wood_density(segment, density_by_age) * (
            segment.sapwood_m2 + segment.heartwood_m2
        )
        total += segment.length_m * (wood - density_by_age[segment.age] * segment.heartwood_m2)
    return total


@kernel
def age_segments(
    segments: Segments, needles_left_by_age: Floats, heartwood_age: float, sapwood_turnover: float
) -> None:
    for i in range(len(segments)):
        segment = segments[i]
        segment.age += 1
        if segment.age > heartwood_age:
            dying_m2 = sapwood_turnover * segment.sapwood_m2
            segment.sapwood_m2 -= dying_m2
            segment.heartwood_m2 += dying_m2
        segment.needles_kgC = needles_left_by_age[segment.age] * segment.first_needles_kgC

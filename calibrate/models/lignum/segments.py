"""The table of segments that the kernels work on: named columns, parents before children."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from calibrate.arrays import Floats
from calibrate.kernels.compiling import inlined, record_type

TOP_ORDER = 7
DRY_MASS_PER_CARBON = 2.0

COLUMNS = record_type(
    [
        ("parent", np.int32),
        ("order", np.int32),
        ("age", np.int32),
        ("is_lateral", np.bool_),  # the first segment of an axis
        ("has_terminal_bud", np.bool_),
        ("lateral_buds", np.int16),
        ("length_m", np.float64),
        ("start_m", np.float64, 3),
        ("heading", np.float64, 3),
        ("left", np.float64, 3),  # with the heading, the frame that daughters start from
        ("roll", np.float64, 2),  # cosine and sine
        ("sapwood_m2", np.float64),
        ("heartwood_m2", np.float64),
        ("first_sapwood_m2", np.float64),
        ("needles_kgC", np.float64),
        ("first_needles_kgC", np.float64),
        ("specific_area_m2_per_kgC", np.float64),
        ("sleeve_m", np.float64),  # thickness of the needle layer round the wood
        ("light", np.float64),  # incoming, relative to that in the open
    ],
    align=True,
)

Segments = NDArray[Any]
Segment = Any
Vector = tuple[float, float, float]


@inlined
def radius_m(segment: Segment) -> float:
    return np.sqrt((segment.sapwood_m2 + segment.heartwood_m2) * (1 / np.pi))


@inlined
def needle_area_m2(segment: Segment) -> float:
    return segment.needles_kgC * segment.specific_area_m2_per_kgC


@inlined
def vector(column: Floats) -> Vector:
    return column[0], column[1], column[2]


@inlined
def point_at(segment: Segment, along_m: float) -> Vector:
    return (
        segment.start_m[0] + along_m * segment.heading[0],
        segment.start_m[1] + along_m * segment.heading[1],
        segment.start_m[2] + along_m * segment.heading[2],
    )


@inlined
def tip(segment: Segment) -> Vector:
    return point_at(segment, segment.length_m)


@inlined
def lowest(a: Vector, b: Vector) -> Vector:
    return min(a[0], b[0]), min(a[1], b[1]), min(a[2], b[2])


@inlined
def highest(a: Vector, b: Vector) -> Vector:
    return max(a[0], b[0]), max(a[1], b[1]), max(a[2], b[2])


@inlined
def foliage_box(segments: Segments) -> tuple[Vector, Vector]:
    """Opposite corners of the box round the segments with needles; a point if there are none."""
    low, high = (np.inf, np.inf, np.inf), (-np.inf, -np.inf, -np.inf)
    for i in range(len(segments)):
        if segments[i].needles_kgC > 0:
            start, end = vector(segments[i].start_m), tip(segments[i])
            low, high = lowest(low, lowest(start, end)), highest(high, highest(start, end))
    if low[0] > high[0]:
        return (0.0, 0.0, 0.0), (0.0, 0.0, 0.0)
    return low, high

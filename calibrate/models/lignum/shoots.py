"""The needle-bearing segments as single-precision rows, ready for the lanes."""

import numpy as np

from calibrate.arrays import Floats, Integers
from calibrate.kernels import lanes
from calibrate.kernels.compiling import inlined, kernel
from calibrate.kernels.lanes import Lanes
from calibrate.models.lignum.segments import Segments, needle_area_m2, point_at, radius_m

# Rows of the table: the midpoint, the heading, and then sizes in m and m2.
X, Y, Z, HEADING_X, HEADING_Y, HEADING_Z, LENGTH, RADIUS, AREA = range(9)

# Steps of the table that gives a shoot's extinction by the sine of its angle to a beam.
EXTINCTION_STEPS = 2048


@kernel
def foliated_shoots(segments: Segments) -> tuple[Integers, Floats]:
    """Return the segments' numbers and their table, in which the last repeats to fill its lanes."""
    numbers = np.empty(len(segments), np.int64)
    count = 0
    for i in range(len(segments)):
        numbers[count] = i
        count += needle_area_m2(segments[i]) > 0
    shoots = np.empty((9, lanes.padded(count)), np.float32)
    for column in range(shoots.shape[1]):
        segment = segments[numbers[min(column, count - 1)]]
        middle = point_at(segment, 0.5 * segment.length_m)
        for k in range(3):
            shoots[X + k, column] = middle[k]
            shoots[HEADING_X + k, column] = segment.heading[k]
        shoots[LENGTH, column] = segment.length_m
        shoots[RADIUS, column] = radius_m(segment) + segment.sleeve_m
        shoots[AREA, column] = needle_area_m2(segment)
    return numbers[:count], shoots


@inlined
def load_vector(table: Floats, row: int, first: int) -> tuple[Lanes, Lanes, Lanes]:
    return (
        lanes.load(table, row, first),
        lanes.load(table, row + 1, first),
        lanes.load(table, row + 2, first),
    )


@inlined
def silhouette_m2(
    length_m: Lanes, radius_m: Lanes, area_m2: Lanes, sine: Lanes, cosine: Lanes, extinction: Lanes
) -> Lanes:
    """The needles' shadow on a plane square to the beam (Oker-Blom and Smolander 1988)."""
    cylinder_m2 = lanes.maximum(radius_m * (2 * length_m * cosine + np.pi * radius_m * sine), 1e-12)
    return cylinder_m2 * (1 - lanes.decay(extinction * area_m2 / cylinder_m2))

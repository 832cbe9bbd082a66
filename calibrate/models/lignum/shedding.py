"""The end of the year: dead branches fall, and the tree is measured."""

from typing import NamedTuple

import numpy as np

from calibrate.kernels.compiling import kernel
from calibrate.models.lignum.segments import (
    Segments,
    Vector,
    highest,
    lowest,
    needle_area_m2,
    radius_m,
    tip,
)
from calibrate.tree.measurements import BREAST_HEIGHT_M


class Size(NamedTuple):
    height_m: float  # of the stem's tip, even if a branch reaches higher
    dbh_m: float
    base_diameter_m: float
    needles_kgC: float
    needle_area_m2: float
    segments: int  # without those of no length
    low_corner_m: Vector
    high_corner_m: Vector


@kernel
def shed(segments: Segments, crown_base_m: float) -> tuple[int, float]:
    """Drop each branch that has neither needles nor buds, and close up the table.

    Returns the rows left and the crown base, which stays as it was if no branch has needles.
    """
    foliated, budding = np.zeros(len(segments), np.bool_), np.zeros(len(segments), np.bool_)
    lowest_whorl_m = np.inf
    for i in range(len(segments) - 1, 0, -1):
        segment = segments[i]
        foliated[i] |= segment.needles_kgC > 0
        budding[i] |= segment.has_terminal_bud
        foliated[segment.parent] |= foliated[i]
        budding[segment.parent] |= budding[i]
        if segment.order == 2 and segment.is_lateral and foliated[i]:
            lowest_whorl_m = min(lowest_whorl_m, segment.start_m[2])

    new_row = np.zeros(len(segments), np.int32)
    count = 1
    for i in range(1, len(segments)):
        parent = new_row[segments[i].parent]
        if parent < 0 or (segments[i].is_lateral and not (foliated[i] | budding[i])):
            new_row[i] = -1
            continue
        if count < i:
            segments[count] = segments[i]
        segments[count].parent, new_row[i] = parent, count
        count += 1
    return count, lowest_whorl_m if lowest_whorl_m < np.inf else crown_base_m


@kernel
def size_of(segments: Segments) -> tuple[float, float, float, float, float, int, Vector, Vector]:
    """The fields of `Size`."""
    height_m, dbh_m, needles_kgC, area_m2, count = 0.0, 0.0, 0.0, 0.0, 0
    low = high = (0.0, 0.0, 0.0)
    for i in range(len(segments)):
        segment = segments[i]
        end = tip(segment)
        low, high = lowest(low, end), highest(high, end)
        needles_kgC += segment.needles_kgC
        area_m2 += needle_area_m2(segment)
        count += segment.length_m > 0
        if segment.order == 1:
            if height_m < BREAST_HEIGHT_M <= end[2]:
                dbh_m = 2 * radius_m(segment)
            height_m = end[2]
    return height_m, dbh_m, 2 * radius_m(segments[0]), needles_kgC, area_m2, count, low, high

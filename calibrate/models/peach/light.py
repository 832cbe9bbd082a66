"""Light on each leaf, from five directions. It stands in for the paper's Monte Carlo model."""

import math

import numpy as np

from calibrate.arrays import Floats, Integers
from calibrate.kernels.compiling import kernel

CELL_M = 0.15
EXTINCTION = 0.5


def _frame(elevation: float, azimuth: float) -> list[tuple[float, float, float]]:
    """Two unit vectors across a beam, and the one along it."""
    up, out = math.sin(math.radians(elevation)), math.cos(math.radians(elevation))
    x, y = math.cos(math.radians(azimuth)), math.sin(math.radians(azimuth))
    return [(-y, x, 0.0), (-up * x, -up * y, out), (-out * x, -out * y, -up)]


FRAMES = np.array([_frame(90, 0), *(_frame(45, azimuth) for azimuth in (0, 90, 180, 270))])


def transmission(centre_m: Floats, area_m2: Floats) -> Floats:
    """The mean share of the light above the crown that reaches each leaf."""
    light = np.zeros(len(area_m2))
    if len(area_m2):
        for frame in FRAMES:
            cell, depth_m = _project(centre_m, frame)
            _shade(np.argsort(depth_m), cell, area_m2, light)
    return light / len(FRAMES)


@kernel
def _project(centre_m: Floats, frame: Floats) -> tuple[Integers, Floats]:
    """Number the cells of a grid across the beam, and find how far along it each leaf is."""
    count = len(centre_m)
    seen = np.zeros((3, count))
    for k in range(3):
        for leaf in range(count):
            for axis in range(3):
                seen[k, leaf] += centre_m[leaf, axis] * frame[k, axis]
    left = right = low = 0
    column, row = np.empty(count, np.int64), np.empty(count, np.int64)
    for leaf in range(count):
        # The planted stem stands in the middle of a cell, not on an edge.
        column[leaf] = math.floor(seen[0, leaf] / CELL_M + 0.5)
        row[leaf] = math.floor(seen[1, leaf] / CELL_M + 0.5)
        left, right, low = min(left, column[leaf]), max(right, column[leaf]), min(low, row[leaf])
    for leaf in range(count):
        row[leaf] = (row[leaf] - low) * (right - left + 1) + column[leaf] - left
    return row, seen[2]


@kernel
def _shade(nearest_first: Integers, cell: Integers, area_m2: Floats, light: Floats) -> None:
    ahead_m2 = np.zeros(cell.max() + 1)
    for leaf in nearest_first:
        shading_m2 = ahead_m2[cell[leaf]] + area_m2[leaf] / 2
        light[leaf] += math.exp(-EXTINCTION / CELL_M**2 * shading_m2)
        ahead_m2[cell[leaf]] += area_m2[leaf]

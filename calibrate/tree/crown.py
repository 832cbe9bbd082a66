"""The crown as weighted points, placed relative to the stem."""

from typing import NamedTuple

import numpy as np

from calibrate.arrays import Floats, Integers
from calibrate.kernels.compiling import kernel
from calibrate.tree.segments import Segments

_PIECE_M = 0.1
_SECTORS = 8
_RADIUS_QUANTILE = 0.95


class CrownPoints(NamedTuple):
    """Midpoints of short pieces of segments, so that how a branch was cut does not matter."""

    position_m: Floats  # x and y from the stem at that height, z above the stem base
    weight: Floats


def crown_points(tree: Segments, weight: Floats, piece_m: float = _PIECE_M) -> CrownPoints:
    """Spread each segment's weight along it. Segments without weight are left out."""
    stem_m = _stem_line(tree.order, tree.start, tree.axis, tree.length_m)
    return CrownPoints(*_spread(tree.start, tree.axis, tree.length_m, weight, stem_m, piece_m))


def crown_radius_m(tree: Segments, *, by_needles: bool) -> float:
    """Mean over eight sectors of the 95th percentile of distance from the stem."""
    weight = np.where(tree.order > 1, tree.needle_area_m2 if by_needles else tree.length_m, 0.0)
    points = crown_points(tree, weight)
    x, y = points.position_m[:, 0], points.position_m[:, 1]
    distance_m = np.sqrt(x * x + y * y)
    # Eight sectors are told apart by three comparisons; their numbering does not matter.
    sector = 4 * (x < 0) + 2 * (y < 0) + (abs(x) < abs(y))
    return _mean_quantile(np.argsort(distance_m), distance_m, sector, points.weight)


@kernel
def _stem_line(order: Integers, start: Floats, axis: Floats, length_m: Floats) -> Floats:
    """Rows x, y, z of the stem's base and tips, relative to the base, with z rising."""
    line = np.zeros((3, len(order) + 1))
    count = 1
    for i in range(len(order)):
        if order[i] == 1:
            for k in range(3):
                line[k, count] = start[i, k] - start[0, k] + axis[i, k] * length_m[i]
            if line[2, count] > line[2, count - 1]:
                count += 1
    return line[:, :count].copy()


@kernel
def _spread(
    start: Floats, axis: Floats, length_m: Floats, weight: Floats, stem_m: Floats, piece_m: float
) -> tuple[Floats, Floats]:
    pieces = np.zeros(len(weight), np.int64)
    for i in range(len(weight)):
        if weight[i] > 0:
            pieces[i] = int(length_m[i] / piece_m) + 1
    position_m, shares = np.empty((pieces.sum(), 3)), np.empty(pieces.sum())
    point, below, top = 0, 0, stem_m.shape[1] - 1
    for i in range(len(weight)):
        for piece in range(pieces[i]):
            along_m = length_m[i] * (piece + 0.5) / pieces[i]
            z = start[i, 2] - start[0, 2] + axis[i, 2] * along_m
            while below < top and stem_m[2, below + 1] <= z:
                below += 1
            while below > 0 and stem_m[2, below] > z:
                below -= 1
            above = min(below + 1, top)
            rise_m = stem_m[2, above] - stem_m[2, below]
            part = max(z - stem_m[2, below], 0.0) / rise_m if rise_m > 0 else 0.0
            for k in range(2):
                stem = stem_m[k, below] + part * (stem_m[k, above] - stem_m[k, below])
                position_m[point, k] = start[i, k] - start[0, k] + axis[i, k] * along_m - stem
            position_m[point, 2] = z
            shares[point] = weight[i] / pieces[i]
            point += 1
    return position_m, shares


@kernel
def _mean_quantile(
    outwards: Integers, distance_m: Floats, sector: Integers, weight: Floats
) -> float:
    remaining, radius_m = np.zeros(_SECTORS), np.zeros(_SECTORS)
    for i in range(len(weight)):
        remaining[sector[i]] += _RADIUS_QUANTILE * weight[i]
    for i in outwards:
        if remaining[sector[i]] > 0:
            remaining[sector[i]] -= weight[i]
            radius_m[sector[i]] = distance_m[i]
    return radius_m.sum() / _SECTORS

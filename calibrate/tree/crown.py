"""The crown as weighted points, placed relative to the stem."""

from typing import NamedTuple

import numpy as np

from calibrate.arrays import Floats, Integers
from calibrate.kernels.compiling import inlined, kernel
from calibrate.tree.segments import Segments

_PIECE_M = 0.1
_SECTORS = 8
_RADIUS_QUANTILE = 0.95
# The widest of so many compass directions is within 0.2% of the widest of all.
_BEARINGS = np.linspace(0, np.pi, 32, endpoint=False)
_DIRECTIONS = np.array([np.cos(_BEARINGS), np.sin(_BEARINGS)])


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


def widest_diameter_m(tree: Segments) -> float:
    """From tip to tip of the living branches, which on a tree without needles are all of them."""
    has_needles = tree.needle_area_m2 > 0
    rows = np.flatnonzero((tree.order > 1) & (has_needles | (not has_needles.any())))
    stem_m = _stem_line(tree.order, tree.start, tree.axis, tree.length_m)
    return _widest_extent(tree.start, tree.axis, tree.length_m, rows, stem_m, _DIRECTIONS)


@kernel
def _widest_extent(
    start: Floats, axis: Floats, length_m: Floats, rows: Integers, stem_m: Floats, towards: Floats
) -> float:
    """The stem itself counts too, so that a one-sided crown is measured from there."""
    low_m, high_m = np.zeros(towards.shape[1]), np.zeros(towards.shape[1])
    below = 0
    for i in rows:
        z = start[i, 2] - start[0, 2] + axis[i, 2] * length_m[i]
        below, stem_x, stem_y = _stem_at(stem_m, z, below)
        x = start[i, 0] - start[0, 0] + axis[i, 0] * length_m[i] - stem_x
        y = start[i, 1] - start[0, 1] + axis[i, 1] * length_m[i] - stem_y
        for k in range(towards.shape[1]):
            along_m = x * towards[0, k] + y * towards[1, k]
            low_m[k], high_m[k] = min(low_m[k], along_m), max(high_m[k], along_m)
    return (high_m - low_m).max()


@inlined
def _stem_at(stem_m: Floats, z: float, below: int) -> tuple[int, float, float]:
    """The stem's node below a height, sought from an earlier one, and its x and y there."""
    top = stem_m.shape[1] - 1
    while below < top and stem_m[2, below + 1] <= z:
        below += 1
    while below > 0 and stem_m[2, below] > z:
        below -= 1
    above = min(below + 1, top)
    rise_m = stem_m[2, above] - stem_m[2, below]
    part = max(z - stem_m[2, below], 0.0) / rise_m if rise_m > 0 else 0.0
    x = stem_m[0, below] + part * (stem_m[0, above] - stem_m[0, below])
    return below, x, stem_m[1, below] + part * (stem_m[1, above] - stem_m[1, below])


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
    point, below = 0, 0
    for i in range(len(weight)):
        for piece in range(pieces[i]):
            along_m = length_m[i] * (piece + 0.5) / pieces[i]
            z = start[i, 2] - start[0, 2] + axis[i, 2] * along_m
            below, stem_x, stem_y = _stem_at(stem_m, z, below)
            position_m[point, 0] = start[i, 0] - start[0, 0] + axis[i, 0] * along_m - stem_x
            position_m[point, 1] = start[i, 1] - start[0, 1] + axis[i, 1] * along_m - stem_y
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

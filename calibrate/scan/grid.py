"""Finding the points near a place or a cylinder from inside a kernel."""

import math
from typing import NamedTuple

import numpy as np

from calibrate.arrays import Floats, Integers
from calibrate.compiled import inlined, kernel
from calibrate.scan.vectors import Vector, across, dot, minus, moved, norm, row, unit

_COLUMNS_A_SIDE = 2000


class Grid(NamedTuple):
    """Points in square vertical columns, sorted by height within each. x and y are not negative."""

    points: Floats
    rows: Integers  # of `points`, column by column
    ordered: Floats  # those rows' points, which a search reads one after another
    first: Integers  # where each column starts in `rows`
    side_m: float
    count_x: int
    count_y: int


def build_grid(points: Floats, side_m: float) -> Grid:
    side_m = max(side_m, float(points[:, :2].max()) / _COLUMNS_A_SIDE)
    x, y = (points[:, :2] / side_m).astype(np.int64).T
    count_x, count_y = int(x.max()) + 1, int(y.max()) + 1
    column = x * count_y + y
    rows = np.lexsort((points[:, 2], column))
    first = np.append(0, np.cumsum(np.bincount(column, minlength=count_x * count_y)))
    return Grid(np.ascontiguousarray(points), rows, points[rows], first, side_m, count_x, count_y)


@inlined
def _span(middle: float, radius: float, side: float, count: int) -> tuple[int, int]:
    return max(0, int((middle - radius) / side)), min(count, int((middle + radius) / side) + 1)


@kernel
def in_ball(grid: Grid, centre: Vector, radius_m: float, found: Integers) -> Integers:
    """The rows of the points in a ball, as a view of `found`, which has room for all points."""
    rows, ordered, first = grid.rows, grid.ordered, grid.first
    count, one = np.uint64(0), np.uint64(1)  # Unsigned indices need no test for wrapping round.
    x_from, x_to = _span(centre[0], radius_m, grid.side_m, grid.count_x)
    y_from, y_to = _span(centre[1], radius_m, grid.side_m, grid.count_y)
    for x in range(x_from, x_to):
        for column in range(x * grid.count_y + y_from, x * grid.count_y + y_to):
            low, stop = np.uint64(first[column]), np.uint64(first[column + 1])
            high = stop
            while low < high:
                middle = (low + high) >> one
                is_below = ordered[middle, 2] < centre[2] - radius_m
                low, high = (middle + one if is_below else low), (high if is_below else middle)
            while low < stop and ordered[low, 2] <= centre[2] + radius_m:
                offset = minus(row(ordered, low), centre)
                found[count] = rows[low]
                count += np.uint64(dot(offset, offset) <= radius_m * radius_m)
                low += one
    return found[:count]


@kernel
def nearest_cylinders(
    grid: Grid, start: Floats, end: Floats, radius_m: Floats, reach_m: Floats
) -> tuple[Integers, Floats]:
    """For each point, the cylinder whose side is nearest and its distance from that side.

    A cylinder is looked at only within its `reach_m`; a point near none gets -1 and infinity.
    """
    points = grid.points
    nearest, distance_m = np.full(len(points), -1), np.full(len(points), np.inf)
    found = np.empty(len(points), np.int64)
    for i in range(len(start)):
        base, span = row(start, i), minus(row(end, i), row(start, i))
        axis, length = unit(span), norm(span)
        outer = radius_m[i] + reach_m[i]
        pieces = int(length / (2 * outer)) + 1
        ball = math.hypot(outer, length / (2 * pieces) + reach_m[i])
        for piece in range(pieces):
            for j in in_ball(grid, moved(base, span, (piece + 0.5) / pieces), ball, found):
                offset = minus(row(points, j), base)
                along = dot(offset, axis)
                beyond = max(-along, along - length, 0.0)
                gap = math.sqrt((norm(across(offset, axis)) - radius_m[i]) ** 2 + beyond**2)
                if gap < distance_m[j] and gap <= reach_m[i]:
                    nearest[j], distance_m[j] = i, gap
    return nearest, distance_m

"""Finding the points near a place or a cylinder from inside a kernel."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from calibrate.arrays import Floats, Integers
from calibrate.kernels.compiling import inlined, kernel
from calibrate.kernels.threads import together
from calibrate.scan.geometry.vectors import Vector, across, dot, minus, moved, norm, row, unit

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
    points = np.ascontiguousarray(points)
    width_x, width_y = float(points[:, 0].max()), float(points[:, 1].max())
    side_m = max(side_m, width_x / _COLUMNS_A_SIDE, width_y / _COLUMNS_A_SIDE)
    count_x, count_y = int(width_x / side_m) + 1, int(width_y / side_m) + 1
    x, y = ((points[:, k] / side_m).astype(np.int64) for k in range(2))
    upwards = np.argsort(points[:, 2], kind="stable")
    rows, first = grouped_rows(x * count_y + y, upwards, count_x * count_y)
    return Grid(points, rows, points.take(rows, axis=0), first, side_m, count_x, count_y)


@kernel
def grouped_rows(group: Integers, order: Integers, count: int) -> tuple[Integers, Integers]:
    """Sort rows by their group, keeping their order within it; and where each group starts.

    Counting takes a fifth of the time of numpy's stable sort, and gives the starts as well.
    """
    first = np.zeros(count + 2, np.int64)
    for i in order:
        first[group[i] + 2] += 1
    for k in range(2, count + 2):
        first[k] += first[k - 1]
    rows = np.empty(len(order), np.int64)
    for i in order:
        rows[first[group[i] + 1]] = i
        first[group[i] + 1] += 1
    return rows, first[:-1]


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
def counts_within(grid: Grid, places: Floats, reach_m: Floats) -> Integers:
    """How many points each place has within its reach."""
    found, counts = np.empty(len(grid.points), np.int64), np.empty(len(places), np.int64)
    for i in range(len(places)):
        counts[i] = len(in_ball(grid, row(places, i), reach_m[i], found))
    return counts


def nearest_cylinders(
    grid: Grid, start: Floats, end: Floats, radius_m: Floats, reach_m: Floats
) -> tuple[Integers, Floats]:
    """For each point, the cylinder whose side is nearest and its distance from that side.

    A cylinder is looked at only within its `reach_m`; a point near none gets -1 and infinity.
    """
    (nearest, distance_m), (other, other_m) = together(
        partial(_nearest_cylinders, grid, start, end, radius_m, reach_m, 0, len(start) // 2),
        partial(
            _nearest_cylinders, grid, start, end, radius_m, reach_m, len(start) // 2, len(start)
        ),
    )
    return np.where(other_m < distance_m, other, nearest), np.minimum(distance_m, other_m)


@kernel
def _nearest_cylinders(
    grid: Grid, start: Floats, end: Floats, radius_m: Floats, reach_m: Floats, first: int, stop: int
) -> tuple[Integers, Floats]:
    points = grid.points
    nearest, distance_m = np.full(len(points), -1), np.full(len(points), np.inf)
    found = np.empty(len(points), np.int64)
    for i in range(first, stop):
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

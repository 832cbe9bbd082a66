"""From a path over the surface of a branch to stations on its axis."""

import math
from typing import NamedTuple

import numpy as np

from calibrate.arrays import Flags, Floats, Integers
from calibrate.compiled import kernel
from calibrate.scan.fitting import Cylinder, band_m, fit_cylinder, support
from calibrate.scan.grid import Grid, in_ball
from calibrate.scan.vectors import Vector, across, dot, minus, moved, norm, put, row, unit

_SECTION_LIMIT = 500
_RING_MEMORY = 4  # stations
_WIDEST_SHOOT_M = 0.06  # the radius of a sleeve of long needles
_USUAL_SHOOT_M = 0.025


class Surroundings(NamedTuple):
    """The patches, and room for the kernels to work in."""

    grid: Grid
    touching: Integers
    spacing_m: Floats
    free: Flags  # not yet part of any branch
    found: Integers
    queued: Flags


class Stations(NamedTuple):
    centre: Floats
    radius_m: Floats  # of the wood where it is hollow, else of all the points round the axis
    hollow: Flags
    bridged: Flags


@kernel
def centre_path(around: Surroundings, path: Floats, step_m: float, thickest_m: float) -> Stations:
    """Place stations along a path and move each to the middle of what surrounds it."""
    centre, bridged = _resample(path, step_m)
    count = len(centre)
    _smooth(centre)
    shift, ring_m, blob_m = np.zeros((count, 3)), np.zeros(count), np.zeros(count)
    # Out along the path and back, so that a ring found anywhere is the guess for its neighbours.
    last, missed = Cylinder(row(centre, 0), (0.0, 0.0, 1.0), 0.0), _RING_MEMORY
    for visit in range(2 * count):
        i = min(visit, 2 * count - 1 - visit)
        here, axis = row(centre, i), _direction(centre, i, 3)
        ring = Cylinder(moved(here, row(shift, i), 1.0), axis, ring_m[i])
        if ring.radius_m == 0 and missed < _RING_MEMORY:
            ahead = moved(last.centre, last.axis, dot(minus(here, last.centre), last.axis))
            guess = Cylinder(ahead, last.axis, last.radius_m)
            ring = _ring(around, guess, here, step_m, min(thickest_m, 1.3 * last.radius_m))
        if ring.radius_m == 0 and visit < count:
            section, compact = _section(around, here, axis, step_m, thickest_m)
            blob_m[i] = section.radius_m * compact
            if section.radius_m > 0.5 * step_m:
                ring = _ring(around, section, here, step_m, min(thickest_m, 2 * section.radius_m))
        missed += 1
        if ring.radius_m > 0:
            last, missed, ring_m[i] = ring, 0, ring.radius_m
            put(shift, i, across(minus(ring.centre, here), ring.axis))
    radius_m, hollow = np.empty(count), np.zeros(count, np.bool_)
    line = centre.copy()
    for i in range(count):
        typical_m, share = _running_median(ring_m, i, 6)
        hollow[i] = share > 0.3
        if hollow[i]:
            radius_m[i] = typical_m
            put(centre, i, moved(row(line, i), _mean_shift(shift, ring_m, i, typical_m), 1.0))
        else:
            typical_m, share = _running_median(blob_m, i, 5)
            radius_m[i] = 1.6 * typical_m if share > 0.3 else _USUAL_SHOOT_M
            axis = _direction(line, i, 2)
            put(centre, i, _densest(around, row(line, i), axis, radius_m[i], step_m))
    _smooth(centre)
    return Stations(centre, radius_m, hollow, bridged)


@kernel
def _resample(path: Floats, step_m: float) -> tuple[Floats, Flags]:
    total_m = 0.0
    for i in range(1, len(path)):
        total_m += norm(minus(row(path, i), row(path, i - 1)))
    count = int(total_m / step_m + 0.5) + 1
    centre, bridged = np.empty((count, 3)), np.zeros(count, np.bool_)
    leg, passed_m = len(path) - 1, 0.0
    # Counted from the tip, which is where a branch is best defined.
    for i in range(count):
        wanted_m = min(i * step_m, total_m)
        span = minus(row(path, max(leg - 1, 0)), row(path, leg))
        while leg > 1 and passed_m + norm(span) < wanted_m:
            passed_m, leg = passed_m + norm(span), leg - 1
            span = minus(row(path, leg - 1), row(path, leg))
        put(centre, count - 1 - i, moved(row(path, leg), unit(span), wanted_m - passed_m))
        bridged[count - 1 - i] = norm(span) > 4 * step_m
    return centre, bridged


@kernel
def _smooth(line: Floats) -> None:
    for k in range(3):
        before = line[0, k]
        for i in range(1, len(line) - 1):
            before, line[i, k] = line[i, k], (before + 2 * line[i, k] + line[i + 1, k]) / 4


@kernel
def _direction(line: Floats, i: int, span: int) -> Vector:
    return unit(minus(row(line, min(i + span, len(line) - 1)), row(line, max(i - span, 0))))


@kernel
def _running_median(values: Floats, middle: int, span: int) -> tuple[float, float]:
    """The median of the positive values near a place, and their share of all there."""
    low, high = max(middle - span, 0), min(middle + span + 1, len(values))
    count, median = 0, np.inf
    for i in range(low, high):
        count += values[i] > 0
    for i in range(low, high):
        if 0 < values[i] < median:
            not_larger = 0
            for j in range(low, high):
                not_larger += 0 < values[j] <= values[i]
            if 2 * not_larger >= count:
                median = values[i]
    return median, count / (high - low)


@kernel
def _mean_shift(shift: Floats, ring_m: Floats, middle: int, typical_m: float) -> Vector:
    """The shift of the nearest stations whose rings have the typical radius."""
    total, weights = (0.0, 0.0, 0.0), 0.0
    for i in range(max(middle - 6, 0), min(middle + 7, len(shift))):
        if abs(ring_m[i] - typical_m) < 0.3 * typical_m:
            weight = 1 / (1 + (i - middle) ** 2) ** 2
            total, weights = moved(total, row(shift, i), weight), weights + weight
    return moved((0.0, 0.0, 0.0), total, 1 / weights)


@kernel
def _section(
    around: Surroundings, here: Vector, axis: Vector, step_m: float, thickest_m: float
) -> tuple[Cylinder, bool]:
    """Flood a slice across the path. It is compact if it is no wider than one shoot."""
    points, touching, queued, free = around.grid.points, around.touching, around.queued, around.free
    seed, nearest_m = -1, np.inf
    for i in in_ball(around.grid, here, step_m, around.found):
        if free[i] and norm(minus(row(points, i), here)) < nearest_m:
            seed, nearest_m = i, norm(minus(row(points, i), here))
    if seed < 0:
        return Cylinder(here, axis, 0.0), False
    queue, count, head = around.found, 1, 0
    queue[0], queued[seed] = seed, True
    half_m = max(0.6 * step_m, around.spacing_m[seed])
    total, squares, widest_m = (0.0, 0.0, 0.0), 0.0, 0.0
    while head < count:
        outward = across(minus(row(points, queue[head]), here), axis)
        total, squares = moved(total, outward, 1.0), squares + dot(outward, outward)
        widest_m = max(widest_m, norm(outward))
        for k in range(touching.shape[1]):
            other = touching[queue[head], k]
            if other >= 0 and free[other] and not queued[other] and count < _SECTION_LIMIT:
                offset = minus(row(points, other), here)
                if abs(dot(offset, axis)) < half_m and norm(offset) < 2 * thickest_m + half_m:
                    queue[count], queued[other] = other, True
                    count += 1
        head += 1
    for i in range(count):
        queued[queue[i]] = False
    spread_m = math.sqrt(max(squares / count - dot(total, total) / count**2, 1e-8))
    compact = count > 1 and 1.6 * spread_m < _WIDEST_SHOOT_M and widest_m < 2 * _WIDEST_SHOOT_M
    return Cylinder(moved(here, total, 1 / count), axis, spread_m), compact


@kernel
def _ring(
    around: Surroundings, guess: Cylinder, here: Vector, step_m: float, thickest_m: float
) -> Cylinder:
    """The hollow cylinder near a guess on whose side the path runs; of radius 0 if none."""
    points, half_m = around.grid.points, max(1.5 * guess.radius_m, 2 * step_m)
    rows = in_ball(around.grid, guess.centre, math.hypot(half_m, 2 * guess.radius_m), around.found)
    ring = fit_cylinder(points, rows, guess, half_m, 0.5)
    on, off, sectors, residual_m = support(points, rows, ring, half_m)
    sharp = residual_m < min(0.47 * band_m(ring.radius_m), 0.2 * ring.radius_m)
    plain = sharp and on >= 12 and on > 3 * off and sectors > 5.5
    beside_m = norm(across(minus(here, ring.centre), ring.axis)) - ring.radius_m
    alike = ring.radius_m < thickest_m and dot(ring.axis, guess.axis) > 0.7 and beside_m < step_m
    return Cylinder(ring.centre, ring.axis, ring.radius_m if plain and alike else 0.0)


@kernel
def _densest(
    around: Surroundings, here: Vector, axis: Vector, radius_m: float, step_m: float
) -> Vector:
    """Climb across the axis to where the free patches are densest."""
    points, free, width_m = around.grid.points, around.free, 1.2 * radius_m + 0.4 * step_m
    rows = in_ball(around.grid, here, math.hypot(1.5 * width_m, step_m), around.found)
    for _ in range(3):
        total, weights = (0.0, 0.0, 0.0), 1e-3
        for i in rows:
            offset = minus(row(points, i), here)
            outward = across(offset, axis)
            weight = max(1 - dot(outward, outward) / width_m**2, 0.0)
            weight *= max(1 - (dot(offset, axis) / step_m) ** 2, 0.0) * free[i]
            total, weights = moved(total, outward, weight), weights + weight
        here = moved(here, total, 1 / weights)
    return here

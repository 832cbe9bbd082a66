"""From a path over the surface of a branch to stations on its axis."""

import math
from typing import NamedTuple

import numpy as np

from calibrate.arrays import Flags, Floats, Integers
from calibrate.kernels.compiling import inlined, kernel
from calibrate.scan.geometry.cylinder_fitting import (
    Cylinder,
    Support,
    band_m,
    fit_cylinder,
    support,
)
from calibrate.scan.geometry.grid import Grid, in_ball
from calibrate.scan.geometry.vectors import (
    Vector,
    across,
    dot,
    heading,
    minus,
    moved,
    norm,
    put,
    row,
    unit,
)

THICKENING = 1.3  # A ring may be this many times as thick as the one before it.

_GAP_STEPS = 4.0  # A longer leg of a path is a bridge.
_HEADING_STATIONS = 3  # either side, over which the direction of a path is taken

# A slice across the path
_SLICE_LIMIT = 500  # patches
_SLICE_STEPS = 0.6  # its half thickness
_SLEEVE_SPREADS = 1.6  # The radius that holds nearly all of a shoot, in root mean squares.
_WIDEST_SHOOT_M = 0.06  # the radius of a sleeve of long needles
_USUAL_SHOOT_M = 0.025
_SHOOT_STATIONS = 5  # either side, over which a shoot's width is evened out

# A ring of bark
_RING_MEMORY = 4  # stations for which one ring is the guess for the next
_FRESH_TRY_STATIONS = 2  # Without a guess, one is sought at every second station.
_THINNEST_RING_STEPS = 0.5  # A narrower slice is too thin to show a hole.
_RING_HALF_RADII, _RING_HALF_STEPS = 1.5, 2.0
_STIFFNESS_POINTS = 0.5
_FEWEST_ON = 12
_ON_PER_OFF = 3.0
_FEWEST_SECTORS = 5.5
_SHARP_BANDS = 0.47  # the most residual; points spread evenly over the band would give 0.58
_SHARP_RADII = 0.2  # or as much as the noise, up to the next share
_NOISY_RADII = 0.28  # A solid disc of points would give 0.35.
_LEAST_ALIGNMENT = 0.7  # the cosine of 45 degrees
_RING_STATIONS = 6  # either side, over which rings are evened out
_LEAST_SHARE = 0.3  # of those stations, which must have a ring, or a shoot's width
_ALIKE_SHARE = 0.3  # Rings within this share of the typical radius place the axis.

# Climbing to the densest place
_CLIMBS = 3
_CLIMB_RADII, _CLIMB_STEPS = 1.2, 0.4  # the width of the kernel is the sum of these
_CLIMB_REACH = 1.5  # widths from the start


class Surroundings(NamedTuple):
    """The patches, and room for the kernels to work in."""

    grid: Grid
    touching: Integers
    spacing_m: Floats
    free: Flags  # not yet part of any branch
    found: Integers
    queued: Flags
    step_m: float
    noise_m: float


class Stations(NamedTuple):
    centre: Floats
    radius_m: Floats  # of the wood where it is hollow, else of all the points round the axis
    hollow: Flags
    bridged: Flags


@kernel
def centre_path(around: Surroundings, path: Floats, thickest_m: float) -> Stations:
    """Place stations along a path and move each to the middle of what surrounds it."""
    centre, bridged = _resample(path, around.step_m)
    count = len(centre)
    _smooth(centre)
    shift, ring_m, shoot_m = _survey(around, centre, thickest_m)
    radius_m, hollow = np.empty(count), np.zeros(count, np.bool_)
    line = centre.copy()
    for i in range(count):
        typical_m, share = _running_median(ring_m, i, _RING_STATIONS)
        hollow[i] = share > _LEAST_SHARE
        if hollow[i]:
            radius_m[i] = typical_m
            put(centre, i, moved(row(line, i), _mean_shift(shift, ring_m, i, typical_m), 1.0))
        else:
            typical_m, share = _running_median(shoot_m, i, _SHOOT_STATIONS)
            radius_m[i] = _SLEEVE_SPREADS * typical_m if share > _LEAST_SHARE else _USUAL_SHOOT_M
            radius_m[i] = max(radius_m[i], _SLEEVE_SPREADS * 2**0.5 * around.noise_m)
            axis = heading(line, i, _HEADING_STATIONS - 1)
            put(centre, i, _densest(around, row(line, i), axis, radius_m[i]))
    _smooth(centre)
    return Stations(centre, radius_m, hollow, bridged)


@kernel
def _survey(around: Surroundings, line: Floats, thickest_m: float) -> tuple[Floats, Floats, Floats]:
    """At each station: the way to the middle of a ring, its radius, and the spread of a shoot.

    It goes out along the path and back, so that a ring found anywhere guides its neighbours.
    """
    count = len(line)
    shift, ring_m, shoot_m = np.zeros((count, 3)), np.zeros(count), np.zeros(count)
    last, missed = Cylinder(row(line, 0), (0.0, 0.0, 1.0), 0.0), _RING_MEMORY
    for visit in range(2 * count):
        i = min(visit, 2 * count - 1 - visit)
        here, axis = row(line, i), heading(line, i, _HEADING_STATIONS)
        ring = Cylinder(moved(here, row(shift, i), 1.0), axis, ring_m[i])
        if ring.radius_m == 0 and missed < _RING_MEMORY:
            ahead = moved(last.centre, last.axis, dot(minus(here, last.centre), last.axis))
            guess = Cylinder(ahead, last.axis, last.radius_m)
            ring = _ring(around, guess, here, min(thickest_m, THICKENING * last.radius_m))
        if ring.radius_m == 0 and visit < count:
            across_path, is_one_shoot = _slice(around, here, axis, thickest_m)
            shoot_m[i] = across_path.radius_m * is_one_shoot
            is_wide = across_path.radius_m > _THINNEST_RING_STEPS * around.step_m
            if is_wide and i % _FRESH_TRY_STATIONS == 0:
                ring = _ring(around, across_path, here, min(thickest_m, 2 * across_path.radius_m))
        missed += 1
        if ring.radius_m > 0:
            last, missed, ring_m[i] = ring, 0, ring.radius_m
            put(shift, i, across(minus(ring.centre, here), ring.axis))
    return shift, ring_m, shoot_m


@kernel
def _resample(path: Floats, step_m: float) -> tuple[Floats, Flags]:
    total_m = 0.0
    for i in range(1, len(path)):
        total_m += norm(minus(row(path, i), row(path, i - 1)))
    count = round(total_m / step_m) + 1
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
        bridged[count - 1 - i] = norm(span) > _GAP_STEPS * step_m
    return centre, bridged


@kernel
def _smooth(line: Floats) -> None:
    for k in range(3):
        before = line[0, k]
        for i in range(1, len(line) - 1):
            before, line[i, k] = line[i, k], (before + 2 * line[i, k] + line[i + 1, k]) / 4


@kernel
def _running_median(values: Floats, middle: int, span: int) -> tuple[float, float]:
    """The median of the positive values near a place, and their share of all there.

    On a dozen values, counting is several times as fast as `np.median`, which copies them.
    """
    low, high = max(middle - span, 0), min(middle + span + 1, len(values))
    count, median = 0, np.inf
    for i in range(low, high):
        count += values[i] > 0
    for i in range(low, high):
        if 0 < values[i] < median:
            not_larger = 0
            for j in range(low, high):
                not_larger += (values[j] > 0) & (values[j] <= values[i])
            if 2 * not_larger >= count:
                median = values[i]
    return median, count / (high - low)


@kernel
def _mean_shift(shift: Floats, ring_m: Floats, middle: int, typical_m: float) -> Vector:
    """The shift of the nearest stations whose rings have the typical radius."""
    total, weights = (0.0, 0.0, 0.0), 0.0
    for i in range(max(middle - _RING_STATIONS, 0), min(middle + _RING_STATIONS + 1, len(shift))):
        if abs(ring_m[i] - typical_m) < _ALIKE_SHARE * typical_m:
            weight = 1 / (1 + (i - middle) ** 2) ** 2
            total, weights = moved(total, row(shift, i), weight), weights + weight
    return moved((0.0, 0.0, 0.0), total, 1 / weights)


@kernel
def _slice(
    around: Surroundings, here: Vector, axis: Vector, thickest_m: float
) -> tuple[Cylinder, bool]:
    """Flood a slice across the path, and say whether it is no wider than one shoot."""
    points, touching, queued, free = around.grid.points, around.touching, around.queued, around.free
    seed, nearest_m = -1, np.inf
    for i in in_ball(around.grid, here, around.step_m, around.found):
        if free[i] and norm(minus(row(points, i), here)) < nearest_m:
            seed, nearest_m = i, norm(minus(row(points, i), here))
    if seed < 0:
        return Cylinder(here, axis, 0.0), False
    queue, count, head = around.found, 1, 0
    queue[0], queued[seed] = seed, True
    half_m = max(_SLICE_STEPS * around.step_m, around.spacing_m[seed])
    reach = (2 * thickest_m + half_m) ** 2
    total, squares, widest = (0.0, 0.0, 0.0), 0.0, 0.0
    while head < count:
        outward = across(minus(row(points, queue[head]), here), axis)
        total, squares = moved(total, outward, 1.0), squares + dot(outward, outward)
        widest = max(widest, dot(outward, outward))
        for k in range(touching.shape[1]):
            other = touching[queue[head], k]
            if other >= 0 and free[other] and not queued[other] and count < _SLICE_LIMIT:
                offset = minus(row(points, other), here)
                if abs(dot(offset, axis)) < half_m and dot(offset, offset) < reach:
                    queue[count], queued[other] = other, True
                    count += 1
        head += 1
    for i in range(count):
        queued[queue[i]] = False
    spread_m = math.sqrt(max(squares / count - dot(total, total) / count**2, 1e-8))
    shoot_m = math.hypot(_WIDEST_SHOOT_M, _SLEEVE_SPREADS * 2**0.5 * around.noise_m)
    is_one_shoot = count > 1 and _SLEEVE_SPREADS * spread_m < shoot_m and widest < 4 * shoot_m**2
    return Cylinder(moved(here, total, 1 / count), axis, spread_m), is_one_shoot


@kernel
def _ring(around: Surroundings, guess: Cylinder, here: Vector, thickest_m: float) -> Cylinder:
    """The hollow cylinder near a guess on whose side the path runs; of radius 0 if none."""
    points, noise_m = around.grid.points, around.noise_m
    half_m = max(_RING_HALF_RADII * guess.radius_m, _RING_HALF_STEPS * around.step_m)
    reach_m = math.hypot(half_m, 2 * guess.radius_m + 2 * noise_m)
    rows = in_ball(around.grid, guess.centre, reach_m, around.found)
    if len(rows) >= _FEWEST_ON:
        ring = fit_cylinder(points, rows, guess, half_m, _STIFFNESS_POINTS, noise_m)
        beside_m = norm(across(minus(here, ring.centre), ring.axis)) - ring.radius_m
        if (
            ring.radius_m < thickest_m
            and dot(ring.axis, guess.axis) > _LEAST_ALIGNMENT
            and beside_m < around.step_m
            and _is_plain(support(points, rows, ring, half_m, noise_m), ring.radius_m, noise_m)
        ):
            return ring
    return Cylinder(guess.centre, guess.axis, 0.0)


@inlined
def _is_plain(seen: Support, radius_m: float, noise_m: float) -> bool:
    thin_m = max(_SHARP_RADII * radius_m, min(noise_m, _NOISY_RADII * radius_m))
    return (
        seen.residual_m < min(_SHARP_BANDS * band_m(radius_m, noise_m), thin_m)
        and seen.on >= _FEWEST_ON
        and seen.on > _ON_PER_OFF * seen.off
        and seen.sectors > _FEWEST_SECTORS
    )


@kernel
def _densest(around: Surroundings, here: Vector, axis: Vector, radius_m: float) -> Vector:
    """Climb across the axis to where the free patches are densest."""
    points, free, step_m = around.grid.points, around.free, around.step_m
    width_m = _CLIMB_RADII * radius_m + _CLIMB_STEPS * step_m
    rows = in_ball(around.grid, here, math.hypot(_CLIMB_REACH * width_m, step_m), around.found)
    count = 0
    for i in rows:
        rows[count] = i
        count += free[i] & (abs(dot(minus(row(points, i), here), axis)) < step_m)
    for _ in range(_CLIMBS):
        total, weights = (0.0, 0.0, 0.0), 1e-3
        for i in rows[:count]:
            offset = minus(row(points, i), here)
            outward = across(offset, axis)
            weight = max(1 - dot(outward, outward) / width_m**2, 0.0)
            weight *= 1 - (dot(offset, axis) / step_m) ** 2
            total, weights = moved(total, outward, weight), weights + weight
        here = moved(here, total, 1 / weights)
    return here

"""Fitting one cylinder to points among which some belong to other things."""

import math
from typing import NamedTuple

import numpy as np

from calibrate.arrays import Floats, Integers
from calibrate.kernels.compiling import inlined, kernel
from calibrate.scan.geometry.vectors import (
    Vector,
    across,
    dot,
    frame,
    minus,
    moved,
    norm,
    put,
    row,
    unit,
)

SECTORS = 16
OUTER_BANDS = 3.0  # Points this many bands outside a side speak against it; farther ones do not.
BARK_BANDS = 1.5  # Points this many bands from a side are still its bark.

# The band round a side, as metres plus a share of the radius: thin wood is the less round.
_THIN_BAND_M, _THIN_BAND_SHARE = 0.004, 0.14
_THICK_BAND_M, _THICK_BAND_SHARE = 0.009, 0.1
_WIDEST_BAND_M = 0.08
_BAND_DEVIATIONS = 2.2  # of the noise, which holds 97% of the points
_ITERATIONS = 8
_POINTS_A_FIT = 600  # More add time and no precision.
_GUESS_ERROR_SHARE = 0.2  # of the radius; the first step looks this much beyond two bands
_NARROWING = 0.7  # of the tolerance, at each step
_SETTLED_SHARE = 0.01  # of the tolerance: a smaller step ends the fit
_CENTRE_STIFFNESS_POINTS = 0.1  # enough to keep the system solvable
_LEAST_RADIUS_M = 1e-4


class Cylinder(NamedTuple):
    centre: Vector
    axis: Vector
    radius_m: float


class Support(NamedTuple):
    """How the points near a cylinder bear it out."""

    on: int  # within the band round its side
    off: int  # inside it, or just outside the band
    sectors: float  # of 16 round the axis, how many those on the side would fill evenly
    residual_m: float  # root mean square, of those on the side


@inlined
def put_cylinder(table: Floats, i: int, cylinder: Cylinder, score: float) -> None:
    """Kernels hand cylinders over as rows of centre, axis, radius and some score."""
    put(table, i, cylinder.centre)
    put(table[:, 3:], i, cylinder.axis)
    table[i, 6], table[i, 7] = cylinder.radius_m, score


@kernel
def band_m(radius_m: float, noise_m: float) -> float:
    """How far bark, noise, sway and an oval section take a point from the side."""
    thin_m = _THIN_BAND_M + _THIN_BAND_SHARE * radius_m
    thick_m = _THICK_BAND_M + _THICK_BAND_SHARE * radius_m
    return max(min(thin_m, thick_m, _WIDEST_BAND_M), _BAND_DEVIATIONS * noise_m)


@kernel
def fit_cylinder(
    points: Floats,
    rows: Integers,
    guess: Cylinder,
    half_length_m: float,
    stiffness: float,
    noise_m: float,
) -> Cylinder:
    """Gauss-Newton with Tukey's weights, on the points within a length of the axis.

    The guess holds the radius and the tilt with the weight of `stiffness` points, which decides
    them where only a narrow strip of the side was seen.
    """
    centre, axis, radius = guess
    system = np.empty((5, 6))
    tolerance = 2 * band_m(radius, noise_m) + _GUESS_ERROR_SHARE * radius
    for _ in range(_ITERATIONS):
        first, second = frame(axis)
        system[:] = 0.0
        per_length, per_tolerance = 1 / half_length_m, 1 / tolerance
        for index in range(0, len(rows), len(rows) // _POINTS_A_FIT + 1):
            offset = minus(row(points, rows[index]), centre)
            along = dot(offset, axis) * per_length
            if abs(along) >= 1:
                continue
            x, y = dot(offset, first), dot(offset, second)
            distance = math.sqrt(x * x + y * y) + 1e-12
            miss = (distance - radius) * per_tolerance
            if abs(miss) < 1:
                weight = (1 - miss * miss) ** 2 * (1 - along**4)
                x, y = x / distance, y / distance
                add_equation(system, (x, y, along * x, along * y, 1.0, distance - radius), weight)
        shift = minus(guess.centre, centre)
        for i, hold, wanted in (
            (0, _CENTRE_STIFFNESS_POINTS, dot(shift, first)),
            (1, _CENTRE_STIFFNESS_POINTS, dot(shift, second)),
            (2, stiffness, dot(guess.axis, first) * half_length_m),
            (3, stiffness, dot(guess.axis, second) * half_length_m),
            (4, stiffness, guess.radius_m - radius),
        ):
            system[i, i] += hold
            system[i, 5] += hold * wanted
        largest_m = solve(system)
        centre, axis = stepped(system, centre, axis, half_length_m)
        radius = max(radius + system[4, 5], _LEAST_RADIUS_M)
        narrowest = BARK_BANDS * band_m(radius, noise_m)
        if largest_m < _SETTLED_SHARE * tolerance and _NARROWING**0.5 * tolerance < narrowest:
            break
        tolerance = max(_NARROWING * tolerance, narrowest)
    return Cylinder(centre, axis, radius)


@inlined
def add_equation(system: Floats, slopes: tuple[float, ...], weight: float) -> None:
    """Add one to the normal equations. The last of `slopes` is its residual."""
    for i in range(len(slopes) - 1):
        for j in range(i, len(slopes)):
            system[i, j] += weight * slopes[i] * slopes[j]


@inlined
def stepped(system: Floats, centre: Vector, axis: Vector, half_m: float) -> tuple[Vector, Vector]:
    """A cylinder's centre and axis, shifted and tilted as its solved equations say."""
    first, second = frame(axis)
    centre = moved(moved(centre, first, system[0, 5]), second, system[1, 5])
    axis = moved(moved(axis, first, system[2, 5] / half_m), second, system[3, 5] / half_m)
    return centre, unit(axis)


@inlined
def solve(system: Floats) -> float:
    """Solve a small positive definite system, of which only the upper triangle is read.

    The last column becomes the solution, and its largest value is returned. At this size
    `np.linalg.solve` takes several times as long, and it would load scipy's LAPACK.
    """
    size, largest = len(system), 0.0
    for pivot in range(size):
        for i in range(pivot + 1, size):
            factor = system[pivot, i] / system[pivot, pivot]
            for j in range(i, size + 1):
                system[i, j] -= factor * system[pivot, j]
    for i in range(size - 1, -1, -1):
        for j in range(i + 1, size):
            system[i, size] -= system[i, j] * system[j, size]
        system[i, size] /= system[i, i]
        largest = max(largest, abs(system[i, size]))
    return largest


@inlined
def sector_of(x: float, y: float) -> int:
    """Which of 16 equal sectors a direction lies in. They are not numbered in turn."""
    small, large = min(abs(x), abs(y)), max(abs(x), abs(y))
    return 8 * (x < 0) + 4 * (y < 0) + 2 * (abs(x) < abs(y)) + (small < (2**0.5 - 1) * large)


@inlined
def filled_sectors(weights: Floats) -> float:
    """How many sectors these weights would fill evenly."""
    total, squares = 0.0, 1e-9
    for weight in weights:
        total, squares = total + weight, squares + weight * weight
    return total * total / squares


@kernel
def support(
    points: Floats, rows: Integers, cylinder: Cylinder, half_length_m: float, noise_m: float
) -> Support:
    centre, axis, radius = cylinder
    first, second = frame(axis)
    band = band_m(radius, noise_m)
    on = off = 0
    squares, seen = 0.0, np.zeros(SECTORS)
    for i in rows:
        offset = minus(row(points, i), centre)
        if abs(dot(offset, axis)) < half_length_m:
            x, y = dot(offset, first), dot(offset, second)
            residual = math.sqrt(x * x + y * y) - radius
            if abs(residual) < band:
                on += 1
                squares += residual * residual
                seen[sector_of(x, y)] += 1
            elif residual < OUTER_BANDS * band:
                off += 1
    return Support(on, off, filled_sectors(seen), math.sqrt(squares / max(on, 1)))


@inlined
def circle_through(a: Vector, b: Vector, c: Vector, axis: Vector) -> Cylinder:
    """The cylinder along an axis whose side holds three points; its radius may be infinite."""
    u, v = across(minus(b, a), axis), across(minus(c, a), axis)
    uu, uv, vv = dot(u, u), dot(u, v), dot(v, v)
    twice_area = 2 * (uu * vv - uv * uv)
    if twice_area < 1e-18:
        return Cylinder(a, axis, math.inf)
    centre = moved(moved(a, u, vv * (uu - uv) / twice_area), v, uu * (vv - uv) / twice_area)
    return Cylinder(centre, axis, norm(minus(centre, a)))

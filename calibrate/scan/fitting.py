"""Fitting one cylinder to points among which some belong to other things."""

import math
from typing import NamedTuple

import numpy as np

from calibrate.arrays import Floats, Integers
from calibrate.compiled import inlined, kernel
from calibrate.scan.vectors import Vector, across, dot, frame, minus, moved, norm, row, unit

_ITERATIONS = 8
_SECTORS = 16
_POINTS_A_FIT = 600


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
def band_m(radius_m: float) -> float:
    """How far bark, noise, sway and an oval section take a point from the side."""
    return min(0.004 + 0.14 * radius_m, 0.009 + 0.1 * radius_m, 0.08)


@kernel
def fit_cylinder(
    points: Floats, rows: Integers, guess: Cylinder, half_length_m: float, stiffness: float
) -> Cylinder:
    """Gauss-Newton with Tukey's weights, on the points within a length of the axis.

    The guess holds the radius and the tilt with the weight of `stiffness` points, which decides
    them where only a narrow strip of the side was seen.
    """
    centre, axis, radius = guess
    system = np.empty((5, 6))
    tolerance = 2 * band_m(radius) + 0.2 * radius
    for _ in range(_ITERATIONS):
        first, second = frame(axis)
        system[:] = 0.0
        for index in range(0, len(rows), len(rows) // _POINTS_A_FIT + 1):
            offset = minus(row(points, rows[index]), centre)
            x, y, along = dot(offset, first), dot(offset, second), dot(offset, axis) / half_length_m
            if abs(along) >= 1:
                continue
            distance = math.sqrt(x * x + y * y) + 1e-12
            if abs(distance - radius) < tolerance:
                weight = (1 - ((distance - radius) / tolerance) ** 2) ** 2 * (1 - along**4)
                x, y = x / distance, y / distance
                slope = (x, y, along * x, along * y, 1.0, distance - radius)
                for i in range(5):
                    for j in range(6):
                        system[i, j] += weight * slope[i] * slope[j]
        shift = minus(guess.centre, centre)
        for i, hold, wanted in (
            (0, 0.1, dot(shift, first)),
            (1, 0.1, dot(shift, second)),
            (2, stiffness, dot(guess.axis, first) * half_length_m),
            (3, stiffness, dot(guess.axis, second) * half_length_m),
            (4, stiffness, guess.radius_m - radius),
        ):
            system[i, i] += hold
            system[i, 5] += hold * wanted
        _solve(system)
        centre = moved(moved(centre, first, system[0, 5]), second, system[1, 5])
        axis = moved(axis, first, system[2, 5] / half_length_m)
        axis = unit(moved(axis, second, system[3, 5] / half_length_m))
        radius = max(radius + system[4, 5], 1e-4)
        tolerance = max(0.7 * tolerance, 1.5 * band_m(radius))
    return Cylinder(centre, axis, radius)


@inlined
def _solve(system: Floats) -> None:
    """Gauss-Jordan on a positive definite system; the last column becomes the solution."""
    size = len(system)
    for pivot in range(size):
        for j in range(size, pivot - 1, -1):
            system[pivot, j] /= system[pivot, pivot]
        for i in range(size):
            if i != pivot:
                for j in range(size, pivot - 1, -1):
                    system[i, j] -= system[i, pivot] * system[pivot, j]


@kernel
def support(points: Floats, rows: Integers, cylinder: Cylinder, half_length_m: float) -> Support:
    centre, axis, radius = cylinder
    first, second = frame(axis)
    band = band_m(radius)
    on = off = 0
    squares, seen = 0.0, np.zeros(_SECTORS)
    for i in rows:
        offset = minus(row(points, i), centre)
        if abs(dot(offset, axis)) < half_length_m:
            residual = norm(across(offset, axis)) - radius
            if abs(residual) < band:
                on += 1
                squares += residual * residual
                turn = math.atan2(dot(offset, first), dot(offset, second)) / (2 * math.pi)
                seen[int((turn + 0.5) * _SECTORS) % _SECTORS] += 1
            elif residual < 3 * band:
                off += 1
    crowding = 1e-9
    for count in seen:
        crowding += count * count
    return Support(on, off, on * on / crowding, math.sqrt(squares / max(on, 1)))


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

"""Three-vectors as tuples, which kernels keep in registers."""

import math
from typing import SupportsIndex

from calibrate.arrays import Floats
from calibrate.kernels.compiling import inlined

Vector = tuple[float, float, float]


@inlined
def row(points: Floats, i: SupportsIndex) -> Vector:
    return points[i, 0], points[i, 1], points[i, 2]


@inlined
def put(points: Floats, i: int, a: Vector) -> None:
    points[i, 0], points[i, 1], points[i, 2] = a


@inlined
def minus(a: Vector, b: Vector) -> Vector:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@inlined
def moved(a: Vector, direction: Vector, by: float) -> Vector:
    return a[0] + by * direction[0], a[1] + by * direction[1], a[2] + by * direction[2]


@inlined
def dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inlined
def cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@inlined
def norm(a: Vector) -> float:
    return math.sqrt(dot(a, a))


@inlined
def unit(a: Vector) -> Vector:
    """The direction of a vector; up for the zero vector."""
    length = norm(a)
    return (a[0] / length, a[1] / length, a[2] / length) if length > 0 else (0.0, 0.0, 1.0)


@inlined
def across(a: Vector, axis: Vector) -> Vector:
    """The part of a vector at right angles to a unit axis."""
    return moved(a, axis, -dot(a, axis))


@inlined
def frame(axis: Vector) -> tuple[Vector, Vector]:
    """Two unit vectors at right angles to a unit axis and to each other."""
    first = unit(across((1.0, 0.0, 0.0) if abs(axis[0]) < 0.9 else (0.0, 1.0, 0.0), axis))
    return first, cross(axis, first)


@inlined
def heading(line: Floats, i: int, span: int) -> Vector:
    """The direction of a line of points, from `span` before point `i` to as many after it."""
    return unit(minus(row(line, min(i + span, len(line) - 1)), row(line, max(i - span, 0))))

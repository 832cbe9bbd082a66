"""Where the segments are. Branches sink as they age, so all are placed anew from the base."""

import numpy as np

from calibrate.kernels.compiling import inlined, kernel
from calibrate.models.lignum.segments import TOP_ORDER, Segment, Segments, Vector, tip, vector

_ANGLES = np.radians(np.arange(90))
_COSINES, _SINES = np.cos(_ANGLES), np.sin(_ANGLES)  # by whole degrees
_BRANCHING_DEGREES = 45
_FORKING_DEGREES = 30
_DEGREES_PER_BEND = 2


@inlined
def _mix(a: Vector, of_a: float, b: Vector, of_b: float) -> Vector:
    return a[0] * of_a + b[0] * of_b, a[1] * of_a + b[1] * of_b, a[2] * of_a + b[2] * of_b


@inlined
def _cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@inlined
def _roll(heading: Vector, left: Vector, segment: Segment) -> Vector:
    return _mix(left, segment.roll[0], _cross(heading, left), segment.roll[1])


@inlined
def _pitch(heading: Vector, left: Vector, degrees: int) -> Vector:
    return _mix(heading, _COSINES[degrees], _cross(heading, left), -_SINES[degrees])


@inlined
def _turn(heading: Vector, left: Vector, degrees: int) -> tuple[Vector, Vector]:
    cosine, sine = _COSINES[degrees], _SINES[degrees]
    return _mix(heading, cosine, left, sine), _mix(left, cosine, heading, -sine)


@inlined
def _incline(heading: Vector, left: Vector, degrees: int) -> tuple[Vector, Vector]:
    """Swing the frame about a level axis until the heading is so far from the vertical."""
    reach = np.sqrt(heading[0] ** 2 + heading[1] ** 2)
    # A vertical heading has no azimuth to keep, but then its left is level and will serve.
    axis = (-heading[1] / reach, heading[0] / reach, 0.0) if reach > 1e-9 else left
    inclined = (axis[1] * _SINES[degrees], -axis[0] * _SINES[degrees], _COSINES[degrees])
    across = _cross(heading, axis)
    on_axis = left[0] * axis[0] + left[1] * axis[1]
    off_axis = left[0] * across[0] + left[1] * across[1] + left[2] * across[2]
    return inclined, _mix(axis, on_axis, _cross(inclined, axis), off_axis)


@inlined
def _set_frame(segment: Segment, start: Vector, heading: Vector, left: Vector) -> None:
    for k in range(3):
        segment.start_m[k], segment.heading[k], segment.left[k] = start[k], heading[k], left[k]


@kernel
def place_bending(segments: Segments, half_years: int) -> None:
    """The pine of Sievänen et al. (2018). `half_years` is 1 while shoots form and 2 after."""
    for i in range(1, len(segments)):
        segment = segments[i]
        mother = segments[segment.parent]
        heading, left = vector(mother.heading), vector(mother.left)
        bends = 2 * segment.age + half_years
        if segment.is_lateral:
            left = _roll(heading, left, segment)
            if segment.order == 2:
                degrees = _BRANCHING_DEGREES + _DEGREES_PER_BEND * min(bends, 22)
            else:
                heading, left = _turn(heading, left, _FORKING_DEGREES)
                degrees = _DEGREES_PER_BEND * min(bends, 20)
            heading = _pitch(heading, left, degrees)
        elif 1 < segment.order < TOP_ORDER:
            heading, left = _incline(heading, left, _BRANCHING_DEGREES)
            heading = _pitch(heading, left, _DEGREES_PER_BEND * min(bends - 1, 22))
        _set_frame(segment, tip(mother), heading, left)


@kernel
def place_straight(segments: Segments, half_years: int) -> None:
    """Perttunen et al. (1996, Fig. 5): straight axes that fork at 45 degrees, never downwards."""
    for i in range(1, len(segments)):
        segment = segments[i]
        mother = segments[segment.parent]
        heading, left = vector(mother.heading), vector(mother.left)
        if segment.is_lateral:
            left = _roll(heading, left, segment)
            heading = _pitch(heading, left, _BRANCHING_DEGREES)
            if heading[2] < 0:
                heading, left = _incline(heading, left, 89)
        _set_frame(segment, tip(mother), heading, left)

"""The settings that the C++ LIGNUM takes from elsewhere than its parameter files proper."""

import math

import numpy as np

from calibrate.formats.parameter_sets import Knots, ParameterSet

# The program reads the forest's extinction from the shoots' extinction curve, at a right angle.
# A step just before that angle therefore sets the one and leaves the other alone.
_RIGHT_ANGLE_RAD = math.pi / 2
_BEFORE_STEP_RAD = 1.5707963
_AFTER_STEP_RAD = 1.6

_FLAGS_OF_SETTINGS = {"heartwood_age": "-hw", "pairwise_years": "-voxelCalculation"}
_FLAGS_OF_RULES = {
    "ebh": "-EBH",
    "budview": "-budViewFunction",
    "boost": "-adHoc",
    "space": "-space2 -space2Distance {space_radius}",
}
SETTINGS = ("forest_extinction", "space_radius", *_FLAGS_OF_SETTINGS)


def command_line(parameters: ParameterSet, years: int, meta_file: str) -> str:
    """The command that grows this set's tree, from inside its exported folder."""
    plain = {
        name: np.format_float_positional(float(parameters.values[name]), trim="-")
        for name in SETTINGS
    }
    words = [f"crowndens {years} {meta_file}"]
    words += [f"{flag} {plain[name]}" for name, flag in _FLAGS_OF_SETTINGS.items()]
    words.append("-toFile out.dat")
    chosen = parameters.rules.split("+")
    words += [flag.format(**plain) for rule, flag in _FLAGS_OF_RULES.items() if rule in chosen]
    return " ".join(words)


def join_extinctions(of_shoots: Knots, of_forest: float) -> Knots:
    """The one curve from which the program reads both."""
    if _value_at(of_shoots, _RIGHT_ANGLE_RAD) == of_forest:
        return of_shoots
    return (
        *(knot for knot in of_shoots if knot[0] < _BEFORE_STEP_RAD),
        (_BEFORE_STEP_RAD, _value_at(of_shoots, _BEFORE_STEP_RAD)),
        (_RIGHT_ANGLE_RAD, of_forest),
        (_AFTER_STEP_RAD, of_forest),
    )


def split_extinctions(knots: Knots) -> tuple[Knots, float]:
    """The shoots' curve and the forest's value, of any curve that the program may be given."""
    of_forest = _value_at(knots, _RIGHT_ANGLE_RAD)
    before = tuple(knot for knot in knots if knot[0] <= _BEFORE_STEP_RAD)
    if len(before) < 2 or before[-1][0] != _BEFORE_STEP_RAD:
        return knots, of_forest
    is_implied = len(before) > 2 and _value_at(before[:-1], _BEFORE_STEP_RAD) == before[-1][1]
    return before[:-1] if is_implied else before, of_forest


def _value_at(knots: Knots, x: float) -> float:
    """Exact at a knot, and extended beyond both ends as in the program."""
    left = min(max(sum(knot[0] <= x for knot in knots) - 1, 0), len(knots) - 2)
    (x0, y0), (x1, y1) = knots[left : left + 2]
    return y1 if x == x1 else y0 + (y1 - y0) / (x1 - x0) * (x - x0)

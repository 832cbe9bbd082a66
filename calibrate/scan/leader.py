"""The top of the stem, where it is too thin or too hidden to be fitted."""

import numpy as np

from calibrate.arrays import Floats
from calibrate.scan.centring import Stations, Surroundings, centre_path
from calibrate.scan.paths import Paths

_WINDING = 1.03  # the length of a path over its chord
_IN_LINE = 0.97  # the cosine of 14 degrees
_CLUTTER_M = 0.018
_SMOOTHING_ROUNDS = 12


def with_leader(around: Surroundings, stem: Stations, paths: Paths, step_m: float) -> Stations:
    """Carry the stem on from its last fitted section to the top that it bears."""
    # The first try shows how much farther the stem can be seen, and so which top is above it.
    first = _led_above(stem.centre[-1], around, stem, paths, step_m)
    return _straightened(_led_above(first.centre[first.hollow][-1], around, stem, paths, step_m))


def _led_above(
    place: Floats, around: Surroundings, stem: Stations, paths: Paths, step_m: float
) -> Stations:
    patches = around.grid.points
    near_top = len(stem.centre) - 1 - (3 * stem.radius_m[-1] + 6 * step_m) / step_m
    merit = patches[:, 2] - 0.7 * np.hypot(*(patches - place)[:, :2].T)
    merit[paths.entry < max(near_top, 0)] = -np.inf
    path = [int(np.argmax(merit))]
    if merit[path[0]] < stem.centre[-1, 2] + step_m:
        return stem
    while paths.previous[path[-1]] >= 0:
        path.append(paths.previous[path[-1]])
    kept = max(paths.entry[path[0]] + 1, 2)
    line = np.vstack([stem.centre[kept - 1], patches[path[::-1]]])
    leader = centre_path(around, line, step_m, 1.3 * stem.radius_m[-1] + step_m)
    pairs = zip(stem, leader, strict=True)
    return Stations._make(np.concatenate([a[:kept], b[1:]]) for a, b in pairs)


def _straightened(stem: Stations) -> Stations:
    """Where foliage or gaps hide the stem, the path wanders and the stem does not."""
    centre = stem.centre
    loose = np.flatnonzero(~stem.hollow[:-1])
    for _ in range(_SMOOTHING_ROUNDS):
        centre[loose] = (centre[loose - 1] + centre[loose] + centre[loose + 1]) / 3
    top = slice(np.flatnonzero(stem.hollow)[-1], None)
    length_m = np.linalg.norm(np.diff(centre[top], axis=0), axis=1).sum()
    chord, below = centre[-1] - centre[top.start], centre[top.start] - centre[top.start // 2]
    chord_m = np.linalg.norm(chord)
    in_line = chord @ below > _IN_LINE * chord_m * np.linalg.norm(below)
    hidden = np.median(stem.radius_m[top]) > _CLUTTER_M or stem.bridged[top].mean() > 0.2
    if hidden and in_line and length_m > _WINDING * chord_m:
        centre[top] = np.linspace(centre[top.start], centre[-1], len(centre[top]))
        stem.bridged[top] = True
    return stem

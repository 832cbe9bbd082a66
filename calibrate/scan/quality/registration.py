"""Double bark: the sign that the scans of a tree were badly put together."""

import math
from itertools import product
from typing import NamedTuple

import numpy as np

from calibrate.arrays import Floats
from calibrate.kernels.compiling import kernel
from calibrate.notes import Note
from calibrate.scan.geometry.cylinder_fitting import add_equation, solve
from calibrate.scan.geometry.grid import Grid
from calibrate.scan.spoils import NEEDLES, THICKNESS
from calibrate.scan.stem.girth import cross_section
from calibrate.scan.stem.main_stem import Stem

_SECTIONS = 10
_SEARCHED_SHARES = (0.05, 0.7)  # of the fitted stem: above the roots, and below what sways
_HALF_LENGTH_M = 0.1
_LARGEST_SHIFT_M = 0.12
_FEWEST_POINTS = 40

# Fitting two circles
_DIRECTIONS = 4  # in which they start apart
_START_RADII = (0.3, 0.8)  # and how far
_ITERATIONS = 10
_NARROWING = 0.7
_FINEST_TOLERANCE_M = 0.004
_MISFIT_QUANTILE = 0.75  # A limb's points may lie beyond it.
_BARK_MISFITS = 3.0

# Whether they are two
_LEAST_SHIFT_M = 0.015  # Sway and rough bark give as much.
_LEAST_SHIFT_MISFITS = 4.0  # Noise alone parts the circles by three.
_LEAST_SIDE_SHARE = 0.15  # of the points, on each circle
_AGREEING = 0.85  # the cosine between the shifts of two sections
_LEAST_SHARE = 0.6  # of the sections

# Whether they are an oval stem instead
_BETTER_THAN_OVAL = 0.65  # the misfit of two circles over that of an oval
_WIDEST_OVAL_SHARE = 0.25  # of the diameter; a sound stem is not so far out of round
_TAPERED_SHARE = 0.8  # Where the radius falls to this share, an oval's excess falls with it.


class _Double(NamedTuple):
    shift_m: Floats  # from one circle to the other
    radius_m: float
    beats_oval: bool


def double_bark_doubts(sample: Grid, stem: Stem) -> list[Note]:
    """Warn if the stem's sections are two circles, shifted alike all the way up."""
    last = len(stem.centre) - 1
    span = stem.centre[last // 2 + 1] - stem.centre[0]
    axis = tuple(span / np.linalg.norm(span))
    doubles: list[_Double] = []
    for tried, i in enumerate((last * np.linspace(*_SEARCHED_SHARES, _SECTIONS)).astype(int)):
        if len(doubles) + _SECTIONS - tried < _LEAST_SHARE * _SECTIONS:
            return []
        radius_m = float(stem.radius_m[i])
        width_m = radius_m + min(_LARGEST_SHIFT_M, 2 * radius_m)
        places = cross_section(sample, tuple(stem.centre[i]), axis, _HALF_LENGTH_M, width_m)
        if len(places) >= _FEWEST_POINTS and (double := _as_double(places, radius_m)):
            doubles.append(double)
    doubles = _agreeing(doubles)
    if len(doubles) < _LEAST_SHARE * _SECTIONS or _is_oval(doubles):
        return []
    shift_m = np.median([np.hypot(*double.shift_m) for double in doubles])
    message = (
        f"the bark shows twice, about {100 * shift_m:.0f} cm apart, so the scanner positions "
        "are badly registered and the diameters are wrong; register the scans again"
    )
    return [Note("double-bark", message, spoils=(*THICKNESS, *NEEDLES, "length_share"))]


def _agreeing(doubles: list[_Double]) -> list[_Double]:
    ways = np.array([double.shift_m / np.hypot(*double.shift_m) for double in doubles])
    agree = abs(ways @ ways.T) > _AGREEING
    return [doubles[i] for i in np.flatnonzero(agree[agree.sum(axis=1).argmax()])]


def _is_oval(doubles: list[_Double]) -> bool:
    sizes_m = np.array([(np.hypot(*double.shift_m), double.radius_m) for double in doubles])
    third = len(doubles) // 3
    shift_share, radius_share = np.median(sizes_m[-third:], 0) / np.median(sizes_m[:third], 0)
    is_constant = radius_share < _TAPERED_SHARE and shift_share > radius_share ** (1 / 3)
    is_extreme = np.median(sizes_m[:, 0] / (2 * sizes_m[:, 1])) > _WIDEST_OVAL_SHARE
    return not (is_constant or is_extreme or np.median([each.beats_oval for each in doubles]) == 1)


def _as_double(places: Floats, radius_m: float) -> _Double | None:
    turns = np.pi * np.arange(_DIRECTIONS) / _DIRECTIONS
    fits = [fit_two_circles(places, radius_m, *start) for start in product(_START_RADII, turns)]
    misfits_m = np.quantile([misses_m for _, misses_m in fits], _MISFIT_QUANTILE, axis=1)
    fit, misses_m = fits[int(np.argmin(misfits_m))]
    middle, half, radius_m, misfit_m = fit[:2], fit[2:4], fit[4], misfits_m.min()
    if 2 * np.hypot(*half) < max(_LEAST_SHIFT_M, _LEAST_SHIFT_MISFITS * misfit_m):
        return None
    bark = places[misses_m <= _BARK_MISFITS * misfit_m, :2] - middle
    one, other = (abs(np.hypot(*(bark - side * half).T) - radius_m) for side in (-1, 1))
    if not _LEAST_SIDE_SHARE < (one < other).mean() < 1 - _LEAST_SIDE_SHARE:
        return None
    return _Double(2 * half, radius_m, misfit_m < _BETTER_THAN_OVAL * _oval_misfit_m(bark))


def _oval_misfit_m(places: Floats) -> float:
    turn = np.arctan2(places[:, 1], places[:, 0])[:, None] * [1, 2]
    terms = np.column_stack([np.ones(len(places)), np.cos(turn), np.sin(turn)])
    distance_m = np.hypot(*places.T)
    misses_m = distance_m - terms @ np.linalg.lstsq(terms, distance_m)[0]
    return float(np.quantile(abs(misses_m), _MISFIT_QUANTILE))


@kernel
def fit_two_circles(
    places: Floats, radius_m: float, start_radii: float, turn: float
) -> tuple[Floats, Floats]:
    """Two circles of one size: their midpoint, half the way between them, and their radius.

    Also returns each point's distance from the nearer circle.
    """
    half_m = tolerance_m = start_radii * radius_m / 2
    radius_m -= half_m * 2 / np.pi  # The one circle was a mean of the two.
    fit = np.array([0.0, 0.0, half_m * math.cos(turn), half_m * math.sin(turn), radius_m])
    system, misses_m = np.empty((5, 6)), np.empty(len(places))
    for _ in range(_ITERATIONS):
        system[:] = 0.0
        for k in range(len(places)):
            slope = (0.0, 0.0, 0.0, 0.0, 0.0, np.inf)
            for side in (-1.0, 1.0):
                x, y = places[k, 0] - fit[0] - side * fit[2], places[k, 1] - fit[1] - side * fit[3]
                distance_m = math.sqrt(x * x + y * y) + 1e-12
                if abs(distance_m - fit[4]) < abs(slope[5]):
                    x, y = x / distance_m, y / distance_m
                    slope = (x, y, side * x, side * y, 1.0, distance_m - fit[4])
            misses_m[k] = abs(slope[5])
            add_equation(system, slope, 1 / (1 + (slope[5] / tolerance_m) ** 2))
        for i in range(5):
            system[i, i] += 0.1  # keeps it solvable when one circle has no points
        solve(system)
        for i in range(5):
            fit[i] += system[i, 5]
        tolerance_m = max(_NARROWING * tolerance_m, _FINEST_TOLERANCE_M)
    return fit, misses_m

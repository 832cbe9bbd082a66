"""Measuring the stem as a tape would: all the way round, and under the limbs."""

import math
from typing import NamedTuple

import numpy as np

from calibrate.arrays import Flags, Floats, Integers
from calibrate.kernels.compiling import kernel
from calibrate.kernels.threads import in_parts
from calibrate.scan.geometry.cylinder_fitting import (
    BARK_BANDS,
    OUTER_BANDS,
    SECTORS,
    add_equation,
    band_m,
    filled_sectors,
    sector_of,
    solve,
)
from calibrate.scan.geometry.grid import Grid, in_ball
from calibrate.scan.geometry.vectors import (
    Vector,
    dot,
    frame,
    heading,
    minus,
    moved,
    put,
    row,
)

THINNEST_RADIUS_M = 0.03  # Below it, needles can hide a shoot well enough to seem its bark.

_ENOUGH_POINTS = 150  # A section grows longer until it has so many.
_POINT_LIMIT = 600
_LONGEST_HALF_M = 0.3
_LONGEST_UNCLEAR_M = 1.5
_DEEPEST_SHARE = 0.035  # of the radius, by which a girth may fall short of the first fit,
_SHARP_M = 0.002  # or by twice the noise less this
_FEWEST_POINTS = 12
_FEWEST_SECTORS = 5.0
_ITERATIONS = 10
_NARROWING = 0.7
# Bark lies within the largest of so many deviations of noise, radii and metres of the circle.
_BARK_DEVIATIONS, _BARK_SHARE, _BARK_M = 3.0, 0.12, 0.006
_SPARSE_SECTOR_POINTS = 2.0  # A sector with fewer counts for less than the others.
_CLUTTERED_SHARE = 0.1  # points just outside the bark, for each on it
_HIDDEN_SHARE = 0.3  # the same, where the fit is no longer believed
_INWARD_REACH = 2.0  # Wood is opaque, so among clutter the inner points are the bark.


class Girths(NamedTuple):
    centre: Floats
    radius_m: Floats  # with the noise still in it
    is_clear: Flags  # whether the bark shows well enough for the radius to be believed


def measure_girths(
    sample: Grid, centre: Floats, radius_m: Floats, step_m: float, noise_m: float
) -> Girths:
    """Refit a stem's stations, about one in each radius of length; the others follow those."""
    progress = np.cumsum(step_m / np.maximum(radius_m, 2 * step_m))
    chosen = np.unique(np.floor(progress), return_index=True)[1]
    chosen = chosen[radius_m[chosen] > THINNEST_RADIUS_M]
    shift, fitted_m = np.zeros((len(chosen), 3)), np.zeros(len(chosen))
    in_parts(
        lambda a, b: _measure(
            sample, centre, radius_m, chosen[a:b], step_m, noise_m, shift[a:b], fitted_m[a:b]
        ),
        len(chosen),
    )
    clear, stations = fitted_m > 0, np.arange(len(centre))
    # A knobbly stem draws the fit into its hollows, which a tape would span.
    least_m = radius_m[chosen] - np.maximum(
        _DEEPEST_SHARE * radius_m[chosen], 2 * noise_m - _SHARP_M
    )
    fitted_m = np.maximum(fitted_m, least_m)
    if not clear.any():
        return Girths(centre, radius_m, np.zeros(len(centre), bool))

    def spread(values: Floats) -> Floats:
        return np.interp(stations, chosen[clear], values[clear])

    is_below_last = stations <= chosen[clear][-1]
    # Across a long unclear stretch, the stem may taper in any way, so it keeps its first fit.
    after = np.searchsorted(chosen[clear], stations).clip(max=clear.sum() - 1)
    gap_m = step_m * np.diff(chosen[clear], prepend=0)[after]
    is_refitted = is_below_last & (gap_m <= _LONGEST_UNCLEAR_M + 2 * radius_m)
    moves = np.column_stack([spread(along) for along in shift.T]) * is_refitted[:, None]
    # At a whorl, the stem thins in a step, which the first fit places better than a line would.
    ends_m = fitted_m[clear][[np.maximum(after - 1, 0), after]]
    is_whorl = np.diff(np.flatnonzero(clear), prepend=0)[after] > 1
    stepped_m = np.clip(radius_m, ends_m.min(axis=0), ends_m.max(axis=0))
    radius_m = np.where(is_refitted, np.where(is_whorl, stepped_m, spread(fitted_m)), radius_m)
    return Girths(centre + moves, radius_m, is_below_last)


@kernel
def _measure(
    sample: Grid,
    centre: Floats,
    radius_m: Floats,
    chosen: Integers,
    step_m: float,
    noise_m: float,
    shift: Floats,
    fitted_m: Floats,
) -> None:
    for index, i in enumerate(chosen):
        half_m = max(radius_m[i], 2 * step_m)
        width_m = radius_m[i] + 2 * _first_tolerance_m(radius_m[i], noise_m)
        while True:
            axis = heading(centre, i, int(half_m / step_m) + 1)
            places = cross_section(sample, row(centre, i), axis, half_m, width_m)
            if len(places) >= _ENOUGH_POINTS or half_m >= _LONGEST_HALF_M:
                break
            half_m = min(2 * half_m, _LONGEST_HALF_M)
        x, y, fitted_m[index] = fit_girth(places, radius_m[i], noise_m)
        first, second = frame(axis)
        put(shift, index, moved(moved((0.0, 0.0, 0.0), first, x), second, y))


@kernel
def cross_section(
    sample: Grid, centre: Vector, axis: Vector, half_m: float, width_m: float
) -> Floats:
    """Some of the points in a cylinder, as two coordinates across its axis and one along it."""
    found = np.empty(len(sample.points), np.int64)
    rows = in_ball(sample, centre, math.hypot(half_m, width_m), found)
    first, second = frame(axis)
    places, count = np.empty((_POINT_LIMIT, 3)), 0
    for i in rows[:: len(rows) // _POINT_LIMIT + 1]:
        offset = minus(row(sample.points, i), centre)
        x, y, along_m = dot(offset, first), dot(offset, second), dot(offset, axis)
        put(places, count, (x, y, along_m))
        count += abs(along_m) < half_m and x * x + y * y < width_m**2
    return places[:count]


@kernel
def _first_tolerance_m(radius_m: float, noise_m: float) -> float:
    return 2 * band_m(radius_m, noise_m) + _BARK_SHARE * radius_m


@kernel
def fit_girth(places: Floats, radius_m: float, noise_m: float) -> tuple[float, float, float]:
    """The centre and radius of a circle near the origin; the radius is 0 if it is unclear.

    Each sector counts alike, so that a few points on the far side outweigh the curvature of the
    many on the near side.
    """
    x = y = 0.0
    outer_m, reach = _first_tolerance_m(radius_m, noise_m), 1.0
    sums, system = np.empty((SECTORS, 3, 4)), np.empty((3, 4))
    for _ in range(_ITERATIONS):
        bark_m = max(_BARK_DEVIATIONS * noise_m, _BARK_SHARE * radius_m, _BARK_M)
        outer_m = max(_NARROWING * outer_m, bark_m)
        sums[:], on, off = 0.0, 0, 0
        for k in range(len(places)):
            u, v = places[k, 0] - x, places[k, 1] - y
            distance_m = math.sqrt(u * u + v * v) + 1e-12
            miss_m = distance_m - radius_m
            on += abs(miss_m) < bark_m / BARK_BANDS
            off += miss_m < 2 * bark_m
            share = miss_m / (outer_m * (reach if miss_m < 0 else 1.0))
            if abs(share) < 1:
                weight, sector = (1 - share * share) ** 2, sector_of(u, v)
                add_equation(sums[sector], (u / distance_m, v / distance_m, 1.0, miss_m), weight)
        off -= on
        reach = _INWARD_REACH if off > _CLUTTERED_SHARE * on else 1.0
        system[:] = 0.0
        for sector in range(SECTORS):
            for i in range(3):
                system[i, i] += 1e-4
                for j in range(i, 4):
                    system[i, j] += sums[sector, i, j] / (
                        sums[sector, 2, 2] + _SPARSE_SECTOR_POINTS
                    )
        solve(system)
        x, y, radius_m = x + system[0, 3], y + system[1, 3], radius_m + system[2, 3]
    # Higher up, sway blurs the bark beyond the noise, so here the whole band counts as bark.
    band = band_m(radius_m, noise_m)
    on = off = 0
    for k in range(len(places)):
        miss_m = math.hypot(places[k, 0] - x, places[k, 1] - y) - radius_m
        on, off = on + (abs(miss_m) < band), off + (miss_m < OUTER_BANDS * band)
    is_clear = (
        on >= _FEWEST_POINTS
        and off - on < _HIDDEN_SHARE * on
        and filled_sectors(sums[:, 2, 2]) > _FEWEST_SECTORS
    )
    return x, y, radius_m if is_clear else 0.0

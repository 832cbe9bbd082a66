"""Stretches of stem, seen in voxels as tubes that are much fuller than the air round them.

A tube need not be hollow. A thin stem, or one scanned while walking, is a solid rod of voxels.
"""

import math
from typing import NamedTuple

import numpy as np

from calibrate.arrays import Floats, Integers
from calibrate.kernels.compiling import inlined, kernel
from calibrate.scan.geometry.cylinder_fitting import (
    SECTORS,
    Cylinder,
    add_equation,
    circle_through,
    filled_sectors,
    put_cylinder,
    sector_of,
    solve,
    stepped,
)
from calibrate.scan.geometry.grid import Grid, in_ball
from calibrate.scan.geometry.neighbours import Shapes
from calibrate.scan.geometry.vectors import (
    Vector,
    across,
    cross,
    dot,
    frame,
    minus,
    moved,
    norm,
    row,
    unit,
)

RADIUS, CONTRAST = 6, 7  # A row of an array of tubes holds the centre, the axis, and then these.

_THICKEST_RADIUS_M = 1.5
LEAST_RISE = 0.64  # of a unit axis: a stem leans at most 50 degrees, and a fallen log more
_SLICES = 8  # along a tube
_VOTERS = 96
_FIT_ROUNDS = 5
_FIT_VOXELS = 400
_SHELL_BANDS = 3  # The air that a tube is compared with reaches this many bands from its side.
_SURE_CONTRAST, _SURE_SLICES = 4.0, 7  # to start a stem
_LEAST_CONTRAST, _LEAST_SLICES = 2.5, 5  # to carry one on, among branches
_STRAY_VOXELS = 2  # are assumed in any air, so that a few voxels in a row are not yet a stem
_HOPELESS_CONTRAST, _CLEAR_CONTRAST = 1.5, 15.0  # Between these a long tube is tried too.
_LONG, _LONG_PREFERRED = 2.5, 1.6  # its length, and the handicap of the short one in contrast
_LOOSE, _STIFF = 0.5, 4.0  # voxels' weight on the radius of a first guess, and on that of a stem
_THIN_RADIUS = 2.0  # voxels; a thinner stem shows no round side
_FACING, _FACING_SHARE = 0.8, 0.55  # the cosine of a normal with the radius, and how many need it
_FEWEST_SECTORS = 4.5  # of 16. One scanner position sees over a quarter of the girth.
_LONGEST_GAP = 8  # half lengths of a tube, over which a stem may be hidden
_CONFIRMING = 3  # Foliage can pass for one tube beyond a gap, but seldom for three in a row.
_MOST_TUBES = 1000


class Evidence(NamedTuple):
    slices: int  # that hold a voxel on the side
    contrast: float  # how many times fuller the side is than the rest


@inlined
def band_m(radius_m: float, side_m: float) -> float:
    """How far thinning, noise, bark and an oval section take a voxel from the side."""
    return 0.7 * side_m + min(0.1 * radius_m, 0.04)


@inlined
def half_length_m(radius_m: float, side_m: float) -> float:
    return max(8 * side_m, 1.5 * radius_m)


@kernel
def guess_tubes(
    grid: Grid, weights: Floats, shapes: Shapes, seeds: Integers, side_m: float, draws: Floats
) -> Floats:
    """For each seed a row of the best tube through it: centre, axis, radius and score."""
    guesses = np.zeros((len(seeds), 8))
    found = np.empty(len(grid.points), np.int64)
    for k, seed in enumerate(seeds):
        ball_m = half_length_m(0.0, side_m)
        while ball_m < _THICKEST_RADIUS_M:
            rows = in_ball(grid, row(grid.points, seed), ball_m, found)
            tube, share = _likeliest(
                grid.points, weights, shapes, seed, rows, ball_m, side_m, draws
            )
            if share <= 0:
                break
            tube, seen = _fit_either(grid, weights, tube, side_m, _LOOSE, found)
            if (
                seen.contrast > max(_SURE_CONTRAST, guesses[k, CONTRAST])
                and seen.slices >= _SURE_SLICES
                and tube.axis[2] > LEAST_RISE
                and _is_bark(grid, shapes.normal, tube, side_m, found)
            ):
                put_cylinder(guesses, k, tube, seen.contrast)
            if tube.radius_m < 0.6 * ball_m:
                break
            ball_m *= 2.5
    return guesses


@inlined
def _is_bark(grid: Grid, normals: Floats, tube: Cylinder, side_m: float, found: Integers) -> bool:
    """Whether a thick tube's voxels face outwards and spread round it, unlike clumps of leaves."""
    if tube.radius_m < _THIN_RADIUS * side_m:
        return True
    first, second = frame(tube.axis)
    seen, on, facing = np.zeros(SECTORS), 0, 0
    ball_m = math.hypot(half_length_m(tube.radius_m, side_m), tube.radius_m)
    for i in in_ball(grid, tube.centre, ball_m, found):
        outward = across(minus(row(grid.points, i), tube.centre), tube.axis)
        if abs(norm(outward) - tube.radius_m) < band_m(tube.radius_m, side_m):
            on += 1
            if abs(dot(unit(outward), row(normals, i))) > _FACING:
                facing += 1
                seen[sector_of(dot(outward, first), dot(outward, second))] += 1
    return facing > _FACING_SHARE * on and filled_sectors(seen) > _FEWEST_SECTORS


@kernel
def _likeliest(
    points: Floats,
    weights: Floats,
    shapes: Shapes,
    seed: int,
    rows: Integers,
    ball_m: float,
    side_m: float,
    draws: Floats,
) -> tuple[Cylinder, float]:
    """Random sample consensus among rods through the seed, and circles through it and two more."""
    here = row(points, seed)
    best, most = Cylinder(here, (0.0, 0.0, 1.0), side_m / 2), 0.0
    for trial in range(len(draws)):
        b, c = rows[int(draws[trial, 0] * len(rows))], rows[int(draws[trial, 1] * len(rows))]
        axis: Vector = (0.0, 0.0, 1.0)
        if trial % 4 == 1:
            axis = row(shapes.along, seed)
        elif trial % 4 == 2:
            axis = unit(cross(row(shapes.normal, seed), row(shapes.normal, b)))
        elif trial % 4 == 3:
            axis = unit(minus(row(points, rows[int(draws[trial, 2] * len(rows))]), here))
        if abs(axis[2]) < LEAST_RISE:
            continue
        axis = moved((0.0, 0.0, 0.0), axis, math.copysign(1.0, axis[2]))
        tube = Cylinder(here, axis, side_m / 2)
        if trial >= 2 and trial % 8 != 3:
            tube = circle_through(here, row(points, b), row(points, c), axis)
        if not tube.radius_m < 0.9 * ball_m:
            continue
        band, votes = band_m(tube.radius_m, side_m), 0.0
        thin = tube.radius_m < _THIN_RADIUS * side_m
        for index in range(0, len(rows), len(rows) // _VOTERS + 1):
            outward = across(minus(row(points, rows[index]), tube.centre), axis)
            miss = (norm(outward) - tube.radius_m) / band
            weight = weights[rows[index]]
            if abs(miss) >= 1:
                votes -= 0.5 * weight * (miss < _SHELL_BANDS)
            elif thin or abs(dot(unit(outward), row(shapes.normal, rows[index]))) > _FACING:
                votes += weight * (1 - miss * miss / 2)
            else:
                votes -= 0.25 * weight
        if votes > most:
            best, most = tube, votes
    return best, most


@kernel
def _fit_either(
    grid: Grid, weights: Floats, guess: Cylinder, side_m: float, stiffness: float, found: Integers
) -> tuple[Cylinder, Evidence]:
    """Fit a short tube, or else a long one, along which the pulls of branches cancel out."""
    half_m = half_length_m(guess.radius_m, side_m)
    tube, seen = _fit(grid, weights, guess, half_m, side_m, stiffness, found)
    if _HOPELESS_CONTRAST < seen.contrast < _CLEAR_CONTRAST:
        long, seen_long = _fit(
            grid, weights, guess, _LONG * half_m, side_m, _LONG * stiffness, found
        )
        if _LONG_PREFERRED * seen_long.contrast > seen.contrast:
            return long, seen_long
    return tube, seen


@kernel
def _fit(
    grid: Grid,
    weights: Floats,
    guess: Cylinder,
    half_m: float,
    side_m: float,
    stiffness: float,
    found: Integers,
) -> tuple[Cylinder, Evidence]:
    """Move a tube onto the voxels near it. The guess holds it with the weight of a few voxels.

    The fit is by Gauss-Newton, with Tukey's weights.
    """
    points = grid.points
    outer_m = guess.radius_m + (_SHELL_BANDS + 1) * band_m(guess.radius_m, side_m)
    rows, count = in_ball(grid, guess.centre, math.hypot(half_m, outer_m), found), 0
    for i in rows:
        offset = minus(row(points, i), guess.centre)
        if abs(dot(offset, guess.axis)) < half_m and norm(across(offset, guess.axis)) < outer_m:
            rows[count], count = i, count + 1
    rows = rows[:count]
    usual = 1e-9
    for i in rows:
        usual += weights[i] / count
    centre, axis, radius = guess
    system = np.empty((5, 6))
    for step in range(_FIT_ROUNDS):
        tolerance = band_m(radius, side_m) * max(3.0 - 0.5 * step, 1.5)
        first, second = frame(axis)
        system[:] = 0.0
        for index in range(0, count, count // _FIT_VOXELS + 1):
            offset = minus(row(points, rows[index]), centre)
            x, y, along = dot(offset, first), dot(offset, second), dot(offset, axis) / half_m
            distance = math.sqrt(x * x + y * y) + 1e-12
            if abs(distance - radius) < tolerance:
                weight = (1 - ((distance - radius) / tolerance) ** 2) ** 2
                weight *= weights[rows[index]] / usual
                x, y = x / distance, y / distance
                add_equation(system, (x, y, along * x, along * y, 1.0, distance - radius), weight)
        for i, wanted in enumerate((0.0, 0.0, 0.0, 0.0, guess.radius_m - radius)):
            hold = stiffness if i == 4 else 1.0
            system[i, i] += hold
            system[i, 5] += hold * wanted
        solve(system)
        centre, axis = stepped(system, centre, axis, half_m)
        radius = min(max(radius + system[4, 5], 0.1 * side_m), _THICKEST_RADIUS_M)
    tube = Cylinder(centre, axis, radius)
    return tube, _weigh(points, weights, rows, tube, half_m, side_m)


@inlined
def _weigh(
    points: Floats, weights: Floats, rows: Integers, tube: Cylinder, half_m: float, side_m: float
) -> Evidence:
    centre, axis, radius = tube
    band, count, on, off, filled = band_m(radius, side_m), 0, 0.0, 0.0, 0
    for i in rows:
        offset = minus(row(points, i), centre)
        along = dot(offset, axis) / half_m
        miss = (norm(across(offset, axis)) - radius) / band
        if abs(along) < 1 and abs(miss) < 1:
            count, on = count + 1, on + weights[i]
            filled |= 1 << int((along + 1) / 2 * _SLICES)
        elif abs(along) < 1 and miss < _SHELL_BANDS:
            off += weights[i]
    slices = 0
    for k in range(_SLICES):
        slices += filled >> k & 1
    side_area = (radius + band) ** 2 - max(radius - band, 0.0) ** 2
    rest_area = (radius + _SHELL_BANDS * band) ** 2 - side_area
    off += _STRAY_VOXELS * (on + 1) / (count + 1)
    return Evidence(slices, on / side_area / (off / rest_area))


@kernel
def follow_tube(
    grid: Grid, weights: Floats, start: Floats, way: int, side_m: float, found: Integers
) -> Floats:
    """Step up or down a stem from a tube, coasting where it is hidden. Rows are as the guesses'."""
    tubes = np.empty((_MOST_TUBES, 8))
    guess = Cylinder((start[0], start[1], start[2]), (start[3], start[4], start[5]), start[RADIUS])
    put_cylinder(tubes, 0, guess, start[CONTRAST])
    count = confirmed = 1
    gap, in_a_row, thinnest_m = 0, _CONFIRMING, guess.radius_m
    while gap <= _LONGEST_GAP and count < _MOST_TUBES:
        radius, half_m = guess.radius_m, half_length_m(guess.radius_m, side_m)
        guess = Cylinder(moved(guess.centre, guess.axis, way * half_m), guess.axis, radius)
        tube, seen = _fit_either(grid, weights, guess, side_m, _STIFF, found)
        alike = (
            0.6 * radius - 0.3 * side_m < tube.radius_m < 1.25 * radius + 0.3 * side_m
            and norm(minus(tube.centre, guess.centre)) < 0.6 * radius + (2 + gap / 4) * side_m
            and dot(tube.axis, guess.axis) > 0.93
            and tube.axis[2] > 0.8 * LEAST_RISE
        )
        if alike and seen.contrast > _LEAST_CONTRAST and seen.slices >= _LEAST_SLICES:
            put_cylinder(tubes, count, tube, seen.contrast)
            chord = minus(tube.centre, row(tubes, max(count - 3, 0)))
            axis = unit(moved(tube.axis, chord, way / half_m))
            radius = 0.7 * radius + 0.3 * tube.radius_m
            # A stem tapers. Among foliage the fit would swell, to take in ever more voxels.
            thinnest_m = min(thinnest_m, radius)
            guess = Cylinder(tube.centre, axis, min(radius, (1.2 if way > 0 else 1.6) * thinnest_m))
            count, gap, in_a_row = count + 1, 0, in_a_row + 1
            if in_a_row >= _CONFIRMING:
                confirmed = count
        else:
            gap, in_a_row = gap + 1, 0
    return tubes[:confirmed].copy()


@kernel
def voxels_on(grid: Grid, tubes: Floats, side_m: float, found: Integers) -> Integers:
    """The rows of the voxels within the sleeve of a chain of tubes. Some come twice."""
    rows = []
    for k in range(len(tubes) - 1):
        foot, span = row(tubes, k), minus(row(tubes, k + 1), row(tubes, k))
        radius = (tubes[k, RADIUS] + tubes[k + 1, RADIUS]) / 2
        sleeve_m, length_m = radius + 1.3 * band_m(radius, side_m), norm(span)
        ball_m = math.hypot(length_m / 2 + side_m, sleeve_m)
        for i in in_ball(grid, moved(foot, span, 0.5), ball_m, found):
            offset = minus(row(grid.points, i), foot)
            along_m = dot(offset, unit(span))
            aside_m = norm(across(offset, unit(span)))
            if -side_m < along_m < length_m + side_m and aside_m < sleeve_m:
                rows.append(i)
    return np.array(rows, np.int64)

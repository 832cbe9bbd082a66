"""Finding upright hollow cylinders, and following them through branches and gaps."""

import math
from typing import NamedTuple

import numpy as np

from calibrate.arrays import Flags, Floats, Integers
from calibrate.kernels.compiling import inlined, kernel
from calibrate.kernels.threads import in_parts
from calibrate.scan.cloud.patches import Cover
from calibrate.scan.geometry.cylinder_fitting import (
    OUTER_BANDS,
    Cylinder,
    Support,
    band_m,
    circle_through,
    fit_cylinder,
    put_cylinder,
    support,
)
from calibrate.scan.geometry.grid import Grid, in_ball
from calibrate.scan.geometry.vectors import (
    Vector,
    across,
    cross,
    dot,
    minus,
    moved,
    norm,
    row,
    unit,
)

FEWEST_SECTIONS = 3  # Clutter can pass for one section, but seldom for three in a row.

# Where to start
_SEARCHED_SHARE = 0.75  # of the cloud's height
_LAYERS = 25
_LAYER_POWER = 1.5  # Layers are thinner low down, where a short stem would be missed.
_SEEDS_A_LAYER = 16
_STEEPEST_NORMAL = 0.8  # its vertical part; a steeper one is on the ground or a level limb
_TRACK_LIMIT = 25

# Guessing a cylinder round a seed
_TRIALS = 30
_VOTERS = 80
_PLENTY_VOTES = 100
_BALL_GROWTH = 2.5
_BALL_RADII = 3.0  # A ball this many times a good guess's radius has seen all of it.
_THINNEST_BALL_SHARE = 0.1  # Thinner cylinders were looked for in a smaller ball.
_THICKEST_RADIUS_M = 2.0
_LEAST_VOTE_SHARE = 0.2  # of the voters, for a guess to be worth fitting
_LEAST_RISE = 0.5  # of a unit axis: a stem may lean 60 degrees

# One section. Its half length is the largest of so many radii, spacings and deviations of noise.
_HALF_LENGTH_RADII, _HALF_LENGTH_SPACINGS, _HALF_LENGTH_DEVIATIONS = 1.2, 5.0, 6.0
_BALL_MARGIN_M = 0.02  # beyond twice the radius, so that a thin stem's surroundings count too
_POINTS_A_SECTION = 599
_STIFFNESS_POINTS = 2.0
_THINNEST_SHARE, _THICKEST_SHARE = 0.65, 1.25  # of the radius of the sections before
_SWERVE_SHARE, _SWERVE_M = 0.6, 0.005  # how far aside a section may lie, by its radius and at least
_DRIFT_PER_M = 0.05  # and how much more after a gap
_LEAST_ALIGNMENT = 0.9  # the cosine of 26 degrees
_FEWEST_ON = 10
_ON_PER_OFF = 1.5  # Fog or foliage has fewer points on a side than off it.
_LEAST_FACING_SHARE = 0.55  # of the patches on the side
_FACING = 0.8  # the cosine between a patch's normal and the way outwards
_THINNEST_WITH_NORMALS_SPACINGS = 3.0  # On a smaller radius a normal spans the whole stem.
_NOISIEST_WITH_NORMALS_SPACINGS = 0.4  # In more noise, neighbours form a ball and not a sheet.
_WIDE_ARC_SECTORS, _SHORT_ARC_SECTORS = 6.0, 3.5
_SHARP_BANDS = 0.35  # Points spread evenly over the band would give 0.58.

# Following
_LONGEST_GAP_SHARE = 0.1  # of the cloud's height
_FIRST_GAP_SHARE = 0.3  # of that, before any section has been found
_MEMORY_SECTIONS = 5
_SECTION_LIMIT = 5000


class Track(NamedTuple):
    """Fitted sections of one stem, from the lowest up."""

    centre: Floats
    axis: Floats
    radius_m: Floats
    votes: float  # patches on its side, less those that speak against it

    def section(self, i: int) -> Cylinder:
        return Cylinder(tuple(self.centre[i]), tuple(self.axis[i]), float(self.radius_m[i]))


class Scene(NamedTuple):
    """The patches as the search sees them."""

    grid: Grid
    normals: Floats
    spacing_m: float
    noise_m: float
    extent_m: float  # from the lowest patch to the highest


def scene_of(cover: Cover, grid: Grid, noise_m: float) -> Scene:
    extent_m = float(np.ptp(cover.patches[:, 2]))
    return Scene(grid, cover.normals, cover.spacing_m, noise_m, extent_m)


def find_tracks(scene: Scene) -> list[Track]:
    """Follow the likeliest cylinders below the top of the cloud, up and down."""
    random = np.random.default_rng(0)
    height = scene.grid.points[:, 2]
    upright = random.permutation(np.flatnonzero(abs(scene.normals[:, 2]) < _STEEPEST_NORMAL))
    shares = _SEARCHED_SHARE * np.linspace(0, 1, _LAYERS + 1) ** _LAYER_POWER
    layer = np.searchsorted(height.min() + scene.extent_m * shares, height[upright], "right") - 1
    seeds = np.concatenate([upright[layer == index][:_SEEDS_A_LAYER] for index in range(_LAYERS)])
    draws = random.random((len(seeds), _TRIALS, 2))
    parts = in_parts(lambda a, b: _guesses(scene, seeds[a:b], draws[a:b]), len(seeds))
    guesses = np.concatenate(parts)
    guesses = guesses[np.argsort(-guesses[:, 7], kind="stable")]
    guesses = guesses[guesses[:, 7] > 0]
    tracks: list[Track] = []
    for _ in range(_TRACK_LIMIT):
        if not len(guesses):
            break
        guess = _as_track(guesses).section(0)
        track = follow_track(scene, guess)
        if len(track.centre) >= FEWEST_SECTIONS:
            tracks.append(track)
        guesses = guesses[_are_clear_of(scene, np.vstack([track.centre, guess.centre]), guesses)]
    return tracks


def follow_track(scene: Scene, start: Cylinder) -> Track:
    down, up = (_follow(scene, start, way) for way in (-1.0, 1.0))
    return _as_track(np.vstack([down[:0:-1] if len(up) else down[::-1], up]))


def near_axis(points: Floats, section: Cylinder, within_m: float) -> tuple[Flags, Floats]:
    """Which points are within a distance of a section's endless axis, and how far along it."""
    offset = points - section.centre
    along_m = offset @ section.axis
    return np.einsum("ij,ij->i", offset, offset) - along_m**2 < within_m**2, along_m


def _as_track(table: Floats) -> Track:
    return Track(table[:, :3], table[:, 3:6], table[:, 6], float(table[:, 7].sum()))


@inlined
def _half_length_m(scene: Scene, radius_m: float) -> float:
    return max(
        _HALF_LENGTH_RADII * radius_m,
        _HALF_LENGTH_SPACINGS * scene.spacing_m,
        _HALF_LENGTH_DEVIATIONS * scene.noise_m,
    )


@kernel
def _are_clear_of(scene: Scene, tried: Floats, guesses: Floats) -> Flags:
    clear = np.ones(len(guesses), np.bool_)
    for i in range(len(guesses)):
        near_m = 2 * _half_length_m(scene, guesses[i, 6])
        for j in range(len(tried)):
            clear[i] &= norm(minus(row(tried, j), row(guesses, i))) > near_m
    return clear


@kernel
def _follow(scene: Scene, guess: Cylinder, way: float) -> Floats:
    """Step along the axis, fitting as we go and coasting where the stem is hidden."""
    sections, found = np.empty((_SECTION_LIMIT, 8)), np.empty(len(scene.normals), np.int64)
    longest_gap_m = _LONGEST_GAP_SHARE * scene.extent_m
    gap_m, count, confirmed, in_a_row = 0.0, 0, 0, 0
    while gap_m <= longest_gap_m * (1.0 if count else _FIRST_GAP_SHARE) and count < _SECTION_LIMIT:
        half_length_m = _half_length_m(scene, guess.radius_m)
        votes, fit = _refit(scene, guess, gap_m, found)
        if votes > 0:
            put_cylinder(sections, count, fit, votes)
            gap_m, count, in_a_row = 0.0, count + 1, in_a_row + 1
            if in_a_row >= min(FEWEST_SECTIONS, count):
                confirmed = count
            recent = sections[max(count - _MEMORY_SECTIONS, 0) : count]
            axis = moved(fit.axis, minus(fit.centre, row(recent, 0)), way / half_length_m)
            if count > 1:
                axis = moved(axis, row(recent[:, 3:], len(recent) - 2), 1.0)
            guess = Cylinder(fit.centre, unit(axis), np.sort(recent[:, 6])[len(recent) // 2])
        else:
            gap_m, in_a_row = gap_m + half_length_m, 0
        ahead = moved(guess.centre, guess.axis, way * half_length_m)
        guess = Cylinder(ahead, guess.axis, guess.radius_m)
    return sections[:confirmed].copy()


@kernel
def _refit(scene: Scene, guess: Cylinder, gap_m: float, found: Integers) -> tuple[int, Cylinder]:
    """Fit a section near a guess. It gets no votes unless it is hollow and like the guess."""
    points, noise_m = scene.grid.points, scene.noise_m
    half_length_m = _half_length_m(scene, guess.radius_m)
    width_m = 2 * guess.radius_m + _BALL_MARGIN_M + OUTER_BANDS * noise_m
    rows = in_ball(scene.grid, guess.centre, math.hypot(half_length_m, width_m), found)
    if len(rows) < _FEWEST_ON:
        return 0, guess
    stride = len(rows) // _POINTS_A_SECTION + 1
    for index in range(len(rows) // stride):
        rows[index] = rows[index * stride]
    rows = rows[: len(rows) // stride]
    fit = fit_cylinder(points, rows, guess, half_length_m, _STIFFNESS_POINTS, noise_m)
    if not _is_like(fit, guess, gap_m):
        return 0, fit
    seen = support(points, rows, fit, half_length_m, noise_m)
    facing = 0
    for i in rows:
        if abs(dot(minus(row(points, i), fit.centre), fit.axis)) < half_length_m:
            facing += _vote(scene, i, fit) > 0
    is_stem = _is_hollow(seen, facing) and _is_plain(seen, band_m(fit.radius_m, noise_m))
    return (stride * (facing - seen.off // 2) if is_stem else 0), fit


@inlined
def _is_like(fit: Cylinder, guess: Cylinder, gap_m: float) -> bool:
    swerve_m = _SWERVE_SHARE * guess.radius_m + _SWERVE_M + _DRIFT_PER_M * gap_m
    return (
        _THINNEST_SHARE < fit.radius_m / guess.radius_m < _THICKEST_SHARE
        and norm(minus(fit.centre, guess.centre)) < swerve_m
        and dot(fit.axis, guess.axis) > _LEAST_ALIGNMENT
        and fit.axis[2] > _LEAST_RISE
    )


@inlined
def _is_hollow(seen: Support, facing: int) -> bool:
    return (
        seen.on >= _FEWEST_ON
        and seen.on > _ON_PER_OFF * seen.off
        and facing > _LEAST_FACING_SHARE * seen.on
    )


@inlined
def _is_plain(seen: Support, band: float) -> bool:
    """A thinner stem can lie in the band of a thicker guess, but loosely and along a short arc."""
    is_sharp = seen.residual_m < _SHARP_BANDS * band
    return seen.sectors > (_SHORT_ARC_SECTORS if is_sharp else _WIDE_ARC_SECTORS)


@kernel
def _guesses(scene: Scene, seeds: Integers, draws: Floats) -> Floats:
    """For each seed, the best cylinder through it and two other patches of ever wider balls."""
    table, found = np.empty((len(seeds), 8)), np.empty(len(scene.normals), np.int64)
    for index, seed in enumerate(seeds):
        here = row(scene.grid.points, seed)
        best, most = Cylinder(here, (0.0, 0.0, 1.0), scene.spacing_m), 0
        ball_m = _half_length_m(scene, 0.0)
        while ball_m < _THICKEST_RADIUS_M and (
            most < _PLENTY_VOTES or ball_m < _BALL_RADII * best.radius_m
        ):
            rows = in_ball(scene.grid, here, ball_m, found)
            share, circle = _likeliest_circle(scene, seed, rows, ball_m, draws[index])
            if share > _LEAST_VOTE_SHARE:
                votes, fit = _refit(scene, circle, 0.0, found)
                if votes > most:
                    best, most = fit, votes
            ball_m *= _BALL_GROWTH
        put_cylinder(table, index, best, most)
    return table


@kernel
def _likeliest_circle(
    scene: Scene, seed: int, rows: Integers, ball_m: float, draws: Floats
) -> tuple[float, Cylinder]:
    """The best of some random cylinders through the seed, and its share of the votes.

    They are in turn upright, across two normals, and towards another patch.
    """
    points, here = scene.grid.points, row(scene.grid.points, seed)
    voters = rows[:: len(rows) // _VOTERS + 1].copy()
    best, most = Cylinder(here, (0.0, 0.0, 1.0), 0.0), 0
    for trial in range(len(draws)):
        b, c = rows[int(draws[trial, 0] * len(rows))], rows[int(draws[trial, 1] * len(rows))]
        axis: Vector = (0.0, 0.0, 1.0)
        if trial % 3 == 1:
            axis = unit(cross(row(scene.normals, seed), row(scene.normals, b)))
        elif trial % 3 == 2:
            axis = unit(minus(row(points, rows[int(draws[trial - 1, 0] * len(rows))]), here))
        if abs(axis[2]) < _LEAST_RISE:
            continue
        axis = moved((0.0, 0.0, 0.0), axis, math.copysign(1.0, axis[2]))
        circle = circle_through(here, row(points, b), row(points, c), axis)
        if _THINNEST_BALL_SHARE * ball_m < circle.radius_m < ball_m:
            votes = 0
            for i in voters:
                votes += _vote(scene, i, circle)
            if votes > most:
                best, most = circle, votes
    return most / len(voters), best


@inlined
def _vote(scene: Scene, i: int, circle: Cylinder) -> int:
    """1 for a patch on the side that faces outwards, and -1 for one inside or just outside."""
    outward = across(minus(row(scene.grid.points, i), circle.centre), circle.axis)
    distance_m, band = norm(outward), band_m(circle.radius_m, scene.noise_m)
    if abs(distance_m - circle.radius_m) > band:
        return -1 if distance_m - circle.radius_m < OUTER_BANDS * band else 0
    without_normals = (
        circle.radius_m < _THINNEST_WITH_NORMALS_SPACINGS * scene.spacing_m
        or scene.noise_m > _NOISIEST_WITH_NORMALS_SPACINGS * scene.spacing_m
    )
    is_facing = abs(dot(outward, row(scene.normals, i))) > _FACING * distance_m
    return 1 if without_normals or is_facing else 0

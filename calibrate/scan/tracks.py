"""Finding stems as hollow upright cylinders, and following them through branches and gaps."""

import math
from typing import NamedTuple

import numpy as np

from calibrate.arrays import Flags, Floats, Integers
from calibrate.compiled import kernel
from calibrate.scan.cover import Cover
from calibrate.scan.fitting import Cylinder, band_m, circle_through, fit_cylinder, support
from calibrate.scan.grid import Grid, in_ball
from calibrate.scan.threads import in_parts
from calibrate.scan.vectors import Vector, across, cross, dot, minus, moved, norm, row, unit

_LAYERS = 25
_SEEDS_A_LAYER = 16
_TRIALS = 30
_VOTERS = 80
_PLENTY_VOTES = 100
_POINTS_A_SECTION = 599
_TRACK_LIMIT = 25
_THICKEST_RADIUS_M = 2.0
_LEAST_RISE = 0.5  # of a unit axis: a stem may lean 60 degrees


class Track(NamedTuple):
    """Fitted sections of one stem, from the lowest up."""

    centre: Floats
    axis: Floats
    radius_m: Floats
    votes: float  # patches on its side, less those that speak against it

    def section(self, i: int) -> Cylinder:
        return Cylinder(tuple(self.centre[i]), tuple(self.axis[i]), float(self.radius_m[i]))


def find_tracks(cover: Cover, grid: Grid) -> list[Track]:
    """Follow the likeliest cylinders below the top of the cloud, up and down."""
    random = np.random.default_rng(0)
    height = cover.patches[:, 2]
    upright = np.flatnonzero(abs(cover.normals[:, 2]) < 0.8)
    # Layers are thinner low down, where a short trunk would otherwise be missed.
    edges = height.min() + np.ptp(height) * 0.75 * np.linspace(0, 1, _LAYERS + 1) ** 1.5
    layer = np.searchsorted(edges, height[upright], side="right") - 1
    seeds = [
        (seed, random.random((_TRIALS, 2)))
        for index in range(_LAYERS)
        for seed in random.permutation(upright[layer == index])[:_SEEDS_A_LAYER]
    ]

    def guess_from(first: int, stop: int) -> list[tuple[int, Cylinder]]:
        found = np.empty(len(cover.patches), np.int64)
        return [
            _guess(grid, cover.normals, seed, cover.spacing_m, draws, found)
            for seed, draws in seeds[first:stop]
        ]

    guesses = [guess for part in in_parts(guess_from, len(seeds)) for guess in part]
    tracks: list[Track] = []
    tried: list[Floats] = []
    for votes, guess in sorted(guesses, key=lambda guess: -guess[0]):
        if votes <= 0 or len(tried) == _TRACK_LIMIT:
            break
        near_m = 2 * _half_length_m(guess.radius_m, cover.spacing_m)
        if all(np.linalg.norm(seen - guess.centre, axis=1).min() > near_m for seen in tried):
            track = follow_stem(cover, grid, guess)
            tried.append(np.vstack([track.centre, guess.centre]))
            if len(track.centre) >= 3:
                tracks.append(track)
    return tracks


def follow_stem(cover: Cover, grid: Grid, start: Cylinder) -> Track:
    found = np.empty(len(cover.patches), np.int64)
    longest_gap_m = 0.1 * float(np.ptp(cover.patches[:, 2]))
    down, up = (_follow(cover, grid, start, way, longest_gap_m, found) for way in (-1, 1))
    both = np.array([*down[:0:-1], *up] if up and down else down[::-1] or up).reshape(-1, 8)
    return Track(both[:, :3], both[:, 3:6], both[:, 6], float(both[:, 7].sum()))


@kernel
def _half_length_m(radius_m: float, spacing_m: float) -> float:
    return max(1.2 * radius_m, 5 * spacing_m)


def _follow(
    cover: Cover, grid: Grid, guess: Cylinder, way: int, gap_limit_m: float, found: Integers
) -> list[list[float]]:
    """Step along the axis, fitting as we go and coasting where the stem is hidden."""
    sections: list[list[float]] = []
    gap_m, confirmed, in_a_row = 0.0, 0, 0
    while gap_m <= gap_limit_m and (sections or gap_m < 0.3 * gap_limit_m) and len(sections) < 5000:
        half_length_m = _half_length_m(guess.radius_m, cover.spacing_m)
        votes, fit = _refit(grid, cover.normals, guess, cover.spacing_m, gap_m, found)
        if votes > 0 and fit.axis[2] > _LEAST_RISE:
            sections.append([*fit.centre, *fit.axis, fit.radius_m, votes])
            in_a_row += 1
            # Clutter can pass for one section, but seldom for three in a row.
            if in_a_row >= min(3, len(sections)):
                confirmed = len(sections)
            recent = np.array(sections[-5:])
            chord = way * (recent[-1, :3] - recent[0, :3]) / half_length_m
            axis = chord + recent[-2:, 3:6].sum(axis=0)
            radius_m = float(np.sort(recent[:, 6])[len(recent) // 2])
            guess, gap_m = Cylinder(fit.centre, tuple(axis / np.linalg.norm(axis)), radius_m), 0.0
        else:
            gap_m, in_a_row = gap_m + half_length_m, 0
        ahead = np.add(guess.centre, np.multiply(guess.axis, way * half_length_m))
        guess = guess._replace(centre=tuple(ahead))
    return sections[:confirmed]


@kernel
def _refit(
    grid: Grid, normals: Floats, guess: Cylinder, spacing_m: float, gap_m: float, found: Integers
) -> tuple[int, Cylinder]:
    """Fit a section near a guess. It gets no votes unless it is hollow and like the guess."""
    radius, half_length_m = guess.radius_m, _half_length_m(guess.radius_m, spacing_m)
    rows = in_ball(grid, guess.centre, math.hypot(half_length_m, 2 * radius + 0.02), found)
    stride = len(rows) // _POINTS_A_SECTION + 1
    for index in range(len(rows) // stride):
        rows[index] = rows[index * stride]
    rows = rows[: len(rows) // stride]
    fit = fit_cylinder(grid.points, rows, guess, half_length_m, 2.0)
    on, off, sectors, residual_m = support(grid.points, rows, fit, half_length_m)
    alike = (
        0.65 * radius < fit.radius_m < 1.25 * radius
        and norm(minus(fit.centre, guess.centre)) < 0.6 * radius + 0.005 + 0.05 * gap_m
        and dot(fit.axis, guess.axis) > 0.9
    )
    facing = 0
    for i in rows:
        if abs(dot(minus(row(grid.points, i), fit.centre), fit.axis)) < half_length_m:
            facing += _vote(grid.points, normals, i, fit, spacing_m) > 0
    hollow = on >= 10 and on > 1.5 * off and facing > 0.55 * on
    # A thinner stem can lie in the band of a thicker guess, but loosely and along a short arc.
    plain = sectors > 6 or (sectors > 3.5 and residual_m < 0.35 * band_m(fit.radius_m))
    return (stride * (facing - off // 2) if alike and hollow and plain else 0), fit


@kernel
def _guess(
    grid: Grid, normals: Floats, seed: int, spacing_m: float, draws: Floats, found: Integers
) -> tuple[int, Cylinder]:
    """The best cylinder through one patch and two others, drawn from ever wider balls."""
    points, here = grid.points, row(grid.points, seed)
    best, most = Cylinder(here, (0.0, 0.0, 1.0), spacing_m), 0
    ball_m = 5 * spacing_m
    while ball_m < 2.0 and (most < _PLENTY_VOTES or ball_m < 3 * best.radius_m):
        rows = in_ball(grid, here, ball_m, found)
        stride = len(rows) // _VOTERS + 1
        leader, leading = best, 0
        for trial in range(len(draws)):
            b, c = rows[int(draws[trial, 0] * len(rows))], rows[int(draws[trial, 1] * len(rows))]
            axis: Vector = (0.0, 0.0, 1.0)
            if trial % 3 == 1:
                axis = unit(cross(row(normals, seed), row(normals, b)))
            elif trial % 3 == 2:
                axis = unit(minus(row(points, rows[int(draws[trial - 1, 0] * len(rows))]), here))
            if abs(axis[2]) < _LEAST_RISE:
                continue
            axis = moved((0.0, 0.0, 0.0), axis, math.copysign(1.0, axis[2]))
            circle = circle_through(here, row(points, b), row(points, c), axis)
            if 0.1 * ball_m < circle.radius_m < min(ball_m, _THICKEST_RADIUS_M):
                votes = 0
                for index in range(0, len(rows), stride):
                    votes += _vote(points, normals, rows[index], circle, spacing_m)
                if votes > leading:
                    leader, leading = circle, votes
        if leading > 0.2 * len(rows) / stride:
            votes, fit = _refit(grid, normals, leader, spacing_m, 0.0, found)
            if votes > most and fit.axis[2] > _LEAST_RISE:
                best, most = fit, votes
        ball_m *= 2.5
    return most, best


@kernel
def _vote(points: Floats, normals: Floats, i: int, circle: Cylinder, spacing_m: float) -> int:
    outward = across(minus(row(points, i), circle.centre), circle.axis)
    residual, band = norm(outward) - circle.radius_m, band_m(circle.radius_m)
    if abs(residual) > band:
        return -1 if residual < 3 * band else 0
    too_thin_for_normals = circle.radius_m < 3 * spacing_m
    return 1 if too_thin_for_normals or abs(dot(unit(outward), row(normals, i))) > 0.8 else 0


def near_axis(points: Floats, section: Cylinder, within_m: float) -> tuple[Flags, Floats]:
    """Which points are within a distance of a section's endless axis, and how far along it."""
    offset = points - section.centre
    along_m = offset @ section.axis
    return np.einsum("ij,ij->i", offset, offset) - along_m**2 < within_m**2, along_m

"""Growing the skeleton: the longest remaining path becomes a branch and claims its patches."""

import math
from typing import NamedTuple

import numpy as np

from calibrate.arrays import Flags, Floats, Integers
from calibrate.compiled import kernel
from calibrate.scan.centring import Stations, Surroundings, centre_path
from calibrate.scan.cover import FEWEST_POINTS, Cover, nearest_neighbours
from calibrate.scan.fitting import band_m
from calibrate.scan.grid import build_grid, in_ball
from calibrate.scan.leader import with_leader
from calibrate.scan.paths import Paths, cheapest_paths, link_patches
from calibrate.scan.stem import Stem
from calibrate.scan.vectors import across, dot, minus, moved, norm, put, row, unit

_FEWEST_PATCHES = 4  # on a path or round its tip, for it to count as a twig
_BULGE = 0.8  # What stands out by less than this share of the wood's radius is no branch.


class Skeleton(NamedTuple):
    """Stations on the axes, parents first. Station 0 is the stem base.

    The stations of one traced branch are consecutive rows, and the stem's come first.
    """

    centre: Floats
    radius_m: Floats
    hollow: Flags
    bridged: Flags
    parent: Integers
    branch: Integers  # the first row of the station's branch

    @property
    def length_m(self) -> Floats:
        """The distance of each station from its parent."""
        return np.linalg.norm(self.centre - self.centre[np.maximum(self.parent, 0)], axis=1)


class _Claims(NamedTuple):
    station: Integers  # whose sleeve is nearest to each patch
    outside_m: Floats  # how far the patch is outside that sleeve


def grow_skeleton(cover: Cover, trunk: Stem) -> tuple[Skeleton, float]:
    """Return the skeleton, and the share of the standing patches that no path reaches."""
    step_m = trunk.step_m
    longest_gap_m = max(
        0.06 * float(np.ptp(cover.patches[trunk.standing, 2])), 10 * cover.spacing_m
    )
    rows = np.flatnonzero(trunk.standing & ~_on_bare_bole(cover, trunk))
    patches, count = cover.patches[rows], len(rows)
    usual_m = float(np.median(cover.spacings_m[trunk.standing]))
    links = link_patches(patches, cover.normals[rows], usual_m, longest_gap_m)
    grid = build_grid(patches, 2 * step_m)
    free, queued = np.ones(count, bool), np.zeros(count, bool)
    around = Surroundings(grid, links.touching, links.spacing_m, free, np.arange(count), queued)
    claims = _Claims(np.full(count, -1), np.full(count, np.inf))

    def paths_from(stem: Stations) -> Paths:
        _claim(around, claims, stem, 0, step_m)
        nearest, distance_m = nearest_neighbours(stem.centre, patches, 1)
        station = nearest[:, 0]
        gap_m = np.maximum(distance_m[:, 0] - 1.1 * stem.radius_m[station] - step_m / 2, 0)
        return cheapest_paths(patches, links, free, station, gap_m, longest_gap_m)

    stem = Stations(trunk.centre, trunk.radius_m, np.ones_like(trunk.bridged), trunk.bridged)
    stem = with_leader(around, stem, paths_from(stem), step_m)
    paths = paths_from(stem)
    unreached = float((free & (paths.entry < 0)).sum() / trunk.standing.sum())
    # No step of a path is traced twice, which bounds the number of stations.
    behind = np.where(
        paths.previous[:, None] < 0, stem.centre[paths.entry], patches[paths.previous]
    )
    steps_m = np.linalg.norm(patches - behind, axis=1)[paths.entry >= 0]
    room = len(stem.centre) + 2 * count + int(steps_m.sum() / step_m)
    skeleton = Skeleton(
        np.zeros((room, 3)),
        np.zeros(room),
        np.zeros(room, bool),
        np.zeros(room, bool),
        np.arange(room) - 1,
        np.zeros(room, np.int64),
    )
    for column, values in zip(skeleton, stem, strict=False):
        column[: len(values)] = values
    tips = np.flatnonzero(paths.entry >= 0)
    tips = tips[np.argsort(-paths.length_m[tips], kind="stable")]
    used = _trace(around, claims, paths, tips, skeleton, len(stem.centre), step_m)
    return Skeleton._make(column[:used].copy() for column in skeleton), unreached


def _on_bare_bole(cover: Cover, trunk: Stem) -> Flags:
    """The patches well inside the stem's sleeve. They can be most of a cloud, and need no links."""
    bole = trunk.centre[: 3 * len(trunk.centre) // 4]
    radius_m = trunk.radius_m[: len(bole)]
    height = cover.patches[:, 2]
    x, y, within_m = (np.interp(height, bole[:, 2], v) for v in (*bole.T[:2], 1.1 * radius_m))
    inside = np.hypot(cover.patches[:, 0] - x, cover.patches[:, 1] - y) < within_m
    inside &= height < bole[-1, 2]
    return inside & ((trunk.standing & ~inside).sum() >= FEWEST_POINTS)


@kernel
def _trace(
    around: Surroundings,
    claims: _Claims,
    paths: Paths,
    tips: Integers,
    skeleton: Skeleton,
    used: int,
    step_m: float,
) -> int:
    patches, free, outside_m = around.grid.points, around.free, claims.outside_m
    walk, path = np.empty(len(patches), np.int64), np.empty((len(patches) + 1, 3))
    for tip in tips:
        count, patch = 0, tip
        while patch >= 0 and free[patch]:
            walk[count], patch, count = patch, paths.previous[patch], count + 1
        if count == 0:
            continue
        # A path may creep along its parent's sleeve before it turns away.
        margin_m = 0.4 * step_m
        while count > 1 and max(outside_m[walk[count - 1]], outside_m[walk[count - 2]]) < margin_m:
            count, patch = count - 1, walk[count - 1]
        joint = claims.station[patch] if patch >= 0 else paths.entry[tip]
        if joint < 0:
            continue
        wood_m = skeleton.radius_m[joint] * skeleton.hollow[joint]
        on_butt = joint * step_m < 3 * wood_m  # where the roots flare
        if outside_m[tip] < margin_m + _BULGE * wood_m or (
            on_butt and paths.length_m[tip] < 4 * wood_m
        ):
            continue
        if count < _FEWEST_PATCHES and _company(around, tip, step_m) < _FEWEST_PATCHES:
            continue
        lead = 1 if outside_m[walk[count - 1]] > 2 * step_m or count == 1 else 0
        put(path, 0, row(patches, patch) if patch >= 0 else row(skeleton.centre, joint))
        for i in range(count):
            put(path, lead + i, row(patches, walk[count - 1 - i]))
        thickest_m = 1.3 * skeleton.radius_m[joint] + step_m
        stations = centre_path(around, path[: lead + count], step_m, thickest_m)
        joint, skipped = _joint(skeleton, used, joint, stations, step_m)
        added = len(stations.centre) - skipped
        assert used + added <= len(skeleton.parent)
        for i in range(added):
            put(skeleton.centre, used + i, row(stations.centre, skipped + i))
            skeleton.radius_m[used + i] = stations.radius_m[skipped + i]
            skeleton.hollow[used + i] = stations.hollow[skipped + i]
            skeleton.bridged[used + i] = stations.bridged[skipped + i]
            skeleton.branch[used + i] = used
        if added:
            skeleton.parent[used] = joint
            rest = Stations(
                stations.centre[skipped:],
                stations.radius_m[skipped:],
                stations.hollow[skipped:],
                stations.bridged[skipped:],
            )
            _claim(around, claims, rest, used, step_m)
            for i in walk[:count]:
                free[i] = False
                if claims.station[i] < 0:
                    claims.station[i] = used
            used += added
    return used


@kernel
def _company(around: Surroundings, patch: int, step_m: float) -> int:
    count = 0
    for i in in_ball(around.grid, row(around.grid.points, patch), 1.5 * step_m, around.found):
        count += around.free[i]
    return count


@kernel
def _joint(
    skeleton: Skeleton, used: int, near: int, stations: Stations, step_m: float
) -> tuple[int, int]:
    """The parent's station that a branch points back to, and how many of its own lie within."""
    centre, skipped = stations.centre, 0
    while skipped < len(centre) and norm(
        minus(row(centre, skipped), row(skeleton.centre, near))
    ) < max(skeleton.radius_m[near], 0.5 * step_m):
        skipped += 1
    if skipped >= len(centre) - 1:
        return near, skipped
    first = row(centre, skipped)
    span = 3 + int(2 * stations.radius_m[skipped] / step_m)
    axis = unit(minus(row(centre, min(skipped + span, len(centre) - 1)), first))
    span = 3 + int(3 * skeleton.radius_m[near] / step_m)
    best, least = near, np.inf
    for i in range(max(near - span, 1), min(near + span + 1, used)):
        if skeleton.branch[i] == skeleton.branch[near]:
            offset = minus(first, row(skeleton.centre, i))
            miss = norm(across(offset, axis)) if dot(offset, axis) > 0 else norm(offset)
            if miss + 0.4 * norm(offset) < least:
                best, least = i, miss + 0.4 * norm(offset)
    return best, skipped


@kernel
def _claim(
    around: Surroundings, claims: _Claims, stations: Stations, first_row: int, step_m: float
) -> None:
    """Take the patches in the sleeve of each station, and tell those nearby how near it is."""
    patches = around.grid.points
    for i in range(len(stations.centre)):
        here, radius_m = row(stations.centre, i), stations.radius_m[i]
        back = minus(row(stations.centre, max(i - 1, 0)), here)
        sleeve_m = radius_m + (1.5 * band_m(radius_m) if stations.hollow[i] else 0.2 * step_m)
        reach_m = math.hypot(sleeve_m + 2 * step_m + _BULGE * radius_m, step_m)
        axis, length_m = unit(back), norm(back)
        for j in in_ball(around.grid, here, reach_m, around.found):
            offset = minus(row(patches, j), here)
            along_m = min(max(dot(offset, axis), 0.0), length_m)
            outside_m = norm(moved(offset, axis, -along_m)) - sleeve_m
            if outside_m < claims.outside_m[j]:
                claims.outside_m[j], claims.station[j] = outside_m, first_row + i
                if outside_m < 0:
                    around.free[j] = False

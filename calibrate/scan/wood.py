"""The radius of the wood at each station, and whether foliage surrounds it."""

import math
from typing import NamedTuple

import numpy as np

from calibrate.arrays import Flags, Floats, Integers
from calibrate.compiled import kernel
from calibrate.scan.branches import Skeleton
from calibrate.scan.cover import nearest_neighbours
from calibrate.scan.fitting import Cylinder, band_m, fit_cylinder, support
from calibrate.scan.grid import Grid, nearest_cylinders
from calibrate.scan.vectors import across, dot, minus, moved, norm, put, row, unit
from calibrate.tree.measurements import subtree_totals

_THINNEST_RADIUS_M = 0.0005
_POINTS_A_SECTION = 16
_WIDEST_WINDOW = 5  # stations either side
_NEEDLE_CLEARANCE_M = 0.005
_FOLIATED_TREE_SHARE = 0.3
_PIPE_EXCESS = 2.0


class Wood(NamedTuple):
    centre: Floats
    radius_m: Floats
    foliated: Flags
    limited: Flags  # the radius is a limit's, not the points'
    noise_m: float


class _Sections(NamedTuple):
    centre: Floats
    radius_m: Floats  # of the ring, or else the median distance from the axis; NaN without points
    outer_m: Floats  # the distance from the axis that three points in four are within
    ring: Flags


def measure_wood(skeleton: Skeleton, grid: Grid, step_m: float, needles: str) -> Wood:
    parent = np.maximum(skeleton.parent, 0)
    nearest, _ = nearest_cylinders(
        grid,
        skeleton.centre[parent],
        skeleton.centre,
        np.where(skeleton.hollow, skeleton.radius_m, 0.0),
        np.where(skeleton.hollow, 0.25, 1.0) * skeleton.radius_m + 0.6 * step_m,
    )
    rows = np.argsort(nearest, kind="stable")
    first = np.searchsorted(nearest[rows], np.arange(len(parent) + 1))
    on_stem = np.flatnonzero(skeleton.hollow & (skeleton.branch == 0))[-1]
    noise_m = _noise_m(grid.points[rows[first[0] : first[on_stem + 1]]])
    sections = _sections(skeleton, grid.points, rows, first, step_m, noise_m)

    length_m = np.linalg.norm(skeleton.centre - skeleton.centre[parent], axis=1)
    borne_m = subtree_totals(skeleton.parent, length_m)
    solid = skeleton.hollow | sections.ring
    pipe_m = _pipe_radius_m(sections.radius_m, borne_m, solid, skeleton.branch == 0)
    excess_m = sections.outer_m - np.where(solid, sections.radius_m, pipe_m) - 1.5 * noise_m
    thin = pipe_m < 0.015
    foliated = _majority(thin & (excess_m > _NEEDLE_CLEARANCE_M), np.isfinite(excess_m), skeleton)
    import os

    if os.environ.get("DBG"):
        print(
            "   noise",
            round(noise_m * 1e3, 1),
            "k",
            round(1e3 * pipe_m[-1] / borne_m[-1] ** 0.5, 2),
            "excess",
            np.nanpercentile(excess_m * 1e3, [10, 25, 50, 75, 90]).round(1),
            "fol",
            round(length_m[foliated].sum() / length_m.sum(), 2),
            "solid",
            solid.mean().round(2),
        )
    if needles == "no" or (
        needles == "auto" and length_m[foliated].sum() < _FOLIATED_TREE_SHARE * length_m.sum()
    ):
        foliated[:] = False
    # Range noise widens a twig that is too thin to show as a ring.
    sharpened_m = np.sqrt(np.maximum(sections.radius_m**2 - noise_m**2, 0))
    seen_m = np.where(solid, sections.radius_m, sharpened_m)
    seen_m[foliated & ~solid] = np.nan
    ceiling_m = np.where(solid, np.inf, _PIPE_EXCESS * pipe_m + (0 if foliated.any() else 0.004))
    wanted_m = np.where(np.isnan(seen_m), pipe_m, np.clip(seen_m, 0.4 * pipe_m * ~solid, ceiling_m))
    weight = np.where(solid, 1.0, np.where(np.isnan(seen_m), 0.02, 0.2))
    radius_m = _tapered(skeleton, np.maximum(wanted_m, _THINNEST_RADIUS_M), weight)
    limited = ~(abs(radius_m - seen_m) < 0.3 * seen_m)
    return Wood(sections.centre, radius_m, foliated, limited, noise_m)


def _noise_m(bark: Floats) -> float:
    """The scatter of the stem's points about small planes."""
    if len(bark) < 12:
        return 0.0
    near = bark[nearest_neighbours(bark, bark[:: len(bark) // 2000 + 1], 12)[0]]
    near -= near.mean(axis=1, keepdims=True)
    squares = np.linalg.eigvalsh(near.transpose(0, 2, 1) @ near)[:, 0]
    return min(float(np.sqrt(np.median(squares.clip(0)) / 8)), 0.005)


def _pipe_radius_m(radius_m: Floats, borne_m: Floats, solid: Flags, stem: Flags) -> Floats:
    """The pipe model: a section's area goes with the length of all it bears.

    The stem within the crown sets the constant, since it is fitted best.
    """
    known = solid & stem & np.isfinite(radius_m)
    if not known.any():
        known = np.isfinite(radius_m)
    return np.quantile(radius_m[known] / np.sqrt(borne_m[known] + 1e-3), 0.25) * np.sqrt(borne_m)


def _majority(votes: Flags, voting: Flags, skeleton: Skeleton) -> Flags:
    """Let each station follow its neighbours along the branch."""
    index = np.arange(len(votes))
    ends = np.searchsorted(skeleton.branch, skeleton.branch, side="right")
    low, high = np.maximum(index - 2, skeleton.branch), np.minimum(index + 3, ends)
    balance = np.append(0, np.cumsum(np.where(votes, 1, -1) * voting))
    return balance[high] > balance[low]


@kernel
def _sections(
    skeleton: Skeleton,
    points: Floats,
    rows: Integers,
    first: Integers,
    step_m: float,
    noise_m: float,
) -> _Sections:
    """Measure each station on its own points and those of its neighbours along the branch."""
    count, branch, centre = len(skeleton.parent), skeleton.branch, skeleton.centre
    result = _Sections(
        centre.copy(), np.full(count, np.nan), np.full(count, np.nan), np.zeros(count, np.bool_)
    )
    distance_m = np.empty(200)
    for i in range(count):
        low = high = i
        radius = skeleton.radius_m[i]
        least = 1 + (int(radius / step_m) if skeleton.hollow[i] else 0)
        for span in range(max(least, _WIDEST_WINDOW)):
            if span < least or first[high + 1] - first[low] < _POINTS_A_SECTION:
                low = max(low - 1, branch[i])
                high += high + 1 < count and branch[high + 1] == branch[i]
        members = rows[first[low] : first[high + 1]]
        if skeleton.hollow[i]:
            result.radius_m[i] = radius
        if len(members) < 4:
            continue
        behind = row(
            centre, max(skeleton.parent[low], 0) if low > branch[i] or low == high else low
        )
        chord = minus(row(centre, high), behind)
        axis, half_m = unit(chord), 0.5 * norm(chord) + step_m
        middle = row(centre, i)
        stride = len(members) // len(distance_m) + 1
        used = (len(members) + stride - 1) // stride
        if not skeleton.hollow[i]:
            middle = (0.0, 0.0, 0.0)
            for k in range(used):
                middle = moved(middle, row(points, members[k * stride]), 1 / used)
        for k in range(used):
            distance_m[k] = norm(across(minus(row(points, members[k * stride]), middle), axis))
        _insertion_sort(distance_m[:used])
        result.outer_m[i] = distance_m[3 * used // 4]
        if not skeleton.hollow[i]:
            result.radius_m[i] = radius = distance_m[used // 2]
        if radius > 2 * noise_m + 0.001 and used >= 10:
            ring = fit_cylinder(points, members, Cylinder(middle, axis, radius), half_m, 1.0)
            on, off, sectors, residual_m = support(points, members, ring, half_m)
            sharp = residual_m < max(0.4 * band_m(ring.radius_m), 1.3 * noise_m)
            hollow = skeleton.hollow[i] or (sharp and residual_m < 0.3 * ring.radius_m)
            if hollow and on > 4 * off and sectors > 4 and abs(ring.radius_m / radius - 1) < 0.5:
                result.ring[i], result.radius_m[i] = True, ring.radius_m
                along_m = dot(minus(row(centre, i), ring.centre), ring.axis)
                if i > 0:
                    put(result.centre, i, moved(ring.centre, ring.axis, along_m))
    return result


@kernel
def _insertion_sort(values: Floats) -> None:
    for i in range(1, len(values)):
        value, j = values[i], i
        while j > 0 and values[j - 1] > value:
            values[j], j = values[j - 1], j - 1
        values[j] = value


@kernel
def _tapered(skeleton: Skeleton, radius_m: Floats, weight: Floats) -> Floats:
    """The nearest radii that never grow along a branch, nor exceed the wood that bears it.

    Pools adjacent violators (isotonic regression), branch by branch.
    """
    count = len(radius_m)
    result = np.empty(count)
    means, weights, starts = np.empty(count), np.empty(count), np.empty(count + 1, np.int64)
    pools = 0
    for i in range(count):
        means[pools], weights[pools], starts[pools] = radius_m[i], weight[i], i
        pools += 1
        while pools > 1 and means[pools - 2] < means[pools - 1]:
            pools -= 1
            weights[pools - 1] += weights[pools]
            means[pools - 1] += (
                (means[pools] - means[pools - 1]) * weights[pools] / weights[pools - 1]
            )
        if i + 1 == count or skeleton.branch[i + 1] != skeleton.branch[i]:
            starts[pools] = i + 1
            joint = skeleton.parent[starts[0]]
            for pool in range(pools):
                result[starts[pool] : starts[pool + 1]] = min(
                    means[pool], result[joint] if joint >= 0 else math.inf
                )
            pools = 0
    return result

"""What the points round each station of the skeleton say of its size."""

from functools import partial
from typing import NamedTuple

import numpy as np

from calibrate.arrays import Flags, Floats, Integers
from calibrate.compiled import kernel
from calibrate.scan.branches import Skeleton
from calibrate.scan.cover import nearest_neighbours
from calibrate.scan.fitting import Cylinder, Support, band_m, fit_cylinder, support
from calibrate.scan.grid import Grid, nearest_cylinders
from calibrate.scan.threads import in_parts
from calibrate.scan.vectors import across, dot, minus, moved, norm, put, row, unit

_POINTS_A_SECTION = 16
_WIDEST_WINDOW = 5  # stations either side
_SLEEVE_LIKE_M = 0.03  # Below this radius, needles can hide their shoot well enough to seem hollow.


class Sections(NamedTuple):
    centre: Floats
    radius_m: Floats  # of the ring, or else the median distance from the axis; NaN without points
    ring: Flags
    noise_m: float


def measure_sections(skeleton: Skeleton, grid: Grid, step_m: float) -> Sections:
    nearest, _ = nearest_cylinders(
        grid,
        skeleton.centre[np.maximum(skeleton.parent, 0)],
        skeleton.centre,
        np.where(skeleton.hollow, skeleton.radius_m, 0.0),
        np.where(skeleton.hollow, 0.25, 1.0) * skeleton.radius_m + 0.6 * step_m,
    )
    rows = np.argsort(nearest, kind="stable")
    first = np.searchsorted(nearest[rows], np.arange(len(skeleton.parent) + 1))
    on_stem = np.flatnonzero(skeleton.hollow & (skeleton.branch == 0))[-1]
    noise_m = _noise_m(grid.points[rows[first[0] : first[on_stem + 1]]])
    count = len(skeleton.parent)
    result = Sections(
        skeleton.centre.copy(), np.full(count, np.nan), np.zeros(count, bool), noise_m
    )
    in_parts(partial(_measure, result, skeleton, grid.points, rows, first, step_m), count)
    return result


def _noise_m(bark: Floats) -> float:
    """The scatter of the stem's points about small planes."""
    if len(bark) < 12:
        return 0.0
    near = bark[nearest_neighbours(bark, bark[:: len(bark) // 2000 + 1], 12)[0]]
    near -= near.mean(axis=1, keepdims=True)
    squares = np.linalg.eigvalsh(near.transpose(0, 2, 1) @ near)[:, 0]
    return min(float(np.sqrt(np.median(squares.clip(0)) / 8)), 0.005)


@kernel
def _measure(
    result: Sections,
    skeleton: Skeleton,
    points: Floats,
    rows: Integers,
    first: Integers,
    step_m: float,
    begin: int,
    stop: int,
) -> None:
    """Measure each station on its own points and those of its neighbours along the branch."""
    count, branch, centre = len(skeleton.parent), skeleton.branch, skeleton.centre
    distance_m, noise_m = np.empty(200), result.noise_m
    for i in range(begin, stop):
        low = high = i
        radius = skeleton.radius_m[i]
        least = 1 + (int(radius / step_m) if skeleton.hollow[i] else 0)
        for span in range(max(least, _WIDEST_WINDOW)):
            if span < least or first[high + 1] - first[low] < _POINTS_A_SECTION:
                low = max(low - 1, branch[i])
                high += high + 1 < count and branch[high + 1] == branch[i]
        members = rows[first[low] : first[high + 1]]
        if skeleton.hollow[i]:
            result.radius_m[i], result.ring[i] = radius, radius > _SLEEVE_LIKE_M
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
        if not result.ring[i]:
            middle = (0.0, 0.0, 0.0)
            for k in range(used):
                middle = moved(middle, row(points, members[k * stride]), 1 / used)
        for k in range(used):
            distance_m[k] = norm(across(minus(row(points, members[k * stride]), middle), axis))
        _insertion_sort(distance_m[:used])
        if not result.ring[i]:
            result.radius_m[i] = radius = distance_m[used // 2]
        if radius > 2 * noise_m + 0.001 and used >= 10:
            guess = Cylinder(middle, axis, radius)
            if skeleton.hollow[i]:
                guess = Cylinder(row(centre, i), axis, skeleton.radius_m[i])
            ring = fit_cylinder(points, members, guess, half_m, 1.0)
            seen = support(points, members, ring, half_m)
            if _is_bark(ring.radius_m, seen, radius, noise_m, result.ring[i]):
                result.ring[i], result.radius_m[i] = True, ring.radius_m
                along_m = dot(minus(row(centre, i), ring.centre), ring.axis)
                if i > 0:
                    put(result.centre, i, moved(ring.centre, ring.axis, along_m))


@kernel
def _is_bark(radius_m: float, seen: Support, scatter_m: float, noise_m: float, known: bool) -> bool:
    """Whether a ring is wood. Where that is `known` already, whether it improves on the last."""
    if seen.on <= 4 * seen.off or radius_m < 0.5 * scatter_m:
        return False
    if known:
        return seen.sectors > 7 and radius_m < 1.5 * scatter_m
    sharp = seen.residual_m < min(max(0.4 * band_m(radius_m), 1.3 * noise_m), 0.3 * radius_m)
    # Seen from one side, a ring is much wider than its scatter; so is one fitted to mere noise.
    widest_m = scatter_m * (2.3 if seen.residual_m < 0.1 * radius_m else 1.6)
    return sharp and seen.sectors > 4.5 and radius_m < widest_m


@kernel
def _insertion_sort(values: Floats) -> None:
    for i in range(1, len(values)):
        value, j = values[i], i
        while j > 0 and values[j - 1] > value:
            values[j], j = values[j - 1], j - 1
        values[j] = value

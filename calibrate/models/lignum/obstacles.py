"""The cubes that older shoots occupy, and whether a new shoot's tip would come too near one."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from calibrate.arrays import Floats
from calibrate.kernels.compiling import inlined, kernel
from calibrate.models.lignum.segments import Segments, Vector, foliage_box, point_at

CUBE_M = 0.1
_LONGEST_TESTED_M = 1.5
_OCCUPIED = 16
_CORNER_COUNT = 15


class Obstacles(NamedTuple):
    """A grid of cubes, one centred on the stem base so that the stem does not run along edges.

    An entry [z, y, x] counts the occupied cubes that touch the cube's lowest corner, and has
    one more bit for whether the cube itself is occupied.
    """

    grid: NDArray[Any]
    origin: tuple[int, int, int]
    radius_m: float


NO_OBSTACLES = Obstacles(np.zeros((0, 0, 0), np.uint8), (0, 0, 0), 0.0)


@inlined
def _in_cubes(point_m: Vector, origin: tuple[int, int, int]) -> Vector:
    return (
        point_m[0] * (1 / CUBE_M) + 0.5 - origin[0],
        point_m[1] * (1 / CUBE_M) + 0.5 - origin[1],
        point_m[2] * (1 / CUBE_M) + 0.5 - origin[2],
    )


@inlined
def _cube(point: Vector) -> tuple[int, int, int]:
    return int(np.floor(point[0])), int(np.floor(point[1])), int(np.floor(point[2]))


@inlined
def _is_inside(cube: tuple[int, int, int], shape: tuple[int, ...]) -> bool:
    return 0 <= cube[2] < shape[0] and 0 <= cube[1] < shape[1] and 0 <= cube[0] < shape[2]


@inlined
def _corners(centre: float, reach: float, count: int) -> range:
    return range(
        max(int(np.ceil(centre - reach)), 0), min(int(np.floor(centre + reach)) + 1, count)
    )


@kernel
def occupy(older: Segments) -> tuple[NDArray[Any], tuple[int, int, int]]:
    """Mark the cubes at 1/4, 1/2 and 3/4 of each segment with needles."""
    low_m, high_m = foliage_box(older)
    low = _cube(_in_cubes(low_m, (0, 0, 0)))
    origin = low[0] - 1, low[1] - 1, low[2] - 1
    high = _cube(_in_cubes(high_m, origin))
    grid = np.zeros((high[2] + 3, high[1] + 3, high[0] + 3), np.uint8)
    for i in range(len(older)):
        if older[i].needles_kgC > 0:
            for quarter in range(1, 4):
                x, y, z = _cube(
                    _in_cubes(point_at(older[i], older[i].length_m * quarter / 4), origin)
                )
                if grid[z, y, x] < _OCCUPIED:
                    grid[z, y, x] += _OCCUPIED
                    for corner in range(8):
                        grid[z + corner // 4, y + corner // 2 % 2, x + corner % 2] += 1
    return grid, origin


@kernel
def block_shoots(obstacles: Obstacles, shoots: Segments, lengths_m: Floats) -> int:
    """The SPACE test (Sievänen et al. 2018, Eq. 10): zero the lengths that fail, and count them.

    The cube of a shoot's own base never blocks it.
    """
    grid, origin, radius_m = obstacles
    layers, rows, columns = grid.shape
    reach, blocked = radius_m / CUBE_M, 0
    for shoot in range(len(shoots)):
        if shoots[shoot].order == 1 or not 0 < lengths_m[shoot] < _LONGEST_TESTED_M:
            continue
        x, y, z = _in_cubes(point_at(shoots[shoot], lengths_m[shoot]), origin)
        base, end = _cube(_in_cubes(point_at(shoots[shoot], 0.0), origin)), _cube((x, y, z))
        if base == end:
            continue
        is_blocked = _is_inside(end, grid.shape) and grid[end[2], end[1], end[0]] >= _OCCUPIED
        base_counts = _is_inside(base, grid.shape) and grid[base[2], base[1], base[0]] >= _OCCUPIED
        # Shoots mostly point up, so what blocks them is met soonest from below.
        for k in _corners(z, reach, layers):
            if is_blocked:
                break
            for j in _corners(y, reach, rows):
                room = reach**2 - (k - z) ** 2 - (j - y) ** 2
                if room < 0:
                    continue
                by_base = base_counts & (0 <= k - base[2] <= 1) & (0 <= j - base[1] <= 1)
                for i in _corners(x, reach, columns):
                    own = by_base & (np.uint64(np.int64(i) - base[0]) <= 1)
                    touching = grid[np.uint64(k), np.uint64(j), np.uint64(i)] & _CORNER_COUNT
                    is_blocked |= (touching > own) & ((i - x) ** 2 <= room)
        if is_blocked:
            lengths_m[shoot] = 0.0
            blocked += 1
    return blocked

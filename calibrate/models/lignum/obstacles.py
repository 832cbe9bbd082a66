"""The cubes that older shoots occupy, and whether a new shoot's tip would come too near one."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from calibrate.compiled import inlined, kernel
from calibrate.models.lignum.segments import Segment, Segments, Vector, foliage_box, point_at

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
def _is_occupied(grid: NDArray[Any], cube: tuple[int, int, int]) -> bool:
    x, y, z = cube
    inside = 0 <= z < grid.shape[0] and 0 <= y < grid.shape[1] and 0 <= x < grid.shape[2]
    return inside and grid[z, y, x] >= _OCCUPIED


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


@inlined
def is_blocked(obstacles: Obstacles, shoot: Segment, length_m: float) -> bool:
    """The SPACE test (Sievänen et al. 2018, Eq. 10). The cube of the shoot's base never blocks."""
    if shoot.order == 1 or length_m >= _LONGEST_TESTED_M:
        return False
    grid = obstacles.grid
    x, y, z = _in_cubes(point_at(shoot, length_m), obstacles.origin)
    base, end = _cube(_in_cubes(point_at(shoot, 0.0), obstacles.origin)), _cube((x, y, z))
    if base == end:
        return False
    if _is_occupied(grid, end):
        return True
    base_counts = _is_occupied(grid, base)
    reach = obstacles.radius_m / CUBE_M
    for k in range(max(int(np.ceil(z - reach)), 0), min(int(np.floor(z + reach)) + 1, len(grid))):
        for j in range(max(int(np.ceil(y - reach)), 0), min(int(y + reach) + 1, grid.shape[1])):
            room = reach**2 - (k - z) ** 2 - (j - y) ** 2
            if room < 0:
                continue
            half = np.sqrt(room)
            by_base = base_counts and 0 <= k - base[2] <= 1 and 0 <= j - base[1] <= 1
            last = min(int(np.floor(x + half)), grid.shape[2] - 1)
            for i in range(max(int(np.ceil(x - half)), 0), last + 1):
                if grid[k, j, i] & _CORNER_COUNT > (by_base and 0 <= i - base[0] <= 1):
                    return True
    return False

"""Shading within the crown by a grid of cubes. Wood casts no shade in it."""

import numpy as np

from calibrate.arrays import Floats
from calibrate.kernels import lanes
from calibrate.kernels.compiling import inlined, kernel
from calibrate.kernels.lanes import Lanes
from calibrate.models.lignum import shoots as row
from calibrate.models.lignum.segments import Vector
from calibrate.models.lignum.shoots import load_vector, silhouette_m2

CELL_M = 0.2
GRID_MARGIN_M = 0.05
_POINTS = 5  # A shoot's needles are put at 1/6 ... 5/6 of its length.
STAR_ANGLES = np.radians(np.arange(0, 90, 15))
_STAR_SINES, _STAR_COSINES = np.sin(STAR_ANGLES), np.cos(STAR_ANGLES)
_STAR_COSINE_SUM = float(_STAR_COSINES.sum())
_PARALLEL = 1e-7
_PLANE_TILTS = (0.0, 0.4, 1.2)  # Tangents of the normals' elevation.


@inlined
def _mean_star_area_m2(shoots: Floats, first: int, star_extinction: Floats) -> Lanes:
    """Needle area times its silhouette-to-area ratio, averaged over the sphere."""
    length_m = lanes.load(shoots, row.LENGTH, first)
    radius_m = lanes.load(shoots, row.RADIUS, first)
    area_m2 = lanes.load(shoots, row.AREA, first)
    total = lanes.repeat(0.0)
    for k in range(len(STAR_ANGLES)):
        total += _STAR_COSINES[k] * silhouette_m2(
            length_m, radius_m, area_m2, _STAR_SINES[k], _STAR_COSINES[k], star_extinction[k]
        )
    return total / _STAR_COSINE_SUM


@kernel
def fill_grid(
    shoots: Floats, count: int, corner_m: Vector, star_extinction: Floats
) -> tuple[Floats, Floats, Floats]:
    """Put the needles into the grid that starts a margin below `corner_m`.

    Returns the optical depth per cell side of the cells [z, y, x], cut down to those in use and
    one empty layer round them; the shoots' midpoints in those cells; and each shoot's own part
    of the depth per cell side where it is.
    """
    columns = shoots.shape[1]
    points = np.empty((3 * _POINTS, columns), np.float32)
    star_area_m2 = np.empty((1, columns), np.float32)
    low, size = np.empty(3, np.float32), np.empty(3, np.int64)
    extremes = np.empty((2, lanes.WIDTH), np.float32)
    for k in range(3):
        least, most = lanes.repeat(np.inf), lanes.repeat(-np.inf)
        for first in range(0, columns, lanes.WIDTH):
            middle = lanes.load(shoots, row.X + k, first) - (corner_m[k] - GRID_MARGIN_M)
            step = lanes.load(shoots, row.HEADING_X + k, first)
            step *= lanes.load(shoots, row.LENGTH, first) / (_POINTS + 1)
            for point in range(_POINTS):
                position = (middle + step * (point - _POINTS // 2)) * (1 / CELL_M)
                lanes.store(points, 3 * point + k, first, position)
                least, most = lanes.minimum(least, position), lanes.maximum(most, position)
        lanes.store(extremes, 0, 0, least)
        lanes.store(extremes, 1, 0, most)
        low[k] = np.floor(extremes[0].min()) - 1
        size[k] = int(np.floor(extremes[1].max()) - low[k]) + 2

    cells = np.empty(
        (_POINTS, columns), np.float32
    )  # Exact: the size limit keeps them under 2**24.
    midpoints = np.empty((3, columns), np.float32)
    for first in range(0, columns, lanes.WIDTH):
        lanes.store(star_area_m2, 0, first, _mean_star_area_m2(shoots, first, star_extinction))
        for point in range(_POINTS):
            cell = lanes.repeat(0.0)
            for k in range(2, -1, -1):
                position = lanes.load(points, 3 * point + k, first)
                cell = cell * size[k] + (lanes.floor(position) - low[k])
                if point == _POINTS // 2:
                    lanes.store(midpoints, k, first, position - low[k])
            lanes.store(cells, point, first, cell)

    # The program's coefficient is 1.056 STAR - 0.014, so area times it adds up shoot by shoot.
    scale = np.float32(1 / (_POINTS * CELL_M**2))
    depth = np.zeros(size[0] * size[1] * size[2], np.float32)
    area = np.zeros(len(depth), np.float32)
    for i in range(count):
        shoot_area = shoots[row.AREA, i] * scale
        shoot_depth = (
            np.float32(1.056) * star_area_m2[0, i] * scale - np.float32(0.014) * shoot_area
        )
        for point in range(_POINTS):
            index = np.uint32(cells[point, i])
            depth[index] += shoot_depth
            area[index] += shoot_area
    for i in range(len(depth)):
        depth[i] = max(depth[i], np.float32(0))
    own_depth = np.empty((1, columns), np.float32)
    for first in range(0, columns, lanes.WIDTH):
        home = lanes.to_whole(lanes.load(cells, _POINTS // 2, first))
        share = lanes.load(shoots, row.AREA, first) * (1 / CELL_M**2) / lanes.gather(area, home)
        lanes.store(own_depth, 0, first, lanes.gather(depth, home) * share)
    return depth.reshape(size[2], size[1], size[0]), midpoints, own_depth


@inlined
def _crossings(
    position: Lanes, cell: Lanes, towards: float, cells: int
) -> tuple[Lanes, Lanes, float]:
    """Along one axis: the distance to the first wall, to the last one in use, and between walls."""
    spacing = 1 / max(abs(towards), _PARALLEL)
    if towards > -_PARALLEL:
        return (cell + 1 - position) * spacing, (cells - 1 - position) * spacing, spacing
    return (position - cell) * spacing, (position - 1) * spacing, spacing


@kernel
def _hull_planes(grid: Floats, sky: Floats) -> Floats:
    """For each beam, planes that it crosses and beyond which no cell holds needles.

    A crown fills little of its box, so most beams meet one of these first. A plane is x, y, z
    and an offset, scaled so that `offset - (x, y, z) . point` is the distance along the beam.
    """
    count = len(sky) * len(_PLANE_TILTS)
    planes = np.zeros((4, lanes.padded(count)), np.float32)
    for plane in range(count):
        beam, tilt = sky[plane // len(_PLANE_TILTS)], _PLANE_TILTS[plane % len(_PLANE_TILTS)]
        level = np.sqrt(beam[0] ** 2 + beam[1] ** 2)
        normal = beam[0], beam[1], tilt * level + 1e-3
        for k in range(3):
            planes[k, plane] = normal[k] / (level**2 + normal[2] * beam[2])
    # Only the ends of each row of cells can be the farthest.
    ends, found = np.empty((2 * grid.shape[0] * grid.shape[1], 3), np.float32), 0
    for z in range(grid.shape[0]):
        for y in range(grid.shape[1]):
            first, last = grid.shape[2], -1
            for x in range(grid.shape[2]):
                if grid[z, y, x] > 0:
                    first, last = min(first, x), x
            for x in (first, last):
                ends[found, 0], ends[found, 1], ends[found, 2] = x + 0.5, y + 0.5, z + 0.5
                found += last >= 0
    for first in range(0, count, lanes.WIDTH):
        x, y, z = load_vector(planes, 0, first)
        farthest = lanes.repeat(-np.inf)
        for i in range(found):
            farthest = lanes.maximum(x * ends[i, 0] + y * ends[i, 1] + z * ends[i, 2], farthest)
        to_corner = 0.501 * (lanes.absolute(x) + lanes.absolute(y) + lanes.absolute(z))
        lanes.store(planes, 3, first, farthest + to_corner)
    return planes


@kernel
def trace_grid(grid: Floats, midpoints: Floats, own_depth: Floats, sky: Floats) -> Floats:
    """Optical depth [beam, shoot], with exact chords (Amanatides and Woo 1987).

    Sixteen shoots follow a beam together. One that has left the foliage waits in the empty layer.
    """
    layers, rows, columns = grid.shape
    planes = _hull_planes(grid, sky)
    depths = np.empty((len(sky), midpoints.shape[1]), np.float32)
    for first in range(0, midpoints.shape[1], lanes.WIDTH):
        x, y, z = load_vector(midpoints, 0, first)
        # Rounding can lift a midpoint onto the outer wall of the last cell in use.
        cell_x = lanes.minimum(lanes.floor(x), columns - 2)
        cell_y = lanes.minimum(lanes.floor(y), rows - 2)
        cell_z = lanes.minimum(lanes.floor(z), layers - 2)
        home = lanes.to_whole((cell_z * rows + cell_y) * columns + cell_x)
        for beam in range(len(sky)):
            next_x, last_x, spacing_x = _crossings(x, cell_x, sky[beam, 0], columns)
            next_y, last_y, spacing_y = _crossings(y, cell_y, sky[beam, 1], rows)
            next_z, last_z, spacing_z = _crossings(z, cell_z, sky[beam, 2], layers)
            step_x = 1 if sky[beam, 0] > -_PARALLEL else -1
            step_y = columns if sky[beam, 1] > -_PARALLEL else -columns
            end = lanes.minimum(lanes.minimum(last_x, last_y), last_z)
            for plane in range(beam * len(_PLANE_TILTS), (beam + 1) * len(_PLANE_TILTS)):
                reached = x * planes[0, plane] + y * planes[1, plane] + z * planes[2, plane]
                end = lanes.minimum(end, planes[3, plane] - reached)
            end = lanes.maximum(end, 0.0)

            # The shoot does not shade itself in its own cell.
            at_home = lanes.minimum(lanes.minimum(next_x, next_y), next_z)
            depth = 0 - lanes.load(own_depth, 0, first) * at_home
            cell, travelled = home, lanes.repeat(0.0)
            while lanes.any_lane(travelled < end):
                wall = lanes.minimum(lanes.minimum(next_x, next_y), lanes.minimum(next_z, end))
                depth += lanes.gather(grid, cell) * (wall - travelled)
                travelled = wall
                cell = lanes.where(next_x <= wall, cell + step_x, cell)
                cell = lanes.where(next_y <= wall, cell + step_y, cell)
                cell = lanes.where(next_z <= wall, cell + rows * columns, cell)
                next_x = lanes.where(next_x <= wall, next_x + spacing_x, next_x)
                next_y = lanes.where(next_y <= wall, next_y + spacing_y, next_y)
                next_z = lanes.where(next_z <= wall, next_z + spacing_z, next_z)
            lanes.store(depths, beam, first, lanes.maximum(depth, 0.0))
    return depths

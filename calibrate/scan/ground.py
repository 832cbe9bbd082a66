"""The ground round a stem, if the cloud has any."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from calibrate.arrays import Floats, Integers
from calibrate.scan.cover import Cover, nearest_neighbours

_TRIALS = 200
_REACH_M = 4.0
_ROUGHNESS_M = 0.06
_STEEPEST_SLOPE = 1.0
_LEAST_COVER = 0.3  # of the area over which it is seen


class Ground(NamedTuple):
    """A quadratic surface round a place."""

    middle: Floats
    coefficients: Floats

    def height_m(self, points: Floats) -> Floats:
        return _terms(points[..., :2] - self.middle) @ self.coefficients


def _terms(offset: Floats) -> Floats:
    x, y = offset[..., 0], offset[..., 1]
    # The curvature holds where it was fitted; farther out the slope alone carries on.
    u, v = np.clip(x, -_REACH_M, _REACH_M), np.clip(y, -_REACH_M, _REACH_M)
    return np.stack([np.ones_like(x), x, y, u * u, u * v, v * v], axis=-1)


def _cell_side_m(cover: Cover) -> float:
    return max(0.08, 4 * cover.spacing_m)


def _lowest_in_cells(points: Floats, side_m: float) -> tuple[Integers, Integers]:
    """The row of the lowest point in each square cell, and the cell of each point."""
    upwards = np.argsort(points[:, 2], kind="stable")
    key = np.floor(points[:, :2] / side_m).astype(np.int64) @ [2**20, 1]
    keys, first = np.unique(key[upwards], return_index=True)
    return upwards[first], np.searchsorted(keys, key)


def height_above(ground: Ground, cover: Cover) -> Floats:
    """The height of each patch above the terrain.

    The surface holds near the stem. From there the terrain is followed over its humps, through
    neighbouring cells whose lowest points have no step between them.
    """
    side_m = _cell_side_m(cover)
    above_m = cover.patches[:, 2] - ground.height_m(cover.patches)
    lowest, cell = _lowest_in_cells(cover.patches, side_m)
    floor_m, places = above_m[lowest], cover.patches[lowest] * (1, 1, 0)
    near, apart_m = nearest_neighbours(places, places, 9)
    cells, links = np.nonzero(abs(floor_m[near] - floor_m[:, None]) < 0.02 + 0.3 * apart_m)
    graph = sparse.coo_array((np.ones(len(cells)), (cells, near[cells, links])), (len(near),) * 2)
    sheet = csgraph.connected_components(graph, directed=False)[1]
    is_terrain = np.isin(sheet, sheet[floor_m < _ROUGHNESS_M])
    return above_m - np.where(is_terrain, floor_m.clip(0), 0)[cell]


def find_ground(cover: Cover, foot: Floats, radius_m: float) -> Ground | None:
    """Look for a sheet of lowest points that spreads round the foot of a stem, and not above it.

    Hanging branches also give low points, but they neither lie in a sheet nor fill it.
    """
    side_m = _cell_side_m(cover)
    offset = cover.patches - [*foot[:2], 0]
    offset = offset[np.hypot(offset[:, 0], offset[:, 1]) < _REACH_M + radius_m]
    lowest = offset[_lowest_in_cells(offset, side_m)[0]]
    lowest = lowest[np.hypot(lowest[:, 0], lowest[:, 1]) > 1.5 * radius_m + side_m / 2]
    distance_m, height_m = np.hypot(lowest[:, 0], lowest[:, 1]), lowest[:, 2]
    candidates = np.flatnonzero(height_m < foot[2] + 0.2 + _STEEPEST_SLOPE * distance_m)
    if len(candidates) < 12:
        return None
    terms = _terms(lowest)
    triples = np.random.default_rng(0).choice(candidates, (_TRIALS, 3))
    planes = (np.linalg.pinv(terms[triples, :3]) @ height_m[triples, None])[..., 0]
    level = np.hypot(planes[:, 1], planes[:, 2]) < _STEEPEST_SLOPE
    above_m = height_m - planes @ terms[:, :3].T
    votes = (abs(above_m) < _ROUGHNESS_M).sum(axis=1) - (above_m < -3 * _ROUGHNESS_M).sum(axis=1)
    best = np.argmax(np.where(level, votes, -len(lowest)))
    residual_m = above_m[best]
    for _ in range(10):
        weight = np.clip(1 - (residual_m / (2 * _ROUGHNESS_M)) ** 2, 0, 1)
        normal = (terms.T * weight**2) @ terms + np.diag([1e-9, 1e-9, 1e-9, 1, 1, 1])
        coefficients = np.linalg.solve(normal, terms.T @ (weight**2 * height_m))
        residual_m = height_m - terms @ coefficients
    on = abs(residual_m) < _ROUGHNESS_M
    if on.sum() < 12 or not level[best] or coefficients[0] > foot[2] + 0.15:
        return None
    seen_m = np.quantile(distance_m[on], 0.6)
    near = distance_m <= seen_m
    filled = (on & near).sum() * side_m**2 / (np.pi * (seen_m**2 - radius_m**2))
    beneath = (near & (residual_m < -3 * _ROUGHNESS_M)).sum()
    is_ground = filled > _LEAST_COVER and beneath < 0.1 * (on & near).sum()
    return Ground(foot[:2], coefficients) if is_ground else None

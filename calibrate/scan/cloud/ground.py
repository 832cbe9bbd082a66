"""The ground round a stem, if the cloud has any."""

from typing import NamedTuple

import numpy as np

from calibrate.arrays import Flags, Floats, Integers
from calibrate.scan.cloud.patches import Cover
from calibrate.scan.geometry.graphs import groups_of
from calibrate.scan.geometry.neighbours import nearest_neighbours

_REACH_M = 4.0  # round the stem, within which the ground is fitted
_CELL_M, _CELL_SPACINGS = 0.08, 4.0  # the least side of the cells whose lowest points are used
_ROUGHNESS_M = 0.06  # Litter, moss and stones keep within this of the surface.
_BENEATH_M = 3 * _ROUGHNESS_M  # No point lies so far under true ground.
_STEEPEST_SLOPE = 1.0
_FLARE_RADII = 1.5  # Nearer to the axis, the lowest points are the stem's.
_SUNKEN_FOOT_M = 0.2  # The ground beside the stem may be this far above its foot,
_BURIED_FOOT_M = 0.15  # and the fitted surface this far.
_TRIALS = 200
_REFITS = 10
_FLATNESS = np.diag([1e-9, 1e-9, 1e-9, 1, 1, 1])  # holds the curvature where cells are few
_FEWEST_CELLS = 12
_SEEN_QUANTILE = 0.6  # of the ground cells' distances; within that, the cover is judged
_LEAST_COVER = 0.3  # of the area
_MOST_BENEATH_SHARE = 0.1
_NEIGHBOURING_CELLS = 9
_STEP_M, _HUMP_SLOPE = 0.02, 0.3  # Neighbouring cells of terrain differ by no more than these give.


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
    return max(_CELL_M, _CELL_SPACINGS * cover.spacing_m)


def _lowest_in_cells(points: Floats, side_m: float) -> tuple[Integers, Integers]:
    """The row of the lowest point in each square cell, and the cell of each point."""
    x, y = (np.floor(points[:, k] / side_m).astype(np.int64) for k in range(2))
    key = (x - x.min()) * (np.ptp(y) + 1) + y - y.min()
    floor_m, lowest = np.full(key.max() + 1, np.inf), np.full(key.max() + 1, len(points))
    np.minimum.at(floor_m, key, points[:, 2])
    on_floor = np.flatnonzero(points[:, 2] == floor_m[key])
    np.minimum.at(lowest, key[on_floor], on_floor)
    has_points = lowest < len(points)
    return lowest[has_points], (np.cumsum(has_points) - 1)[key]


def height_above(ground: Ground, cover: Cover) -> Floats:
    """The height of each patch above the terrain.

    The surface holds near the stem. From there the terrain is followed over its humps, through
    neighbouring cells whose lowest points have no step between them.
    """
    above_m = cover.patches[:, 2] - ground.height_m(cover.patches)
    lowest, cell = _lowest_in_cells(cover.patches, _cell_side_m(cover))
    floor_m, places = above_m[lowest], cover.patches[lowest] * (1, 1, 0)
    near, apart_m = nearest_neighbours(places, places, _NEIGHBOURING_CELLS)
    is_level = abs(floor_m[near] - floor_m[:, None]) < _STEP_M + _HUMP_SLOPE * apart_m
    sheet = groups_of(np.where(is_level, near, -1))
    is_terrain = np.isin(sheet, sheet[floor_m < _ROUGHNESS_M])
    return above_m - np.where(is_terrain, floor_m.clip(0), 0)[cell]


def find_ground(cover: Cover, foot: Floats, radius_m: float) -> Ground | None:
    """Look for a sheet of lowest points that spreads round the foot of a stem, and not above it.

    Hanging branches also give low points, but they neither lie in a sheet nor fill it.
    """
    side_m = _cell_side_m(cover)
    offset = cover.patches - [*foot[:2], 0]
    lowest = offset[_lowest_in_cells(offset, side_m)[0]]
    distance_m = np.hypot(lowest[:, 0], lowest[:, 1])
    around = (distance_m > _FLARE_RADII * radius_m + side_m / 2) & (
        distance_m < _REACH_M + radius_m
    )
    terms, height_m, distance_m = _terms(lowest[around]), lowest[around, 2], distance_m[around]
    is_low = height_m < foot[2] + _SUNKEN_FOOT_M + _STEEPEST_SLOPE * distance_m
    if is_low.sum() < _FEWEST_CELLS or (plane := _likeliest_plane(terms, height_m, is_low)) is None:
        return None
    residual_m = height_m - terms[:, :3] @ plane
    for _ in range(_REFITS):
        weight = np.clip(1 - (residual_m / (2 * _ROUGHNESS_M)) ** 2, 0, 1) ** 2
        normal = (terms.T * weight) @ terms + _FLATNESS
        coefficients = np.linalg.solve(normal, terms.T @ (weight * height_m))
        residual_m = height_m - terms @ coefficients
    is_under_foot = coefficients[0] <= foot[2] + _BURIED_FOOT_M
    is_ground = is_under_foot and _is_a_sheet(residual_m, distance_m, side_m, radius_m)
    return Ground(foot[:2], coefficients) if is_ground else None


def _likeliest_plane(terms: Floats, height_m: Floats, is_low: Flags) -> Floats | None:
    """Of random planes through three low cells, the one with most cells on it and fewest below."""
    triples = np.random.default_rng(0).choice(np.flatnonzero(is_low), (_TRIALS, 3))
    planes = (np.linalg.pinv(terms[triples, :3]) @ height_m[triples, None])[..., 0]
    planes = planes[np.hypot(planes[:, 1], planes[:, 2]) < _STEEPEST_SLOPE]
    above_m = height_m - planes @ terms[:, :3].T
    votes = (abs(above_m) < _ROUGHNESS_M).sum(axis=1) - (above_m < -_BENEATH_M).sum(axis=1)
    return planes[np.argmax(votes)] if len(planes) else None


def _is_a_sheet(residual_m: Floats, distance_m: Floats, side_m: float, radius_m: float) -> bool:
    on = abs(residual_m) < _ROUGHNESS_M
    if on.sum() < _FEWEST_CELLS:
        return False
    seen_m = np.quantile(distance_m[on], _SEEN_QUANTILE)
    near = distance_m <= seen_m
    cover = (on & near).sum() * side_m**2 / (np.pi * (seen_m**2 - radius_m**2))
    beneath = (near & (residual_m < -_BENEATH_M)).sum()
    return bool(cover > _LEAST_COVER and beneath < _MOST_BENEATH_SHARE * (on & near).sum())

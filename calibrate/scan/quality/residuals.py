"""How well cylinders explain a cloud."""

import numpy as np

from calibrate.arrays import Floats
from calibrate.scan.geometry.grid import build_grid, nearest_cylinders
from calibrate.tree.table import Tree

EXPLAINED_WITHIN_M = 0.02
_POINT_LIMIT = 1_000_000
_COLUMN_REACHES = 2.5  # the side of the grid in which points are sought
_FARTHEST_M = 0.25


def residuals_m(points: Floats, tree: Tree, reach_m: float) -> Floats:
    """The distance of each point from the nearest cylinder's side; infinite beyond a reach."""
    ends = np.vstack([tree.start, tree.end])
    margin_m = tree.radius_m.max() + reach_m
    low, high = ends.min(axis=0) - margin_m, ends.max(axis=0) + margin_m
    near = np.ones(len(points), bool)
    for k in range(3):
        near &= (points[:, k] >= low[k]) & (points[:, k] <= high[k])
    distance_m = np.full(len(points), np.inf)
    if near.any():
        grid = build_grid(np.compress(near, points, axis=0) - low, _COLUMN_REACHES * reach_m)
        reach = np.full(len(tree), reach_m)
        _, distance_m[near] = nearest_cylinders(
            grid, tree.start - low, tree.end - low, tree.radius_m, reach
        )
    return distance_m


def fit_to_cloud(points: Floats, tree: Tree) -> tuple[float, float | None]:
    """The share of all points within 2 cm of a side, and their median distance from one.

    Ground and foliage count too. The median is None if it is over 25 cm.
    """
    points = points[:: len(points) // _POINT_LIMIT + 1]
    distance_m = residuals_m(points, tree, EXPLAINED_WITHIN_M)
    explained = np.isfinite(distance_m)
    if explained.mean() <= 0.5:
        distance_m[~explained] = residuals_m(points[~explained], tree, _FARTHEST_M)
    median_m = float(np.median(distance_m))
    return float(explained.mean()), median_m if np.isfinite(median_m) else None

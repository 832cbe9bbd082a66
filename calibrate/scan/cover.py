"""From raw points to a clean cloud near the origin, covered with patches."""

from typing import Any, NamedTuple

import numpy as np

from calibrate.arrays import Flags, Floats, Integers
from calibrate.errors import InputError
from calibrate.formats.clouds.open3d_library import load_open3d

FEWEST_POINTS = 200

_STEP_M = 0.0001  # Finer than any scanner. Whole steps add up exactly, in any order.
_BITS = 21
_HALF_RANGE_M = _STEP_M * 2 ** (_BITS - 1)
_TALLEST_TREE_M = 130.0
_SMALLEST_TREE_M = 0.1
_PATCH_LIMIT = 400_000
_SAMPLE_LIMIT = 1_500_000
_NORMAL_NEIGHBOURS = 16
_SPACING_NEIGHBOUR = 4
_STRAY_SPACINGS = 6.0


class Cover(NamedTuple):
    """A cloud in coordinates that start at `origin`."""

    origin: Floats
    sample: Floats  # distinct points; an even share of them, if there are very many
    patches: Floats  # centres of small cubes of points, without the strays
    normals: Floats
    spacings_m: Floats  # from each patch to its neighbours
    spacing_m: float  # their median


def cover_cloud(points: Floats, source: str) -> Cover:
    origin, keys = _distinct_points(points, source)
    steps = np.empty((len(keys), 3))
    for k in range(3):
        steps[:, k] = (keys >> (_BITS * (2 - k))) & (2**_BITS - 1)
    patches = _patches(steps) * _STEP_M
    if len(patches) < FEWEST_POINTS:
        raise _too_few(source, len(patches))
    spacing_m = nearest_neighbours(patches, patches, _SPACING_NEIGHBOUR + 1)[1][:, -1]
    kept = ~are_strays(spacing_m)
    cloud = _open3d_cloud(patches[kept])
    cloud.estimate_normals(load_open3d().geometry.KDTreeSearchParamKNN(_NORMAL_NEIGHBOURS))
    if len(steps) > _SAMPLE_LIMIT:
        steps = steps[np.random.default_rng(0).random(len(steps)) < _SAMPLE_LIMIT / len(steps)]
    normals = np.array(cloud.normals)
    usual_m = float(np.median(spacing_m))
    return Cover(origin, steps * _STEP_M, patches[kept], normals, spacing_m[kept], usual_m)


def are_strays(spacings_m: Floats) -> Flags:
    return spacings_m > _STRAY_SPACINGS * np.quantile(spacings_m, 0.75)


def nearest_neighbours(points: Floats, queries: Floats, count: int) -> tuple[Integers, Floats]:
    """Rows of the nearest points to each query, nearest first, and their distances."""
    core = load_open3d().core
    search = core.nns.NearestNeighborSearch(core.Tensor(np.ascontiguousarray(points)))
    search.knn_index()
    rows, squares = search.knn_search(
        core.Tensor(np.ascontiguousarray(queries)), min(count, len(points))
    )
    return rows.numpy().astype(np.int64), np.sqrt(squares.numpy())


def _open3d_cloud(points: Floats) -> Any:
    open3d = load_open3d()
    return open3d.geometry.PointCloud(open3d.utility.Vector3dVector(points))


def _too_few(source: str, count: int) -> InputError:
    return InputError(
        f"{source}: {count} separate points are too few for a tree, which needs "
        f"{FEWEST_POINTS}; give a terrestrial scan of one tree"
    )


def _distinct_points(points: Floats, source: str) -> tuple[Floats, Integers]:
    """Pack each point into one integer, which sorts the cloud and shows its duplicates."""
    if len(points) < FEWEST_POINTS:
        raise _too_few(source, len(points))
    # Some scanners write 0 0 0 for every ray that met nothing.
    sample = points[:: len(points) // 100_000 + 1]
    returns = sample[sample.any(axis=1)] if sample.any() else sample
    low, high = np.quantile(returns, [0.005, 0.995], axis=0)
    _check_size(high - low, source)
    middle = (low + high) / 2
    near = np.ones(len(points), bool)
    for k in range(3):
        near &= abs(points[:, k] - middle[k]) < _HALF_RANGE_M - 1
    origin = np.array([points[near, k].min() for k in range(3)])
    keys = np.zeros(near.sum(), np.int64)
    for k in range(3):
        # Edges lie between the multiples of 0.05 mm, which single precision then cannot cross.
        keys = keys << _BITS | ((points[near, k] - origin[k]) / _STEP_M + 0.75).astype(np.int64)
    keys.sort()
    return origin, keys[np.append(True, keys[1:] != keys[:-1])]


def _check_size(extent_m: Floats, source: str) -> None:
    width_m, height_m = extent_m[:2].max(), extent_m[2]
    size = f"{source}: the cloud is {height_m:.4g} m tall and {width_m:.4g} m wide"
    if height_m > _TALLEST_TREE_M:
        likely = "--units mm" if height_m > 3000 else "--units mm or --units cm"
        raise InputError(f"{size}, which is no tree; if it is not in metres, give {likely}")
    if width_m > _TALLEST_TREE_M:
        raise InputError(f"{size}, which is not one tree; cut a tree out of it, or check --units")
    if height_m < _SMALLEST_TREE_M:
        raise InputError(f"{size}, which is no tree; check --units, and that z points up")
    if width_m < 0.001:
        raise InputError(f"{size}; x and y must be lengths, not degrees: project the cloud")


def _patches(steps: Floats) -> Floats:
    """Cubes of 1 cm; smaller for a sapling, and larger where there would be too many."""
    cloud = _open3d_cloud(steps)
    height = np.ptp(np.quantile(steps[:: len(steps) // 100_000 + 1, 2], [0.005, 0.995]))
    side = 0.01 / _STEP_M * (1 if height * _STEP_M > 2 else 0.5)
    while len(centres := np.asarray(cloud.voxel_down_sample(side).points)) > _PATCH_LIMIT:
        side *= 1.05 * (len(centres) / _PATCH_LIMIT) ** 0.45
    return centres[np.lexsort(centres.T)]

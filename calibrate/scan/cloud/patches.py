"""From raw points to a clean cloud near the origin, covered with patches."""

from typing import NamedTuple

import numpy as np

from calibrate.arrays import Flags, Floats, Integers
from calibrate.errors import InputError
from calibrate.formats.clouds.open3d_library import load_open3d
from calibrate.kernels.compiling import kernel
from calibrate.kernels.threads import together
from calibrate.scan.geometry.vectors import cross, dot, minus, moved, put, row, unit

FEWEST_POINTS = 200

_STEP_M = 0.0001  # Finer than any scanner. Whole steps add up exactly, in any order.
_BITS = 21
_HALF_RANGE_M = _STEP_M * 2 ** (_BITS - 1)
_EDGE_STEPS = 0.75  # Edges lie between the multiples of 0.05 mm, which single precision keeps.
_BULK = (0.005, 0.995)  # the quantiles between which a cloud's size is taken, without strays
_SIZING_POINTS = 100_000
_TALLEST_TREE_M = 130.0
_TALLEST_IN_CENTIMETRES = 3000.0  # Most trees are below 30 m, so more is likelier millimetres.
_SMALLEST_TREE_M = 0.1
_NARROWEST_M = 0.001  # A tree is less than this many degrees wide.
_PATCH_M = 0.01
_SAPLING_M = 2.0  # Below this height, patches are half as large.
_PATCH_LIMIT = 400_000
_PATCH_GROWTH, _PATCH_POWER = 1.05, 0.45  # The count falls about as the side squared.
_SAMPLE_LIMIT = 1_500_000
_NEIGHBOURS = 16  # with the patch itself
_SPACING_NEIGHBOUR = 4
_STRAY_SPACINGS, _STRAY_QUANTILE = (
    6.0,
    0.75,
)  # A stray's neighbours are so far, beside most others'.
_LATTICE_SHARE = 0.25  # With more distinct values for each point, a coordinate is just sparse.
_NORMAL_SQUARINGS = 5


class Cover(NamedTuple):
    """A cloud in coordinates that start at `origin`."""

    origin: Floats
    sample: Floats  # distinct points; an even share of them, if there are very many
    patches: Floats  # centres of small cubes of points, without the strays
    strays: Floats
    neighbours: Integers  # the nearest other patches, nearest first; -1 for a stray
    normals: Floats
    spacings_m: Floats  # from each patch to its neighbours
    spacing_m: float  # their median
    rounding_m: float  # the step in which the coordinates were stored


def cover_cloud(points: Floats, source: str) -> Cover:
    origin, keys = _distinct_points(points, source)
    steps = np.empty((len(keys), 3))
    for k in range(3):
        steps[:, k] = (keys >> (_BITS * (2 - k))) & (2**_BITS - 1)
    patches = _patches(steps) * _STEP_M
    if len(patches) < FEWEST_POINTS:
        raise _too_few(source, len(patches))
    neighbours, squares = _search(patches, patches, _NEIGHBOURS)
    spacing_m = np.sqrt(squares[:, _SPACING_NEIGHBOUR])
    kept = ~are_strays(spacing_m)
    if len(steps) > _SAMPLE_LIMIT:
        steps = steps[np.random.default_rng(0).random(len(steps)) < _SAMPLE_LIMIT / len(steps)]
    normals, among_kept = together(
        lambda: surface_normals(patches, neighbours),
        lambda: neighbours_among(neighbours[:, 1:], kept, _NEIGHBOURS - 1),
    )
    return Cover(
        origin,
        steps * _STEP_M,
        np.compress(kept, patches, axis=0),
        patches[~kept],
        among_kept,
        np.compress(kept, normals, axis=0),
        spacing_m[kept],
        float(np.median(spacing_m)),
        _rounding_m(steps),
    )


def are_strays(spacings_m: Floats) -> Flags:
    return spacings_m > _STRAY_SPACINGS * np.quantile(spacings_m, _STRAY_QUANTILE)


def nearest_neighbours(points: Floats, queries: Floats, count: int) -> tuple[Integers, Floats]:
    """Rows of the nearest points to each query, nearest first, and their distances."""
    rows, squares = _search(points, queries, count)
    return rows.astype(np.int64), np.sqrt(squares)


def _search(points: Floats, queries: Floats, count: int) -> tuple[Integers, Floats]:
    core = load_open3d().core
    search = core.nns.NearestNeighborSearch(core.Tensor(np.ascontiguousarray(points)))
    search.knn_index()
    rows, squares = search.knn_search(
        core.Tensor(np.ascontiguousarray(queries)), min(count, len(points))
    )
    return rows.numpy(), squares.numpy()


@kernel
def neighbours_among(neighbours: Integers, kept: Flags, count: int) -> Integers:
    """The first `count` kept neighbours of each kept row, renumbered; -1 where they run out."""
    new_row = np.cumsum(kept) - 1
    result = np.full((new_row[-1] + 1, count), -1, np.int32)
    for i in np.flatnonzero(kept):
        found = 0
        for k in range(neighbours.shape[1]):
            if found < count and neighbours[i, k] >= 0 and kept[neighbours[i, k]]:
                result[new_row[i], found], found = new_row[neighbours[i, k]], found + 1
    return result


@kernel
def surface_normals(points: Floats, neighbours: Integers) -> Floats:
    """The direction in which each point's neighbours scatter least.

    Open3D would search for the neighbours again, which is most of its time.
    """
    normals, zero = np.empty((len(neighbours), 3)), (0.0, 0.0, 0.0)
    for i in range(len(neighbours)):
        middle = a = b = c = zero
        for k in range(neighbours.shape[1]):
            middle = moved(middle, row(points, neighbours[i, k]), 1 / neighbours.shape[1])
        for k in range(neighbours.shape[1]):
            offset = minus(row(points, neighbours[i, k]), middle)
            a, b = moved(a, offset, offset[0]), moved(b, offset, offset[1])
            c = moved(c, offset, offset[2])
        # The scatter's least eigenvector is the greatest of its adjugate, which squaring isolates.
        a, b, c = cross(b, c), cross(c, a), cross(a, b)
        for _ in range(_NORMAL_SQUARINGS):
            scale = 1 / (a[0] + b[1] + c[2] + 1e-100)
            a, b, c = moved(zero, a, scale), moved(zero, b, scale), moved(zero, c, scale)
            ab, ac, bc = dot(a, b), dot(a, c), dot(b, c)
            a, b, c = (dot(a, a), ab, ac), (ab, dot(b, b), bc), (ac, bc, dot(c, c))
        put(normals, i, unit(a if a[0] > max(b[1], c[2]) else b if b[1] > c[2] else c))
    return normals


def _rounding_m(steps: Floats) -> float:
    """The usual step between neighbouring values, along the coordinate where it is largest."""
    usual = []
    for values in steps[:: len(steps) // _SIZING_POINTS + 1].T:
        levels = np.flatnonzero(np.bincount(values.astype(np.int64)))
        is_lattice = 1 < len(levels) < _LATTICE_SHARE * len(values)
        usual.append(float(np.median(np.diff(levels))) if is_lattice else 0.0)
    return max(usual) * _STEP_M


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
    sample = points[:: len(points) // _SIZING_POINTS + 1]
    returns = sample[sample.any(axis=1)] if sample.any() else sample
    low, high = np.quantile(returns, _BULK, axis=0)
    _check_size(high - low, source)
    middle = (low + high) / 2
    near = np.ones(len(points), bool)
    for k in range(3):
        near &= abs(points[:, k] - middle[k]) < _HALF_RANGE_M - 1
    origin = np.array([points[:, k][near].min() for k in range(3)])
    keys = np.zeros(near.sum(), np.int64)
    for k in range(3):
        steps = (points[:, k][near] - origin[k]) / _STEP_M + _EDGE_STEPS
        keys = keys << _BITS | steps.astype(np.int64)
    keys.sort()
    return origin, keys[np.append(True, keys[1:] != keys[:-1])]


def _check_size(extent_m: Floats, source: str) -> None:
    width_m, height_m = extent_m[:2].max(), extent_m[2]
    size = f"{source}: the cloud is {height_m:.4g} m tall and {width_m:.4g} m wide"
    if height_m > _TALLEST_TREE_M:
        likely = "--units mm" + " or --units cm" * bool(height_m <= _TALLEST_IN_CENTIMETRES)
        raise InputError(f"{size}, which is no tree; if it is not in metres, give {likely}")
    if width_m > _TALLEST_TREE_M:
        raise InputError(f"{size}, which is not one tree; cut a tree out of it, or check --units")
    if height_m < _SMALLEST_TREE_M:
        raise InputError(f"{size}, which is no tree; check --units, and that z points up")
    if width_m < _NARROWEST_M:
        raise InputError(f"{size}; x and y must be lengths, not degrees: project the cloud")


def _patches(steps: Floats) -> Floats:
    """Cubes of 1 cm; smaller for a sapling, and larger where there would be too many."""
    open3d = load_open3d()
    cloud = open3d.geometry.PointCloud(open3d.utility.Vector3dVector(steps))
    height = np.ptp(np.quantile(steps[:: len(steps) // _SIZING_POINTS + 1, 2], _BULK))
    side = _PATCH_M / _STEP_M / (1 if height * _STEP_M > _SAPLING_M else 2)
    while len(centres := np.asarray(cloud.voxel_down_sample(side).points)) > _PATCH_LIMIT:
        side *= _PATCH_GROWTH * (len(centres) / _PATCH_LIMIT) ** _PATCH_POWER
    # Open3D gives them in the order of a hash table. No two are in the same step.
    return centres[np.argsort(centres.astype(np.int64) @ [1, 2**_BITS, 2 ** (2 * _BITS)])]

"""Which voxels are next to which, and what shape each one's surroundings have."""

import math
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from calibrate.arrays import Floats, Integers
from calibrate.kernels.compiling import inlined, kernel
from calibrate.scan.geometry.vectors import Vector, cross, dot, minus, moved, put, row, unit

_LINKS = 8  # to the nearest voxels
_SHAPE_NEIGHBOURS = 20  # They span about three voxels each way, which averages out range noise.
_BRIDGES = 8
_BRIDGE_CELLS = (4, 12)  # in voxels: the grids on which separate groups look for each other
_QUERIES_AT_ONCE = 500_000


class Shapes(NamedTuple):
    """The spread of the voxels round each of some voxels."""

    along: Floats  # the direction of the widest spread
    normal: Floats  # that of the narrowest
    upright: Floats  # 1 on a vertical line or wall, and near 0 in foliage or on a level limb


class Graph(NamedTuple):
    """The neighbours of voxel i are `other[first[i]:first[i + 1]]`."""

    first: Integers
    other: Integers


def nearest_rows(points: Floats, count: int) -> Integers:
    """For each point the rows of the nearest others, nearest first."""
    count = min(count, len(points) - 1)
    tree = KDTree(points, leafsize=24, balanced_tree=False, compact_nodes=False)
    rows = np.empty((len(points), count), np.int32)
    for first in range(0, len(points) if count else 0, _QUERIES_AT_ONCE):
        part = slice(first, first + _QUERIES_AT_ONCE)
        rows[part] = tree.query(points[part], count + 1, workers=-1)[1][:, 1:]
    return rows


def local_shapes(points: Floats) -> Shapes:
    return _shapes(points, nearest_rows(points, _SHAPE_NEIGHBOURS))


@kernel
def _shapes(points: Floats, near: Integers) -> Shapes:
    shapes = Shapes(np.empty_like(points), np.empty_like(points), np.empty(len(points)))
    for i in range(len(points)):
        mean = x = y = z = (0.0, 0.0, 0.0)
        for j in near[i]:
            mean = moved(mean, row(points, j), 1 / near.shape[1])
        for j in near[i]:
            offset = minus(row(points, j), mean)
            x, y = moved(x, offset, offset[0]), moved(y, offset, offset[1])
            z = moved(z, offset, offset[2])
        widest, middle, narrowest = _eigenvalues(x, y, z)
        along, normal = _eigenvector(x, y, z, widest), _eigenvector(x, y, z, narrowest)
        put(shapes.along, i, along)
        put(shapes.normal, i, normal)
        # Linearity and planarity (Weinmann et al. 2015), each by how upright it is.
        line, wall = (widest - middle) * along[2] ** 2, (middle - narrowest) * (1 - normal[2] ** 2)
        shapes.upright[i] = (line + wall) / (widest + 1e-12)
    return shapes


@inlined
def _eigenvalues(x: Vector, y: Vector, z: Vector) -> Vector:
    """Of the symmetric matrix with these rows, largest first (Smith 1961)."""
    mean = (x[0] + y[1] + z[2]) / 3
    x, y, z = (x[0] - mean, x[1], x[2]), (y[0], y[1] - mean, y[2]), (z[0], z[1], z[2] - mean)
    spread = math.sqrt((dot(x, x) + dot(y, y) + dot(z, z)) / 6) + 1e-30
    angle = math.acos(min(max(dot(x, cross(y, z)) / (2 * spread**3), -1.0), 1.0)) / 3
    largest = mean + 2 * spread * math.cos(angle)
    smallest = mean + 2 * spread * math.cos(angle + 2 * math.pi / 3)
    return largest, 3 * mean - largest - smallest, smallest


@inlined
def _eigenvector(x: Vector, y: Vector, z: Vector, value: float) -> Vector:
    x, y, z = (x[0] - value, x[1], x[2]), (y[0], y[1] - value, y[2]), (z[0], z[1], z[2] - value)
    best = cross(x, y)
    for other in (cross(x, z), cross(y, z)):
        if dot(other, other) > dot(best, best):
            best = other
    return unit(best)


def link_voxels(points: Floats, side_m: float) -> Graph:
    """Link each voxel to its nearest, and each separate group of them to the groups near it."""
    near = nearest_rows(points, _LINKS)
    group = np.arange(len(points), dtype=np.int32)
    links = [(group.copy(), near)]
    for cell in _BRIDGE_CELLS:
        _join(group, *links[-1])
        cubes = (points / (cell * side_m)).astype(np.int32)
        keys = np.ravel_multi_index((group, *cubes.T), (len(points), *(cubes.max(axis=0) + 1)))
        agents = np.unique(keys, return_index=True)[1].astype(np.int32)
        links.append((agents, agents[nearest_rows(points[agents], _BRIDGES)]))
    first = np.zeros(len(points) + 2, np.int64)
    for rows, others in links:
        _count_links(rows, others, first[2:])
    np.cumsum(first, out=first)
    other = np.empty(first[-1], np.int32)
    for rows, others in links:
        _store_links(rows, others, first[1:], other)
    return Graph(first[:-1], other)


@kernel
def _join(group: Integers, rows: Integers, others: Integers) -> None:
    """Union and find: name each group of linked voxels after its first."""
    for k in range(len(rows)):
        for j in others[k]:
            one, two = _root(group, rows[k]), _root(group, j)
            group[max(one, two)] = min(one, two)
    for i in range(len(group)):
        group[i] = group[group[i]]


@inlined
def _root(group: Integers, i: int) -> int:
    while group[i] != i:
        group[i] = group[group[i]]
        i = group[i]
    return i


@kernel
def _count_links(rows: Integers, others: Integers, counts: Integers) -> None:
    for k in range(len(rows)):
        for j in others[k]:
            counts[rows[k]] += 1
            counts[j] += 1


@kernel
def _store_links(rows: Integers, others: Integers, free: Integers, other: Integers) -> None:
    for k in range(len(rows)):
        for j in others[k]:
            other[free[rows[k]]], other[free[j]] = j, rows[k]
            free[rows[k]] += 1
            free[j] += 1

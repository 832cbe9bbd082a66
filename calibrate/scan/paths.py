"""The cheapest way from the stem to every patch, along neighbours and over gaps."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from calibrate.arrays import Flags, Floats, Integers
from calibrate.compiled import kernel
from calibrate.scan.cover import nearest_neighbours
from calibrate.scan.vectors import dot, minus, norm, row

_NEIGHBOURS = 12
_SPACING_NEIGHBOUR = 4
_TOUCHING_SPACINGS = 1.6
_ROUGH_TURN = 0.2  # one less the mean cosine between neighbouring normals
_SMOOTHEST = 0.25


class Links(NamedTuple):
    """The neighbours of each patch, and the bridges between groups that are not neighbours."""

    touching: Integers  # (n, 12): the nearest patches, with -1 for those across a gap
    spacing_m: Floats  # at each patch
    usual_m: float
    pairs: Integers  # (2, n): neighbours and bridges
    cost: Floats  # of each pair


class Paths(NamedTuple):
    previous: Integers  # the next patch towards the stem; -1 at the stem, or if there is no way
    entry: Integers  # the station of the stem where the path starts; -1 if there is no way
    length_m: Floats


def link_patches(patches: Floats, normals: Floats, usual_m: float, longest_gap_m: float) -> Links:
    """`usual_m` is the spacing of the whole tree's patches."""
    rows, distance_m = nearest_neighbours(patches, patches, _NEIGHBOURS + 1)
    neighbours, distance_m = np.ascontiguousarray(rows[:, 1:]), distance_m[:, 1:]
    spacing_m = distance_m[:, _SPACING_NEIGHBOUR - 1].copy()
    limit_m = _TOUCHING_SPACINGS * np.minimum(spacing_m[:, None], spacing_m[neighbours])
    pairs = np.stack([np.repeat(rows[:, 0], _NEIGHBOURS), neighbours.ravel()])
    close = distance_m <= limit_m
    bridges = _bridges(patches, pairs[:, close.ravel()], neighbours, spacing_m, longest_gap_m)
    # Each pair once, since a sparse matrix would add up the costs of one listed twice.
    one, other = np.hstack([pairs, bridges])
    keys = np.sort(np.minimum(one, other) * len(patches) + np.maximum(one, other))
    pairs = np.stack(np.divmod(keys[np.append(True, keys[1:] != keys[:-1])], len(patches)))
    length_m = _distances(patches, pairs)
    pairs, length_m = pairs[:, length_m <= longest_gap_m], length_m[length_m <= longest_gap_m]
    roughness = _roughness(normals, neighbours)[pairs].max(axis=0)
    cost = _cost(length_m, spacing_m[pairs].mean(axis=0), usual_m, roughness)
    return Links(np.where(close, neighbours, -1), spacing_m, usual_m, pairs, cost)


def _cost(length_m: Floats, spacing_m: Floats, usual_m: float, roughness: Floats | float) -> Floats:
    """A step costs more than in proportion to its length, so that paths keep to what was seen.

    It costs less on smooth bark, so that a limb is not reached through the twigs that touch it.
    """
    gap = length_m / (2 * spacing_m)
    return length_m * (1 + length_m / usual_m) * np.where(gap > 1, gap, roughness)


@kernel
def _roughness(normals: Floats, neighbours: Integers) -> Floats:
    roughness, count = np.empty(len(normals)), neighbours.shape[1]
    for i in range(len(normals)):
        turn = 1.0
        for k in range(count):
            turn -= abs(dot(row(normals, i), row(normals, neighbours[i, k]))) / count
        roughness[i] = min(max((turn / _ROUGH_TURN) ** 2, _SMOOTHEST), 1.0)
    return roughness


@kernel
def _distances(patches: Floats, pairs: Integers) -> Floats:
    length_m = np.empty(pairs.shape[1])
    for i in range(len(length_m)):
        length_m[i] = norm(minus(row(patches, pairs[0, i]), row(patches, pairs[1, i])))
    return length_m


def _bridges(
    patches: Floats, pairs: Integers, neighbours: Integers, spacing_m: Floats, longest_m: float
) -> Integers:
    """Join separate groups of patches, looking for their neighbours on ever coarser grids."""
    count = len(patches)
    graph = sparse.coo_array((np.ones(pairs.shape[1], bool), tuple(pairs)), (count, count))
    group = csgraph.connected_components(graph, directed=False)[1].astype(np.int64)
    bridges = [np.empty((2, 0), np.int64)]
    side_m = 3 * float(np.median(spacing_m))
    while side_m < 1.5 * longest_m and group.any():
        cell = (patches / side_m).astype(np.int64)
        key = np.ravel_multi_index((group, *cell.T), (count, *(cell.max(axis=0) + 1)))
        agents = np.unique(key, return_index=True)[1]
        near = agents[nearest_neighbours(patches[agents], patches[agents], _NEIGHBOURS)[0]]
        ends = np.stack([np.repeat(agents, near.shape[1]), near.ravel()])
        ends = np.ascontiguousarray(ends[:, group[ends[0]] != group[ends[1]]])
        gap_m = _shorten(patches, neighbours, group, ends)
        bridges.append(ends)
        joined = group[ends[:, gap_m < side_m]]
        graph = sparse.coo_array((np.ones(joined.shape[1], bool), tuple(joined)), (count, count))
        group = csgraph.connected_components(graph, directed=False)[1].astype(np.int64)[group]
        side_m *= 2.5
    return np.hstack(bridges)


@kernel
def _shorten(patches: Floats, neighbours: Integers, group: Integers, ends: Integers) -> Floats:
    """Walk the two ends of each bridge towards each other within their groups."""
    gap_m = np.empty(ends.shape[1])
    for bridge in range(ends.shape[1]):
        gap = norm(minus(row(patches, ends[0, bridge]), row(patches, ends[1, bridge])))
        before = np.inf
        while gap < before:
            before = gap
            for side in range(2):
                here, there = ends[side, bridge], row(patches, ends[1 - side, bridge])
                for k in range(neighbours.shape[1]):
                    other = neighbours[here, k]
                    if group[other] == group[here]:
                        distance = norm(minus(row(patches, other), there))
                        if distance < gap:
                            gap, ends[side, bridge] = distance, other
        gap_m[bridge] = gap
    return gap_m


def cheapest_paths(
    patches: Floats,
    links: Links,
    free: Flags,
    station: Integers,
    gap_m: Floats,
    longest_gap_m: float,
) -> Paths:
    """Dijkstra over the free patches. Each may also jump its gap to its nearest stem station."""
    count, usual_m = len(free), links.usual_m
    usable = free[links.pairs[0]] & free[links.pairs[1]]
    jumping = np.flatnonzero(free & (gap_m < longest_gap_m))
    pairs = np.hstack([links.pairs[:, usable], [np.full(len(jumping), count), jumping]])
    jumps = _cost(gap_m[jumping] + 1e-6, (links.spacing_m[jumping] + usual_m) / 2, usual_m, 1.0)
    cost = np.append(links.cost[usable], jumps)
    graph = sparse.csr_array((cost, tuple(pairs.astype(np.int32))), (count + 1,) * 2)
    total, previous = csgraph.dijkstra(graph, False, count, return_predecessors=True)
    previous = previous[:-1].astype(np.int64)
    entry = np.where(previous == count, station, -1)
    previous[(previous == count) | (previous < 0)] = -1
    outwards = np.argsort(total[:-1], kind="stable")
    return Paths(previous, entry, _walk_out(patches, outwards, previous, entry, gap_m))


@kernel
def _walk_out(
    patches: Floats, outwards: Integers, previous: Integers, entry: Integers, gap_m: Floats
) -> Floats:
    """Hand each path's entry down to its patches, and return their lengths along it."""
    length_m = gap_m.copy()
    for i in outwards:
        if previous[i] >= 0:
            entry[i] = entry[previous[i]]
            step = minus(row(patches, i), row(patches, previous[i]))
            length_m[i] = length_m[previous[i]] + norm(step)
    return length_m

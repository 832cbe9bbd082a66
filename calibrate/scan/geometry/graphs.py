"""Connected groups and cheapest paths among linked things.

scipy's `csgraph` does the same, and the tests compare with it. Here it took twice as long, as it
converts the graph at each call, and a plot's graph has no room for its cost on every link.
"""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple, SupportsIndex

import numpy as np

from calibrate.arrays import Flags, Floats, Integers
from calibrate.kernels.compiling import inlined, kernel

_BITS = 21  # of a cell's key, for each coordinate


class Links(NamedTuple):
    """Thing `rows[k]` is linked with each of `others[k]`, among which -1 is none."""

    rows: Integers
    others: Integers


class Graph(NamedTuple):
    """The neighbours of thing `i` are `other[first[i]:first[i + 1]]`."""

    first: Integers
    other: Integers


def links_to(neighbours: Integers) -> Links:
    """From a table that has a row of neighbours for every thing."""
    return Links(
        np.arange(len(neighbours), dtype=np.int32), np.ascontiguousarray(neighbours, np.int32)
    )


def graph_of(links: Sequence[Links], count: int) -> Graph:
    """Link `count` things both ways."""
    first = np.zeros(count + 2, np.int64)
    for rows, others in links:
        _count_links(rows, others, first[2:])
    np.cumsum(first, out=first)
    other = np.empty(first[-1], np.int32)
    for rows, others in links:
        _store_links(rows, others, first[1:], other)
    return Graph(first[:-1], other)


@kernel
def _count_links(rows: Integers, others: Integers, counts: Integers) -> None:
    for k, i in enumerate(rows):
        for j in others[k]:
            if j >= 0:
                counts[i] += 1
                counts[j] += 1


@kernel
def _store_links(rows: Integers, others: Integers, free: Integers, other: Integers) -> None:
    for k, i in enumerate(rows):
        for j in others[k]:
            if j >= 0:
                other[free[i]], free[i] = j, free[i] + 1
                other[free[j]], free[j] = i, free[j] + 1


@kernel
def dijkstra(
    graph: Graph, cost: Floats, entry_cost: Floats, is_open: Flags
) -> tuple[Integers, Integers]:
    """The cheapest paths through the open things, each of which may be entered at its own cost.

    `cost` is that of each link in `graph.other`.
    Returns what precedes each thing, or -1, and the things that were reached, cheapest first.
    """
    first, other = graph
    total, previous = entry_cost.copy(), np.full(len(entry_cost), -1)
    reached, count = np.empty(len(total), np.int64), 0
    # An entry that a neighbour's undercuts will be reached anyway, and would only swell the heap.
    is_entry = is_open & (total < np.inf)
    for i in np.flatnonzero(is_entry):
        for link in range(first[i], first[i + 1]):
            if is_open[other[link]] and entry_cost[other[link]] + cost[link] < entry_cost[i]:
                is_entry[i] = False
                break
    keys, things, size = empty_heap(graph)
    for i in np.flatnonzero(is_entry):
        size = push(keys, things, size, total[i], i)
    while size:
        so_far, here = keys[0], things[0]
        size = pop(keys, things, size)
        if so_far == total[here]:
            reached[count], count = here, count + 1
            for link in range(first[here], first[here + 1]):
                j = other[link]
                if so_far + cost[link] < total[j] and is_open[j]:
                    total[j], previous[j] = so_far + cost[link], here
                    size = push(keys, things, size, total[j], j)
    return previous, reached[:count]


def path_back(previous: Integers, end: int) -> list[int]:
    """The things on a cheapest path, from its end to where it was entered."""
    path = [end]
    while previous[path[-1]] >= 0:
        path.append(int(previous[path[-1]]))
    return path


@inlined
def empty_heap(graph: Graph) -> tuple[Floats, Integers, int]:
    """The keys, things and size of a binary heap, twice as fast as `heapq` on a list of tuples.

    A search enters each thing once at most, and follows each link one way at most.
    """
    room = len(graph.first) + len(graph.other) // 2
    return np.empty(room), np.empty(room, np.int32), 0


@inlined
def push(keys: Floats, things: Integers, size: int, key: float, thing: SupportsIndex) -> int:
    _rise(keys, things, size, key, thing)
    return size + 1


@inlined
def _rise(keys: Floats, things: Integers, place: int, key: float, thing: SupportsIndex) -> None:
    while place and key < keys[(place - 1) >> 1]:
        above = (place - 1) >> 1
        keys[place], things[place], place = keys[above], things[above], above
    keys[place], things[place] = key, thing


@inlined
def pop(keys: Floats, things: Integers, size: int) -> int:
    """Sink the hole at the top to the bottom, and put the last entry into it."""
    place, size = 0, size - 1
    while 2 * place + 1 < size:
        below = 2 * place + 1
        below += keys[below + 1] < keys[below]
        keys[place], things[place], place = keys[below], things[below], below
    _rise(keys, things, place, keys[size], things[size])
    return size


def groups_of(neighbours: Integers) -> Integers:
    """For each row of a table of neighbours, the lowest row that it is connected with."""
    group = np.arange(len(neighbours), dtype=np.int32)
    join_groups(group, *links_to(neighbours))
    return group


@kernel
def join_groups(group: Integers, rows: Integers, others: Integers) -> None:
    """Union and find: merge the groups that some links connect, under their lowest thing."""
    for k, i in enumerate(rows):
        for j in others[k]:
            if j >= 0:
                one, other = _root(group, i), _root(group, j)
                group[max(one, other)] = min(one, other)
    for i in range(len(group)):
        group[i] = group[group[i]]


@inlined
def _root(group: Integers, i: int) -> int:
    while group[i] != i:
        group[i] = group[group[i]]
        i = group[i]
    return i


def groups_of_cells(points: Floats, side_m: float) -> tuple[Integers, Integers]:
    """Each point's cubic cell, and its group of cells that share a face, an edge or a corner."""
    strides = np.array([2 ** (2 * _BITS), 2**_BITS, 1])
    keys, cell = np.unique(((points / side_m).astype(np.int64) + 1) @ strides, return_inverse=True)
    steps = np.array(list(product((-1, 0, 1), repeat=3))) @ strides
    wanted = keys + steps[steps > 0, None]
    found = np.searchsorted(keys, wanted).clip(max=len(keys) - 1)
    return cell, groups_of(np.where(keys[found] == wanted, found, -1).T)[cell]


def representatives(points: Floats, group: Integers, side_m: float) -> Integers:
    """The first point of each group in each cubic cell. Their neighbours reach across gaps."""
    cell = (points.T / side_m).astype(np.int32, order="C")
    key = np.ravel_multi_index((group, *cell), (len(points), *(cell.max(axis=1) + 1)))
    return np.unique(key, return_index=True)[1].astype(np.int32)

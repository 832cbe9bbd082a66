"""Connected groups and cheapest paths among linked things.

scipy's `csgraph` does the same, and the tests compare with it. Here it took twice as long, as it
converts the graph at each call, and loading it took a tenth of the whole command.
"""

from itertools import product
from typing import NamedTuple, SupportsIndex

import numpy as np

from calibrate.arrays import Flags, Floats, Integers
from calibrate.kernels.compiling import inlined, kernel

_BITS = 21  # of a cell's key, for each coordinate


class Graph(NamedTuple):
    """The links of thing `i` are rows `first[i]` to `first[i + 1]`."""

    first: Integers
    other: Integers
    cost: Floats


@kernel
def graph_of(pairs: Integers, cost: Floats, count: int) -> Graph:
    """Link (2, n) pairs of `count` things both ways."""
    first = np.zeros(count + 2, np.int64)
    for side in range(2):
        for link in range(len(cost)):
            first[pairs[side, link] + 2] += 1
    first = np.cumsum(first)
    other, costs = np.empty(2 * len(cost), np.int32), np.empty(2 * len(cost))
    for link in range(len(cost)):
        for side in range(2):
            place = first[pairs[side, link] + 1]
            other[place], costs[place] = pairs[1 - side, link], cost[link]
            first[pairs[side, link] + 1] += 1
    return Graph(first[:-1], other, costs)


@kernel
def cheapest_ways(graph: Graph, entry_cost: Floats, is_open: Flags) -> tuple[Integers, Integers]:
    """Dijkstra's paths through the open things, each of which may be entered at its own cost.

    Returns what precedes each thing, or -1, and the things that were reached, cheapest first.
    """
    first, other, cost = graph
    total, previous = entry_cost.copy(), np.full(len(entry_cost), -1)
    reached, count = np.empty(len(total), np.int64), 0
    # An entry that a neighbour's undercuts will be reached anyway, and would only swell the heap.
    is_entry = is_open & (total < np.inf)
    for i in np.flatnonzero(is_entry):
        for link in range(first[i], first[i + 1]):
            if is_open[other[link]] and entry_cost[other[link]] + cost[link] < entry_cost[i]:
                is_entry[i] = False
                break
    # A binary heap in arrays, which is twice as fast as `heapq` on a list of tuples.
    keys, things = np.empty(len(other) + len(total)), np.empty(len(other) + len(total), np.int32)
    size = 0
    for i in np.flatnonzero(is_entry):
        size = _push(keys, things, size, total[i], i)
    while size:
        so_far, here = keys[0], things[0]
        size = _pop(keys, things, size)
        if so_far == total[here]:
            reached[count], count = here, count + 1
            for link in range(first[here], first[here + 1]):
                j = other[link]
                if so_far + cost[link] < total[j] and is_open[j]:
                    total[j], previous[j] = so_far + cost[link], here
                    size = _push(keys, things, size, total[j], j)
    return previous, reached[:count]


@inlined
def _push(keys: Floats, things: Integers, size: int, key: float, thing: SupportsIndex) -> int:
    _rise(keys, things, size, key, thing)
    return size + 1


@inlined
def _rise(keys: Floats, things: Integers, place: int, key: float, thing: SupportsIndex) -> None:
    while place and key < keys[(place - 1) >> 1]:
        above = (place - 1) >> 1
        keys[place], things[place], place = keys[above], things[above], above
    keys[place], things[place] = key, thing


@inlined
def _pop(keys: Floats, things: Integers, size: int) -> int:
    """Sink the hole at the top to the bottom, and put the last entry into it."""
    place, size = 0, size - 1
    while 2 * place + 1 < size:
        below = 2 * place + 1
        below += keys[below + 1] < keys[below]
        keys[place], things[place], place = keys[below], things[below], below
    _rise(keys, things, place, keys[size], things[size])
    return size


@kernel
def groups_of(pairs: Integers, count: int) -> Integers:
    """For each of `count` things, the lowest that (2, n) `pairs` connect it with."""
    group = np.arange(count)
    for link in range(pairs.shape[1]):
        one, other = _root(group, pairs[0, link]), _root(group, pairs[1, link])
        group[max(one, other)] = min(one, other)
    for i in range(count):
        group[i] = group[group[i]]
    return group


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
    way, one = np.nonzero(keys[found] == wanted)
    return cell, groups_of(np.stack([one, found[way, one]]), len(keys))[cell]

"""Taking fruit, leaves and branches off the tree. Each function returns the carbon that left."""

import numpy as np

from calibrate.arrays import Flags, Integers
from calibrate.models.peach.organs import (
    DORMANT,
    FRUIT,
    LEAF,
    NO_BUD,
    NO_LEAF,
    RESTING,
    SUGAR,
    Records,
)
from calibrate.models.peach.schedule import Event
from calibrate.tree.measurements import subtree_totals

_RELEASED_BUDS = 3


def drop_fruit(nodes: Records, rows: Integers) -> float:
    carbon_g = nodes["carbon_g"][rows, FRUIT].sum()
    nodes["fruit"][rows] = nodes["carbon_g"][rows, FRUIT] = 0
    return float(carbon_g)


def drop_leaves(nodes: Records, rows: Integers) -> float:
    held_g = nodes["carbon_g"]
    carbon_g = held_g[rows, LEAF].sum() + held_g[rows, SUGAR].sum()
    held_g[rows, LEAF] = held_g[rows, SUGAR] = nodes["leaf_m2"][rows] = 0
    nodes["leaf"][rows] = NO_LEAF
    return float(carbon_g)


def remove_branches(nodes: Records, cuts: Integers) -> tuple[Records, float]:
    """Remove segments with all beyond them; return the remaining nodes too."""
    gone = _beyond(nodes, cuts)
    kept = nodes[~gone]
    kept["parent"][1:] = (np.cumsum(~gone) - 1)[kept["parent"][1:]]
    return kept, float(nodes["carbon_g"][gone].sum())


def release_buds(nodes: Records, cuts: Integers, state: int = RESTING) -> None:
    """Wake the nearest dormant buds below each cut that heads a shoot back."""
    parent, lateral, order = nodes["parent"], nodes["lateral"], nodes["order"]
    for cut in cuts:
        row, left = parent[cut], _RELEASED_BUDS
        while left and row > 0 and order[row] == order[cut]:
            if lateral[row] != NO_BUD:
                lateral[row] = state if lateral[row] == DORMANT else lateral[row]
                left -= 1
            row = parent[row]


def pruning_cuts(nodes: Records, event: Event, random: np.random.Generator) -> Integers:
    """Where shoots pass a height, or the bases of a share of the unbranched side shoots."""
    if event.measure == "above_m":
        above = nodes["tip_m"][:, 2] > event.amount
        above[:2] = False  # The first segment always stays.
        gone = _beyond(nodes, np.flatnonzero(above))
        return np.flatnonzero(gone & ~gone[nodes["parent"].clip(0)])
    bases = _branch_bases(nodes)
    twigs = np.flatnonzero(bases & (_totals(nodes, bases) == 1))
    return pick(random.permutation(twigs), event)


def pick(candidates: Integers, event: Event) -> Integers:
    """As many of the first candidates as an event removes."""
    count = len(candidates)
    taken = count - event.amount if event.measure == "keep" else event.amount * count
    return candidates[: max(0, int(taken + 0.5))]


def barren_branches(nodes: Records, leafy: Flags) -> Integers:
    return np.flatnonzero(_branch_bases(nodes) & (_totals(nodes, leafy) == 0))


def _branch_bases(nodes: Records) -> Flags:
    return nodes["order"] > nodes["order"][nodes["parent"].clip(0)]


def _totals(nodes: Records, flags: Flags) -> Integers:
    return subtree_totals(nodes["parent"].astype(np.int64), flags.astype(float)).astype(int)


def _beyond(nodes: Records, cuts: Integers) -> Flags:
    gone, ancestor = np.zeros(len(nodes), bool), nodes["parent"].clip(0)
    gone[cuts] = True
    for _ in range(len(nodes).bit_length()):  # Each round looks twice as far towards the base.
        gone, ancestor = gone | gone[ancestor], ancestor[ancestor]
    return gone

"""Walking parent links, joining loose pieces and counting branch orders."""

import numpy as np

from calibrate.arrays import Floats, Integers
from calibrate.tree.table import Tree
from calibrate.tree.validation import parents_first

_NEIGHBOURS = 16
# A thinner cylinder, or one of higher order, must be this many times nearer to be chosen.
_UNLIKELY_PARENT = 4.0


def roots_of(parent: Integers) -> Integers:
    """Each row's root. Where parents form a cycle, -1 minus a row on that cycle."""
    ancestor = np.where(parent < 0, np.arange(len(parent)), parent)
    for _ in range(len(parent).bit_length()):
        ancestor = ancestor[ancestor]
    return np.where(parent[ancestor] < 0, ancestor, -1 - ancestor)


def distance_to_axis(points: Floats, start: Floats, end: Floats) -> Floats:
    span = end - start
    along = ((points - start) * span).sum(axis=-1) / np.maximum((span**2).sum(axis=-1), 1e-30)
    return np.linalg.norm(points - start - span * np.clip(along, 0, 1)[..., None], axis=-1)


def derive_orders(parent: Integers, weight: Floats) -> Floats:
    """Gravelius orders, where the child that bears the most weight continues the axis."""
    rows, parents = parents_first(parent, "tree").tolist()[1:], parent.tolist()
    borne, heir = weight.tolist(), [-1] * len(parents)
    for row in reversed(rows):
        mother = parents[row]
        borne[mother] += borne[row]
        if heir[mother] < 0 or borne[row] >= borne[heir[mother]]:
            heir[mother] = row
    order = [1.0] * len(parents)
    for row in rows:
        order[row] = order[parents[row]] + (heir[parents[row]] != row)
    return np.array(order)


def branching(tree: Tree) -> tuple[list[int], list[list[int]]]:
    """For each segment, the child that continues its axis (or -1), and its other children."""
    successor = [-1] * len(tree)
    laterals: list[list[int]] = [[] for _ in successor]
    order = tree.order.tolist()
    for row, mother in enumerate(tree.parent.tolist()[1:], 1):
        if order[row] == order[mother] and successor[mother] < 0:
            successor[mother] = row
        else:
            laterals[mother].append(row)
    return successor, laterals


def join_pieces(
    parent: Integers,
    root: Integers,
    order: Floats | None,
    start: Floats,
    end: Floats,
    radius: Floats,
) -> tuple[Integers, Floats | None]:
    """Hang every loose piece on the nearest cylinder of another; return parents and orders."""
    from scipy.spatial import KDTree

    roots = np.flatnonzero(parent < 0)
    volume = np.bincount(root, (radius**2 + 1e-12) * np.linalg.norm(end - start, axis=1))
    # The stem may itself be broken, and then its lowest piece need not be the largest.
    stout = roots[radius[roots] >= radius[roots[volume[roots].argmax()]] / 2]
    base = int(stout[start[stout, 2].argmin()])
    loose = roots[roots != base]
    ranks = np.ones(len(parent)) if order is None else order

    def nearest(among: Integers, rows: Integers, count: int) -> Integers:
        ranked = list(range(1, min(count, len(among)) + 1))
        return among[KDTree(end[among]).query(start[rows], ranked)[1]]

    groups = (np.arange(len(parent)), np.flatnonzero(ranks == 1), np.flatnonzero(root == base))
    near = np.hstack([nearest(group, loose, _NEIGHBOURS) for group in groups])
    distance = distance_to_axis(start[loose, None], start[near], end[near])
    unlikely = (radius[near] < radius[loose, None] / 2) | (ranks[near] > ranks[loose, None])
    distance = (distance + radius[loose, None]) * np.where(unlikely, _UNLIKELY_PARENT, 1)

    # Shortest links first, as in Kruskal's algorithm. Links to the base piece close no cycle,
    # so every piece finds one.
    joined, group_of = parent.copy(), {int(row): int(row) for row in roots}

    def group(row: int) -> int:
        while group_of[row] != row:
            group_of[row] = row = group_of[group_of[row]]
        return row

    links = np.argsort(distance, axis=None, kind="stable")
    pieces, targets = loose[links // near.shape[1]].tolist(), near.ravel()[links].tolist()
    for piece, target in zip(pieces, targets, strict=True):
        if joined[piece] < 0 and (other := group(int(root[target]))) != piece:
            joined[piece], group_of[piece] = target, other
    return joined, None if order is None else _orders_after_joining(parent, joined, root, order)


def _orders_after_joining(
    parent: Integers, joined: Integers, root: Integers, order: Floats
) -> Floats:
    """Raise the orders of a piece that can only be a branch of its new parent."""
    continued = np.zeros(len(parent), bool)
    continued[parent[(parent >= 0) & (order == order[parent])]] = True
    rows = parents_first(joined, "tree")
    shift = np.zeros(len(parent))
    shift[rows[0]] = 1 - order[rows[0]]
    for piece in rows[1:][parent[rows[1:]] < 0]:
        mother = joined[piece]
        mother_order = order[mother] + shift[root[mother]]
        if order[piece] == mother_order and not continued[mother]:
            continued[mother] = True
        else:
            shift[piece] = max(0, mother_order + 1 - order[piece])
    return np.maximum(order + shift[root], 1)

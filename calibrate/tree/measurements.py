"""Measurements of a tree, the same for a scanned one and a simulated one."""

from dataclasses import fields

import numpy as np

from calibrate.arrays import Floats, Integers
from calibrate.kernels.compiling import kernel
from calibrate.tree.segments import Segments

BREAST_HEIGHT_M = 1.3
SHARED_ORDERS = 6
# Without needles to go by, a branch this much shorter than the longest is a stub or a sprout.
_STUB_SHARE = 0.05


def has_needles(tree: Segments) -> bool:
    return bool((tree.needle_area_m2 > 0).any())


def height_m(tree: Segments) -> float:
    """The highest point above the stem base."""
    tips = tree.start[:, 2] + tree.axis[:, 2] * tree.length_m
    return float(max(tips.max(), tree.start[:, 2].max()) - tree.start[0, 2])


def dbh_cm(tree: Segments) -> float | None:
    """Diameter of the stem 1.3 m above its base; None if the stem ends below that.

    A radius of 0 is one that is not known.
    """
    stem = np.flatnonzero(tree.order == 1)
    tips_m = tree.start[stem, 2] - tree.start[0, 2] + tree.axis[stem, 2] * tree.length_m[stem]
    reaching = stem[tips_m >= BREAST_HEIGHT_M]
    return (float(200 * tree.radius_m[reaching[0]]) or None) if len(reaching) else None


def crown_base_m(tree: Segments) -> float | None:
    """Where the lowest branch with needles, or of any size in a bare tree, joins the stem."""
    branches = np.flatnonzero((tree.order > 1) & (tree.order[tree.parent] == 1))
    if has_needles(tree):
        branches = branches[subtree_totals(tree.parent, tree.needle_area_m2)[branches] > 0]
    elif len(branches):
        lengths_m = subtree_totals(tree.parent, tree.length_m)[branches]
        branches = branches[lengths_m >= _STUB_SHARE * lengths_m.max()]
    if not len(branches):
        return None
    return max(0.0, float(tree.start[branches, 2].min() - tree.start[0, 2]))


def length_share(tree: Segments, *, by_longest_path: bool = False) -> Floats:
    """The share of all length in each of orders 1 to 6 (Sievänen et al. 2018, Eq. 12e)."""
    order = (along_longest_paths(tree) if by_longest_path else tree).order
    by_order_m = np.bincount(order, tree.length_m, minlength=SHARED_ORDERS + 1)
    return by_order_m[1 : SHARED_ORDERS + 1] / (by_order_m.sum() or 1.0)


def along_longest_paths(tree: Segments) -> Segments:
    """The tree with the orders that a scan would give it, which cannot tell a tip from a side."""
    columns = {field.name: getattr(tree, field.name) for field in fields(Segments)}
    columns["order"] = _longest_path_orders(tree.parent, tree.order, tree.length_m)
    return Segments(**columns)


@kernel
def _longest_path_orders(parent: Integers, order: Integers, length_m: Floats) -> Integers:
    """Keep the stem, and continue each branch by the daughter that reaches farthest."""
    beyond_m, heir = np.zeros(len(parent)), np.zeros(len(parent), np.int64)
    for i in range(len(parent) - 1, 0, -1):
        if length_m[i] + beyond_m[i] >= beyond_m[parent[i]]:
            beyond_m[parent[i]], heir[parent[i]] = length_m[i] + beyond_m[i], i
    found = np.ones(len(parent), np.int64)
    for i in range(1, len(parent)):
        if order[i] > 1:
            found[i] = found[parent[i]] + (found[parent[i]] == 1 or heir[parent[i]] != i)
    return found


@kernel
def subtree_totals(parent: Integers, values: Floats) -> Floats:
    """Sum a column over each segment and all it bears. Unknown values count as nothing."""
    totals = np.zeros(len(parent))
    for i in range(len(parent) - 1, -1, -1):
        if not np.isnan(values[i]):
            totals[i] += values[i]
        if i > 0:
            totals[parent[i]] += totals[i]
    return totals


@kernel
def reach_m(parent: Integers, length_m: Floats) -> Floats:
    """The length from the base of each segment to the farthest tip it bears."""
    reach = length_m.copy()
    for i in range(len(parent) - 1, 0, -1):
        reach[parent[i]] = max(reach[parent[i]], length_m[parent[i]] + reach[i])
    return reach


def known_total(column: Floats) -> float | None:
    known = column[~np.isnan(column)]
    return float(known.sum()) if len(known) else None


def volume_l(tree: Segments) -> float | None:
    return float(_volumes_l(tree).sum()) or None


def stem_volume_l(tree: Segments) -> float | None:
    return float(_volumes_l(tree)[tree.order == 1].sum()) or None


def _volumes_l(tree: Segments) -> Floats:
    return 1000 * np.pi * tree.radius_m**2 * tree.length_m

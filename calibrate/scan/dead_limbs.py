"""Dead limbs for a simulated tree. Models shed them, but a pine in a forest keeps them."""

import numpy as np

from calibrate.arrays import Floats, Integers
from calibrate.scan.allometry import limb_of
from calibrate.tree.table import Tree

_LOWEST_M = 0.3  # Limbs below this have rotted away.
_GROWN_SHARE = 0.5  # A limb with this share of the largest one's length is grown, and twiggy.
_SMALLEST_SHARE = 0.5  # of the size of its model, for a dead limb at the stem base
_WHORL_DEPTH_M = 0.05  # Limbs that start this close in height are one whorl.


def with_dead_limbs(tree: Tree, random: np.random.Generator) -> Tree:
    """Put a bare copy of the lowest grown whorl at each joint of the stem below the crown."""
    limb, height_m = limb_of(tree), tree.end[:, 2] - tree.start[0, 2]
    if not limb.any():
        return tree
    joint_m = tree.start[limb, 2] - tree.start[0, 2]
    lowest_m = joint_m[limb > 0].min()
    size_m = np.bincount(limb, tree.length_m)[limb] * (limb > 0)
    base_m = joint_m[size_m >= _GROWN_SHARE * size_m.max()].min()
    whorl = np.flatnonzero((limb > 0) & (abs(joint_m - base_m) < _WHORL_DEPTH_M))
    is_joint = (tree.order == 1) & (tree.length_m > 0) & (height_m > _LOWEST_M)
    columns = {name: [values] for name, values in vars(tree).items()}
    count = len(tree)
    for joint in np.flatnonzero(is_joint & (height_m < lowest_m - _WHORL_DEPTH_M)):
        size = _SMALLEST_SHARE + (1 - _SMALLEST_SHARE) * height_m[joint] / base_m
        copy = _bare_copy(tree, whorl, size, random.uniform(0, 2 * np.pi), tree.start[limb[whorl]])
        copy["start"] += tree.end[joint]
        is_first = limb[whorl] == whorl
        copy["parent"] = np.where(
            is_first, joint, count + np.searchsorted(whorl, tree.parent[whorl])
        )
        for name, values in copy.items():
            columns[name].append(values)
        count += len(whorl)
    return Tree(**{name: np.concatenate(parts) for name, parts in columns.items()})


def _bare_copy(
    tree: Tree, rows: Integers, size: float, turn_rad: float, joints: Floats
) -> dict[str, Floats]:
    """The columns of some rows, scaled and turned about their joints, which go to the origin."""
    cosine, sine = np.cos(turn_rad), np.sin(turn_rad)
    turn = np.array([[cosine, sine, 0], [-sine, cosine, 0], [0, 0, 1]])
    return {name: values[rows] for name, values in vars(tree).items()} | {
        "start": size * (tree.start[rows] - joints) @ turn,
        "axis": tree.axis[rows] @ turn,
        "length_m": size * tree.length_m[rows],
        "radius_m": size * tree.radius_m[rows],
        "needle_area_m2": 0 * tree.needle_area_m2[rows],
        "needle_mass_kg": 0 * tree.needle_mass_kg[rows],
    }

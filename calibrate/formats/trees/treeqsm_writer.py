"""Writing a tree as the struct of TreeQSM 2.4."""

from pathlib import Path
from typing import Any

import numpy as np

from calibrate.arrays import Floats, Integers
from calibrate.formats.trees.cylinders import OPTIONAL_COLUMNS
from calibrate.formats.trees.topology import branching
from calibrate.formats.trees.treeqsm_summary import point_distances, run_data, tree_data
from calibrate.tree.table import Tree


def write_treeqsm(tree: Tree, path: Path, note: str) -> None:
    """Write the variable QSM, with doubles so that map coordinates keep their millimetres."""
    from scipy.io import savemat

    # TreeQSM lists the cylinders branch by branch, and its users rely on that.
    successor, laterals = branching(tree)
    listed, firsts, branches, positions = [], [0], [], []
    for number, row in enumerate(firsts):
        position = 0
        while row >= 0:
            position += 1
            listed.append(row)
            branches.append(number)
            positions.append(position)
            firsts += laterals[row]
            row = successor[row]
    rows, branch = np.array(listed), np.array(branches)
    number_of = np.append(np.argsort(rows) + 1, 0)
    cylinder = {
        "radius": tree.radius_m[rows],
        "length": tree.length_m[rows],
        "start": tree.start[rows],
        "axis": tree.axis[rows],
        "parent": number_of[tree.parent[rows]],
        "extension": number_of[np.array(successor)[rows]],
        "added": np.zeros(len(tree)),
        "UnmodRadius": tree.radius_m[rows],
        "branch": branch + 1,
        "SurfCov": np.full(len(tree), np.nan),
        "mad": np.full(len(tree), np.nan),
        "BranchOrder": tree.order[rows] - 1,
        "PositionInBranch": np.array(positions),
    }
    for name in OPTIONAL_COLUMNS:
        if not np.isnan(getattr(tree, name)).all():
            cylinder[name] = getattr(tree, name)[rows]
    branch_table = _branches(tree, np.array(firsts), branch[number_of[:-1] - 1])
    model = {
        "cylinder": _as_doubles(cylinder),
        "branch": _as_doubles(branch_table),
        "treedata": _as_doubles(tree_data(tree, branch_table)),
        "rundata": run_data(note),
        "pmdistance": point_distances(tree),
        "triangulation": np.empty((0, 0)),
    }
    with path.open("wb") as stream:
        savemat(stream, {"QSM": model}, oned_as="column", do_compression=True)


def _as_doubles(fields: dict[str, Any]) -> dict[str, Floats]:
    return {name: np.asarray(value, np.float64) for name, value in fields.items()}


def _branches(tree: Tree, firsts: Integers, branch: Integers) -> dict[str, Any]:
    def total(values: Floats) -> Floats:
        return np.bincount(branch, values).astype(float)

    axis, mothers = tree.axis[firsts], tree.parent[firsts]
    cosine = np.where(mothers < 0, 1, (axis * tree.axis[mothers]).sum(axis=1))
    return {
        "order": tree.order[firsts] - 1,
        "parent": np.where(mothers < 0, 0, branch[mothers] + 1),
        "diameter": 2 * tree.radius_m[firsts],
        "volume": total(1000 * np.pi * tree.radius_m**2 * tree.length_m),
        "area": total(2 * np.pi * tree.radius_m * tree.length_m),
        "length": total(tree.length_m),
        "angle": np.degrees(np.arccos(cosine.clip(-1, 1))),
        "height": tree.start[firsts, 2] - tree.start[0, 2],
        "azimuth": np.degrees(np.arctan2(axis[:, 1], axis[:, 0])),
        "zenith": np.degrees(np.arccos(axis[:, 2].clip(-1, 1))),
    }

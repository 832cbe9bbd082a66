"""What a TreeQSM 2.4 file says of the whole tree, in the fields and order of its own files.

Readers take every field of `treedata` before `location` for a total, so the order matters.
What TreeQSM gets from the point cloud, or by a definition of its own, is NaN.
"""

from datetime import datetime
from typing import Any

import numpy as np

from calibrate.tree.measurements import dbh_cm, height_m
from calibrate.tree.table import Tree

_CROWN_FIELDS = (
    *("DiamAve", "DiamMax", "AreaConv", "AreaAlpha", "BaseHeight"),
    *("Length", "Ratio", "VolumeConv", "VolumeAlpha"),
)
_STATISTICS = ("Median", "Mean", "Max", "Std")
_TIMED_STEPS = 12


def tree_data(tree: Tree, branches: dict[str, Any]) -> dict[str, Any]:
    """`branches` is the file's table of branches, in which the stem comes first."""
    volume_l, length_m, area_m2 = (branches[name] for name in ("volume", "length", "area"))
    dbh_m = (dbh_cm(tree) or np.nan) / 100
    stem = np.flatnonzero(tree.order == 1)
    diameters_m = 2 * tree.radius_m[stem]
    return {
        "TotalVolume": volume_l.sum(),
        "TrunkVolume": volume_l[0],
        "BranchVolume": volume_l[1:].sum(),
        "TreeHeight": height_m(tree),
        "TrunkLength": length_m[0],
        "BranchLength": length_m[1:].sum(),
        "TotalLength": length_m.sum(),
        "NumberBranches": len(length_m) - 1,
        "MaxBranchOrder": branches["order"].max(),
        "TrunkArea": area_m2[0],
        "BranchArea": area_m2[1:].sum(),
        "TotalArea": area_m2.sum(),
        "DBHqsm": dbh_m,
        "DBHcyl": dbh_m,
        **{f"Crown{name}": np.nan for name in _CROWN_FIELDS},
        "location": tree.start[:1],
        "StemTaper": [
            np.append(0, tree.length_m[stem].cumsum()),
            np.append(diameters_m, diameters_m[-1:]),
        ],
    }


def point_distances(tree: Tree) -> dict[str, Any]:
    """A tree holds no points, so their distances from the cylinders are unknown."""
    parts = ("Trunk", "Branch", "Branch1", "Branch2")
    names = [*map(str.lower, _STATISTICS), *(part + each for part in parts for each in _STATISTICS)]
    return {"CylDist": np.full(len(tree), np.nan)} | dict.fromkeys(names, np.nan)


def run_data(note: str) -> dict[str, Any]:
    """`Tria` and `Dist` say that the file holds no triangulated stem and no distances."""
    sizes = ("PatchDiam1", "PatchDiam2Min", "PatchDiam2Max", "BallRad1", "BallRad2")
    inputs = {"OnlyTree": 1.0, "Tria": 0.0, "Dist": 0.0, "name": "calibrate"}
    now = datetime.now().timetuple()[:6]
    return {
        "inputs": dict.fromkeys(sizes, np.nan) | inputs | {"tree": 1.0, "model": 1.0},
        "time": np.full(_TIMED_STEPS, np.nan),
        "date": np.array([now, now], float),
        "version": "2.4.1",
        "note": note,
    }

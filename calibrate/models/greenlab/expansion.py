"""From the factorised tree to a Tree with one segment for each internode.

The paper gives no angles. Here a metamer's elevation depends on its class alone, so the tree's
height is known without expansion, and laterals spread in flat sprays, as a beech's do.
"""

import math

import numpy as np

from calibrate.arrays import Floats, Integers
from calibrate.kernels.compiling import kernel
from calibrate.models.greenlab.growth import Beech
from calibrate.models.greenlab.structure import NO_AXIS, TRUNK, Records
from calibrate.tree.table import Tree

_GOLDEN_ANGLE = math.pi * (3 - math.sqrt(5))
_SPRAY_ANGLE = math.radians(50)
_ZIGZAG_ANGLE = math.radians(7)


def diameters_cm(metamers: Records, wood_density: float) -> Floats:
    return 2 * np.sqrt(metamers["wood_g"] / (math.pi * wood_density * metamers["length_cm"]))


def expand(beech: Beech) -> Tree:
    metamers, copies = beech.metamers, beech.axes["copies"].astype(np.int64)
    count, repeats = beech.segments, copies[metamers["axis"]]
    parent, order = np.empty(count, np.int64), np.empty(count, np.int64)
    start, axis = np.empty((count, 3)), np.empty((count, 3))
    _place(metamers, copies, np.cumsum(copies) - copies, parent, order, start, axis)
    age = beech.cycle - metamers["cycle"]
    leaf_g = np.repeat(np.where(age == 0, metamers["leaf_g"], 0.0), repeats)
    return Tree(
        parent=parent,
        order=order,
        start=start,
        axis=axis,
        length_m=np.repeat(metamers["length_cm"] / 100, repeats),
        radius_m=np.repeat(diameters_cm(metamers, beech.values["wood_density"]) / 200, repeats),
        needle_area_m2=leaf_g * (2e-4 * beech.leaf_area_cm2 / beech.leaf_g),
        needle_mass_kg=leaf_g * (1e-3 * beech.values["leaf_dry_share"]),
        age=np.repeat(age, repeats),
    )


@kernel
def _place(
    metamers: Records,
    copies: Integers,
    first_copy: Integers,
    parent: Integers,
    order: Integers,
    start: Floats,
    axis: Floats,
) -> None:
    """Extend every copy of each metamer's axis, and found a copy of its lateral there."""
    total = first_copy[-1] + copies[-1]
    tip, orders = np.full(total, -1), np.ones(total, np.int64)
    azimuth, side, point = np.zeros(total), np.ones(total), np.zeros((total, 3))
    next_copy = first_copy.copy()
    row = trunk_branches = 0
    for metamer in metamers:
        slope, first = metamer["slope"], first_copy[metamer["axis"]]
        run = math.sqrt(1 - slope * slope)
        for copy in range(first, first + copies[metamer["axis"]]):
            heading = azimuth[copy] - side[copy] * _ZIGZAG_ANGLE
            axis[row, 0], axis[row, 1] = run * math.cos(heading), run * math.sin(heading)
            axis[row, 2] = slope
            parent[row], order[row], tip[copy] = tip[copy], orders[copy], row
            for k in range(3):
                start[row, k] = point[copy, k]
                point[copy, k] += axis[row, k] * metamer["length_cm"] / 100
            if metamer["lateral"] != NO_AXIS:
                lateral = next_copy[metamer["lateral"]]
                next_copy[metamer["lateral"]] += 1
                tip[lateral], orders[lateral] = row, orders[copy] + 1
                for k in range(3):
                    point[lateral, k] = point[copy, k]
                if metamer["axis"] == TRUNK:
                    azimuth[lateral] = trunk_branches * _GOLDEN_ANGLE
                    trunk_branches += 1
                else:
                    azimuth[lateral] = azimuth[copy] + side[copy] * _SPRAY_ANGLE
                    side[copy] = -side[copy]
            row += 1

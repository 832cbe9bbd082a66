"""The squared difference of needle area densities (Sievänen et al. 2018, Eq. 12c)."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Literal, NamedTuple

import numpy as np

from calibrate.arrays import Floats, Integers
from calibrate.tree.crown import crown_points
from calibrate.tree.table import Tree

CELL_M = 0.1
_OFFSET = 2**13  # Cells each way from the stem base; more than any tree reaches.


class Needles(NamedTuple):
    """Needle area by cell. A cell's number holds its layer, and its ring or its column."""

    cell: Integers
    area_m2: Floats


NO_NEEDLES = Needles(np.empty(0, np.int64), np.empty(0))


@dataclass(frozen=True)
class Density:
    """How densities are compared.

    "rings" averages round the stem and then smooths by a Gaussian. "voxel" is the literal form,
    which rewards having no needles, since two crowns hardly ever fill the same small cubes.
    """

    form: Literal["rings", "voxel"] = "rings"
    sigma_m: float = 0.3

    def of(self, tree: Tree) -> Needles:
        is_smooth = self.form == "rings" and self.sigma_m >= CELL_M
        points = crown_points(tree, tree.needle_area_m2, CELL_M if is_smooth else CELL_M / 4)
        x, y, z = points.position_m.T / CELL_M
        if self.form == "rings":
            place = np.sqrt(x * x + y * y).astype(np.int64)
        else:
            place = (x + _OFFSET + 0.5).astype(np.int64) << 16 | (y + _OFFSET + 0.5).astype(
                np.int64
            )
        return Needles((z + _OFFSET).astype(np.int64) << 32 | place, points.weight)

    def squared_difference(self, one: Needles, other: Needles) -> float:
        cell = np.concatenate([one.cell, other.cell])
        area_m2 = np.concatenate([one.area_m2, -other.area_m2])
        if not len(cell):
            return 0.0
        if self.form == "voxel":
            by_cell = np.bincount(np.unique(cell, return_inverse=True)[1], area_m2)
            return float((by_cell**2).sum() / CELL_M**3)
        layer, ring = cell >> 32, cell & 0xFFFFFFFF
        layer -= layer.min()
        layers, rings = int(layer.max()) + 1, int(ring.max()) + 1
        excess = np.bincount(layer * rings + ring, area_m2, layers * rings).reshape(layers, rings)
        vertical, radial = _overlaps(self.sigma_m, 1 << max(layers, rings, 255).bit_length())
        overlap = vertical[:layers, :layers] @ excess @ radial[:rings, :rings]
        return max(float((excess * overlap).sum()), 0.0)


@lru_cache(maxsize=4)
def _overlaps(sigma_m: float, cells: int) -> tuple[Floats, Floats]:
    """The integral of the product of two smoothed rings of unit area, as two factors.

    Smoothing both by sigma is smoothing one by sigma * sqrt(2), so no field has to be built.
    Averaging a Gaussian round a circle gives the Bessel function.
    """
    from scipy.special import i0e

    centre_m = (np.arange(cells) + 0.5) * CELL_M
    if sigma_m < CELL_M / 2:  # Finer than the cells: plain rings.
        return np.eye(cells) / CELL_M, np.diag(1 / (2 * np.pi * centre_m * CELL_M))
    variance = 2 * sigma_m**2
    exponent = (centre_m[:, None] - centre_m) ** 2 / (2 * variance)
    gaussian = np.where(exponent < 40, np.exp(-exponent), 0.0)
    radial = gaussian * i0e(np.outer(centre_m, centre_m) / variance) / (2 * np.pi * variance)
    return gaussian / np.sqrt(2 * np.pi * variance), radial

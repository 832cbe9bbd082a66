"""Warnings about cylinders that are well formed, but not shaped like a standing tree."""

import numpy as np

from calibrate.errors import warn
from calibrate.tree.measurements import dbh_cm
from calibrate.tree.table import Tree

_LEAST_RISE = 0.35  # of the stem's length: it leans 70 degrees
# Real stems are so many times as long as thick; a slip of a unit changes that tenfold.
_STOUTEST, _SLENDEREST = 14.0, 400.0
_BREAST_HIGH_M = 2.6  # Lower trees are thin at breast height, so their base is measured.
_FRAGMENT_SEGMENTS = 20  # A low model with no more may be a log or a stump.


def warn_if_lying(tree: Tree, source: str) -> None:
    stem = tree.order == 1
    way = (tree.radius_m[stem] ** 2 * tree.length_m[stem]) @ tree.axis[stem]
    if way.any() and way[2] < _LEAST_RISE * np.linalg.norm(way):
        up = int(np.argmax(abs(way)))
        warn(
            f"{source}: the stem runs along {'-' * bool(way[up] < 0)}{'xyz'[up]}, so the height, "
            "DBH and crown are wrong; save the model with z pointing up"
        )


def warn_if_misproportioned(tree: Tree, source: str) -> None:
    stem = np.flatnonzero((tree.order == 1) & (tree.length_m > 0))
    size_m = float(np.ptp(np.vstack([tree.start, tree.end]), axis=0).max())
    diameter_m = 2 * tree.radius_m[stem[0]] if len(stem) else 0.0
    if size_m > _BREAST_HIGH_M and (breast_cm := dbh_cm(tree)):
        diameter_m = breast_cm / 100
    is_whole = size_m > _BREAST_HIGH_M or len(tree) > _FRAGMENT_SEGMENTS
    if is_whole and diameter_m > 0 and not _STOUTEST < size_m / diameter_m < _SLENDEREST:
        warn(
            f"{source}: a stem {100 * diameter_m:.3g} cm thick on a tree of {size_m:.3g} m means "
            f"that the diameters are {'large' if size_m < _SLENDEREST * diameter_m else 'small'} "
            "for the coordinates; are both in the same unit? If not, convert one of them"
        )

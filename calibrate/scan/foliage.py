"""Telling needles from wood by how far the points lie outside the wood.

Sievänen et al. (2018) mark a cylinder whose fitted radius is 30% over its tapered one. On a twig
that is less than the range noise, so here the excess is judged in millimetres, and by degrees.
"""

from typing import NamedTuple

import numpy as np

from calibrate.arrays import Floats
from calibrate.scan.allometry import reach_m
from calibrate.scan.branches import Skeleton
from calibrate.scan.doubt import NEEDLES, Doubt

_TIP_M = 0.2
_LEAF_ON_EXCESS_M = 0.0085  # Bare twigs have 1 to 7 mm; twigs in needle 10 mm or more.
_LEAF_ON_EXCESS_STEPS = 0.36  # In a sparse cloud, bare twigs scatter more.
_DOUBTFUL_RATIO = 1.2
_SPARSE_STEP_M = 0.05
_BARE_SHARE = 0.4
_FULL_SHARE = 0.9  # Full shoots scatter about their median.
_FULLNESS_POWER = 6  # A few needles give much of the excess. Chosen on virtual scans.


class Foliage(NamedTuple):
    fullness: Floats  # at each station: 0 on bare wood, 1 on a shoot in full needle
    sleeve_m: float  # the excess on a full shoot
    doubts: list[Doubt]


def find_foliage(skeleton: Skeleton, excess_m: Floats, step_m: float, needles: str) -> Foliage:
    """`excess_m` is the median distance of each station's points outside its wood, or NaN."""
    bare = np.zeros(len(excess_m))
    excess_m = _along_branches(excess_m, skeleton)
    at_tips_m = excess_m[reach_m(skeleton.parent, skeleton.length_m) < max(_TIP_M, 3 * step_m)]
    at_tips_m = at_tips_m[np.isfinite(at_tips_m)]
    if needles == "no" or not len(at_tips_m):
        return Foliage(bare, 0.0, [])
    sleeve_m = max(float(np.median(at_tips_m)), 0.003)
    doubts = []
    if needles == "auto":
        evidence = sleeve_m / max(_LEAF_ON_EXCESS_M, _LEAF_ON_EXCESS_STEPS * step_m)
        if 1 / _DOUBTFUL_RATIO < evidence < _DOUBTFUL_RATIO or step_m > _SPARSE_STEP_M:
            message = (
                "the cloud hardly shows whether the tree has foliage, and it was taken to have "
                f"{'some' if evidence > 1 else 'none'}; give --needles yes or --needles no"
            )
            doubts.append(Doubt(message, ("crown_base_m", *NEEDLES)))
        if evidence <= 1:
            return Foliage(bare, 0.0, doubts)
    share = np.nan_to_num(excess_m) / sleeve_m
    fullness = (share > _BARE_SHARE) * np.minimum(share / _FULL_SHARE, 1) ** _FULLNESS_POWER
    return Foliage(fullness, sleeve_m, doubts)


def _along_branches(values: Floats, skeleton: Skeleton) -> Floats:
    """The mean of the known values at each station and the next on either side."""
    index = np.arange(len(values))
    ends = np.searchsorted(skeleton.branch, skeleton.branch, side="right")
    low, high = np.maximum(index - 1, skeleton.branch), np.minimum(index + 2, ends)
    totals = np.append(0, np.cumsum(np.nan_to_num(values)))
    counts = np.append(0, np.cumsum(np.isfinite(values)))
    known = counts[high] - counts[low]
    return np.where(known > 0, totals[high] - totals[low], np.nan) / np.maximum(known, 1)

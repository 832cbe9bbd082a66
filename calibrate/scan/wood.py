"""The radius of the wood at each station: as seen where it shows, else by the pipe model."""

import math
from typing import NamedTuple

import numpy as np

from calibrate.arrays import Flags, Floats
from calibrate.compiled import kernel
from calibrate.scan.branches import Skeleton
from calibrate.scan.foliage import Foliage, find_foliage
from calibrate.scan.sections import Sections
from calibrate.tree.measurements import subtree_totals

_THINNEST_RADIUS_M = 0.0005
_THICKEST_SHOOT_M = 0.015
# How many times the pipe model's radius may be believed, of a ring, of a mere scatter,
# and of either in a tree with foliage.
_RING_EXCESS = 3.0
_SCATTER_EXCESS = 2.0
_FOLIATED_EXCESS = 1.3


class Wood(NamedTuple):
    centre: Floats
    radius_m: Floats
    limited: Flags  # the radius is a limit's, and 30% or more from what the points say
    foliage: Foliage
    outgrown_m: float  # the length of wood that is plainly thicker than the stem base


def shape_wood(skeleton: Skeleton, sections: Sections, step_m: float, needles: str) -> Wood:
    pipe_m = _pipe_radius_m(skeleton, sections)
    # A few twigs or a tuft of needles can pass for a ring, but not for a long or a likely one.
    long = _in_long_ring(skeleton, sections.radius_m, step_m)
    solid = sections.ring & (long | (sections.radius_m < _RING_EXCESS * pipe_m + 0.004))
    excess_m = np.where(solid | (pipe_m > _THICKEST_SHOOT_M), 0, sections.radius_m - pipe_m)
    foliage = find_foliage(skeleton, excess_m, step_m, needles)
    if foliage.sleeve_m:
        solid &= long | (sections.radius_m < _FOLIATED_EXCESS * pipe_m + 0.002)
    # Range noise widens a twig that is too thin to show as a ring.
    sharpened_m = np.sqrt(np.maximum(sections.radius_m**2 - sections.noise_m**2, 0))
    seen_m = np.where(solid, sections.radius_m, sharpened_m)
    hidden = ~solid & (np.isnan(seen_m) | (foliage.fullness > 0))
    stem = np.flatnonzero(skeleton.branch == 0)
    if foliage.sleeve_m and len(fitted := stem[solid[stem]]):
        # A stem that is lost among foliage tapers on from where it was last seen.
        hidden[stem] = ~solid[stem]
        pipe_m[stem] *= np.interp(stem, fitted, seen_m[fitted] / pipe_m[fitted]).clip(max=2)
    ceiling_m = _FOLIATED_EXCESS * pipe_m if foliage.sleeve_m else _SCATTER_EXCESS * pipe_m + 0.004
    wanted_m = np.select(
        [solid, hidden], [seen_m, pipe_m], np.clip(seen_m, 0.4 * pipe_m, ceiling_m)
    )
    trust = np.select([solid, hidden], [1.0, 0.02], 0.2)
    radius_m = taper(skeleton, np.maximum(wanted_m, _THINNEST_RADIUS_M), trust)
    limited = hidden | (abs(radius_m - seen_m) >= 0.3 * seen_m)
    outgrown_m = float(skeleton.length_m[solid & (seen_m > 1.3 * radius_m[0])].sum())
    centre = _without_tufts(skeleton, sections.centre, foliage)
    return Wood(centre, radius_m, limited, foliage, outgrown_m)


def _pipe_radius_m(skeleton: Skeleton, sections: Sections) -> Floats:
    """The pipe model: a section's area goes with the length of all it bears.

    The stem sets the constant, since it is fitted best. Below the crown it is thicker than
    what it bears now calls for, hence the lower quartile.
    """
    root_borne = np.sqrt(subtree_totals(skeleton.parent, skeleton.length_m) + 1e-9)
    known = (skeleton.branch == 0) & skeleton.hollow & np.isfinite(sections.radius_m)
    if (known & sections.ring).any():
        known &= sections.ring
    return np.quantile(sections.radius_m[known] / root_borne[known], 0.25) * root_borne


def _in_long_ring(skeleton: Skeleton, radius_m: Floats, step_m: float) -> Flags:
    run = np.cumsum(~skeleton.hollow | (skeleton.branch == np.arange(len(radius_m))))
    return np.bincount(run, skeleton.length_m)[run] > np.maximum(12 * radius_m, 25 * step_m)


def _without_tufts(skeleton: Skeleton, centre: Floats, foliage: Foliage) -> Floats:
    """Needles reach past the end of their shoot, so draw each tip in by their sleeve."""
    tips = np.flatnonzero(np.diff(skeleton.branch, append=-1))
    tips = tips[foliage.fullness[tips] > 0]
    back = centre[skeleton.parent[tips]] - centre[tips]
    share = np.minimum(foliage.sleeve_m / (np.linalg.norm(back, axis=1) + 1e-9), 0.8)
    centre = centre.copy()
    centre[tips] += share[:, None] * back
    return centre


@kernel
def taper(skeleton: Skeleton, radius_m: Floats, weight: Floats) -> Floats:
    """The nearest radii that never grow along a branch, nor exceed the wood that bears it.

    Pools adjacent violators (isotonic regression), branch by branch.
    """
    count = len(radius_m)
    result = np.empty(count)
    means, weights, starts = np.empty(count), np.empty(count), np.empty(count + 1, np.int64)
    pools = 0
    for i in range(count):
        means[pools], weights[pools], starts[pools] = radius_m[i], weight[i], i
        pools += 1
        while pools > 1 and means[pools - 2] < means[pools - 1]:
            pools -= 1
            weights[pools - 1] += weights[pools]
            means[pools - 1] += (
                (means[pools] - means[pools - 1]) * weights[pools] / weights[pools - 1]
            )
        if i + 1 == count or skeleton.branch[i + 1] != skeleton.branch[i]:
            starts[pools] = i + 1
            joint = skeleton.parent[starts[0]]
            for pool in range(pools):
                result[starts[pool] : starts[pool + 1]] = min(
                    means[pool], result[joint] if joint >= 0 else math.inf
                )
            pools = 0
    return result

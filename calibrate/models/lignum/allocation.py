"""The carbon balance: how long the new shoots can be, with the wood and roots they need."""

from typing import NamedTuple

import numpy as np

from calibrate.arrays import Floats, Integers
from calibrate.kernels.compiling import kernel
from calibrate.models.lignum.curves import interpolate
from calibrate.models.lignum.metabolism import new_wood_density
from calibrate.models.lignum.obstacles import Obstacles, block_shoots
from calibrate.models.lignum.segments import Segments

_THINNEST_M = 1e-4
_BLOCK = 32  # Shoots tested for space at a time.
_FIRST_BRACKET, _BRACKET_STEP, _MOST_STEPS = 10.0, 2.0, 100

# Columns of the table of new shoots: what does not depend on lambda.
_POTENTIAL, _SLENDERNESS, _NEEDLES_PER_M, _NEEDLES_PER_M2, _SAPWOOD_PER_M2, _PASSED_ON = range(6)
# Columns of the table of wood that bears new shoots.
_SAPWOOD, _FIXED_DEMAND, _PRICE, _SHARE = range(4)


class Allometry(NamedTuple):
    """What turns a shoot's length into wood, needles and cost. Curves are of relative light."""

    slenderness: Floats
    needles_per_length: Floats
    specific_needle_area: Floats
    needle_angle: Floats
    density_by_age: Floats
    needles_left_by_age: Floats
    passed_down_by_order: Floats
    needles_per_surface: float
    primary_wood_share: float
    roots_per_needles: float
    needle_length_m: float
    shortest_shoot_m: float
    shortest_leader_m: float


class _Pipes(NamedTuple):
    """The older segments whose thickening depends on lambda, tips first, and the new shoots."""

    wood: Floats
    wood_parent: Integers
    shoots: Floats
    shoot_parent: Integers


@kernel
def _lay_pipes(
    segments: Segments, older: int, potential: Floats, allometry: Allometry
) -> tuple[_Pipes, Integers, float]:
    """Thicken the wood that bears no new shoot, and tabulate the rest for the trials.

    Returns the tables, each older segment's row in them or -1, and the carbon spent so far.
    """
    bears = np.zeros(older + 1, np.bool_)  # The root's parent, -1, is the spare entry.
    for i in range(older, len(segments)):
        bears[segments[i].parent] |= potential[i - older] > 0
    demand_m2 = np.zeros(older + 1)
    wood, rows = np.empty((older, 4)), np.full(older + 1, -1)
    count, spent_kgC = 0, 0.0
    for i in range(older - 1, -1, -1):
        segment = segments[i]
        demand_m2[i] += allometry.needles_left_by_age[segment.age] * segment.first_sapwood_m2
        price = new_wood_density(segment, allometry.density_by_age) * segment.length_m
        share = allometry.passed_down_by_order[segment.order] if segment.is_lateral else 1.0
        if bears[i]:
            bears[segment.parent], rows[i] = True, count
            wood[count, _SAPWOOD], wood[count, _FIXED_DEMAND] = segment.sapwood_m2, demand_m2[i]
            wood[count, _PRICE], wood[count, _SHARE] = price, share
            count += 1
        else:
            thickened_m2 = max(segment.sapwood_m2, demand_m2[i])
            spent_kgC += price * (thickened_m2 - segment.sapwood_m2)
            segment.sapwood_m2 = thickened_m2
            demand_m2[segment.parent] += share * thickened_m2
    # Row `count` is a sink for what the root, and shoots that cannot grow, pass on.
    wood_parent = np.empty(count, np.uint32)
    for i in range(older):
        if rows[i] >= 0:
            wood_parent[rows[i]] = rows[segments[i].parent] if i else count

    shoots, shoot_parent = np.empty((len(potential), 6)), np.empty(len(potential), np.uint32)
    for i in range(len(potential)):
        shoot = segments[older + i]
        slenderness = interpolate(allometry.slenderness, shoot.light)
        shoots[i, _POTENTIAL], shoots[i, _SLENDERNESS] = potential[i], slenderness
        shoots[i, _NEEDLES_PER_M] = max(interpolate(allometry.needles_per_length, shoot.light), 0.0)
        shoots[i, _NEEDLES_PER_M2] = allometry.needles_per_surface * 2 * np.pi * slenderness
        shoots[i, _SAPWOOD_PER_M2] = (1 - allometry.primary_wood_share) * np.pi * slenderness**2
        passed_on = allometry.passed_down_by_order[shoot.order]
        shoots[i, _PASSED_ON] = passed_on if shoot.is_lateral else 1.0
        shoot_parent[i] = rows[shoot.parent] if rows[shoot.parent] >= 0 else count
    return _Pipes(wood[:count], wood_parent, shoots, shoot_parent), rows, spent_kgC


@kernel
def _try_lambda(
    scale: float,
    give_up_kgC: float,
    pipes: _Pipes,
    new: Segments,
    allometry: Allometry,
    obstacles: Obstacles,
    lengths_m: Floats,
    sapwood_m2: Floats,
) -> tuple[float, int]:
    """Fill in lengths and sapwood for one lambda; return their cost and the shoots blocked.

    Perttunen et al. (1996): Eq. 3, with the pipe model of Eq. 16 and the roots of Eq. 18.
    """
    wood, wood_parent, shoots, shoot_parent = pipes
    for i in range(len(wood)):
        sapwood_m2[i] = wood[i, _FIXED_DEMAND]
    for i in range(len(shoots)):
        length_m = scale * shoots[i, _POTENTIAL]
        grows = (length_m >= allometry.shortest_shoot_m) & (length_m > 0)
        grows &= shoots[i, _SLENDERNESS] * length_m >= _THINNEST_M
        lengths_m[i] = length_m if grows else 0.0
    blocked, least_kgC = 0, 0.0
    for first in range(0, len(shoots) if len(obstacles.grid) else 0, _BLOCK):
        blocked += block_shoots(
            obstacles, new[first : first + _BLOCK], lengths_m[first : first + _BLOCK]
        )
        # The test is slow, so give up on a lambda whose needles alone are too dear.
        for i in range(first, min(first + _BLOCK, len(shoots))):
            least_kgC += (
                (1 + allometry.roots_per_needles) * shoots[i, _NEEDLES_PER_M] * lengths_m[i]
            )
        if least_kgC > give_up_kgC:
            return least_kgC, blocked
    shoot_wood_m3, needles_kgC, rings_kgC = 0.0, 0.0, 0.0
    for i in range(len(shoots)):
        length_m = lengths_m[i]
        area_m2 = shoots[i, _SAPWOOD_PER_M2] * length_m**2
        shoot_wood_m3 += area_m2 * length_m
        needles_kgC += length_m * (
            shoots[i, _NEEDLES_PER_M] + shoots[i, _NEEDLES_PER_M2] * length_m
        )
        sapwood_m2[shoot_parent[i]] += shoots[i, _PASSED_ON] * area_m2
    for i in range(len(wood)):
        thickened_m2 = max(sapwood_m2[i], wood[i, _SAPWOOD])
        sapwood_m2[i] = thickened_m2
        rings_kgC += wood[i, _PRICE] * (thickened_m2 - wood[i, _SAPWOOD])
        sapwood_m2[wood_parent[i]] += wood[i, _SHARE] * thickened_m2
    shoots_kgC = allometry.density_by_age[0] * shoot_wood_m3
    return shoots_kgC + (1 + allometry.roots_per_needles) * needles_kgC + rings_kgC, blocked


@kernel
def _build_shoots(new: Segments, shoots: Floats, lengths_m: Floats, allometry: Allometry) -> float:
    total_kgC = 0.0
    for i in range(len(new)):
        shoot, length_m = new[i], lengths_m[i]
        shoot.sapwood_m2 = shoot.first_sapwood_m2 = shoots[i, _SAPWOOD_PER_M2] * length_m**2
        radius_m = shoots[i, _SLENDERNESS] * length_m
        shoot.heartwood_m2 = allometry.primary_wood_share * np.pi * radius_m**2
        needles_kgC = length_m * (shoots[i, _NEEDLES_PER_M] + shoots[i, _NEEDLES_PER_M2] * length_m)
        shoot.needles_kgC = shoot.first_needles_kgC = needles_kgC
        total_kgC += needles_kgC
        specific_area = interpolate(allometry.specific_needle_area, shoot.light)
        shoot.specific_area_m2_per_kgC = max(specific_area, 0.0)
        angle = interpolate(allometry.needle_angle, shoot.light)
        shoot.sleeve_m = allometry.needle_length_m * abs(np.sin(angle))
        shoot.length_m = (
            max(length_m, allometry.shortest_leader_m) if shoot.order == 1 else length_m
        )
    return total_kgC


@kernel
def allocate(
    segments: Segments,
    potential: Floats,
    available_kgC: float,
    allometry: Allometry,
    obstacles: Obstacles,
    tolerance: float,
) -> tuple[float, float, float, int]:
    """Solve the balance for lambda, then build the shoots (the last rows) and thicken the wood.

    Returns lambda, the carbon left over, the new needles' carbon and the shoots blocked.
    Lambda is negative if the tree cannot pay for its wood even without shoots.
    The cost jumps where a shoot passes its shortest length, so there may be no exact root: like
    the authors' program, bisect and keep the last trial.
    """
    older = len(segments) - len(potential)
    pipes, rows, spent_kgC = _lay_pipes(segments, older, potential, allometry)
    available_kgC -= spent_kgC
    lengths_m, sapwood_m2 = np.empty(len(potential)), np.zeros(len(pipes.wood) + 1)
    trial = (pipes, segments[older:], allometry, obstacles, lengths_m, sapwood_m2)

    cost_kgC, blocked = _try_lambda(0.0, np.inf, *trial)
    if not cost_kgC <= available_kgC:
        return -1.0, available_kgC - cost_kgC, 0.0, 0
    scale, lower, upper = 0.0, 0.0, _FIRST_BRACKET
    if len(pipes.wood):
        for _ in range(_MOST_STEPS):
            if _try_lambda(upper, available_kgC, *trial)[0] >= available_kgC:
                break
            lower, upper = upper, upper + _BRACKET_STEP
        while upper - lower >= tolerance:
            scale = (lower + upper) / 2
            is_last = min(scale - lower, upper - scale) < tolerance
            cost_kgC, blocked = _try_lambda(scale, np.inf if is_last else available_kgC, *trial)
            lower, upper = (lower, scale) if cost_kgC >= available_kgC else (scale, upper)

    for i in range(older):
        if rows[i] >= 0:
            segments[i].sapwood_m2 = sapwood_m2[rows[i]]
    needles_kgC = _build_shoots(segments[older:], pipes.shoots, lengths_m, allometry)
    return scale, available_kgC - cost_kgC, needles_kgC, blocked

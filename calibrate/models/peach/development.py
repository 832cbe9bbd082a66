"""Buds, metamers and flowers. The paper gives no rules for them, so all of this is assumed.

Each chance is a hash of the metamer's place in the tree, not the next number of a sequence. So a
small change of a parameter keeps the luck of every bud, and the loss stays nearly smooth.
"""

import math

import numpy as np

from calibrate.arrays import Floats
from calibrate.kernels.compiling import inlined, kernel
from calibrate.models.peach.organs import (
    ACTIVE,
    APEX,
    CARBON_PER_DRY_MASS,
    COLLAR,
    DORMANT,
    ELONGATION,
    GIRTH,
    LATERAL,
    METAMER_G,
    NO_BUD,
    NODE,
    PITH_CM2,
    RESTING,
    ROOT,
    SEGMENT_G,
    WOOD_G_CM3,
    YOUNG,
    Records,
    structure_g,
)

_PLANTED_SEGMENTS, _PLANTED_AREA_CM2, _PLANTED_ROOT_G = 20, 2.0, 60.0
_PLANTED_LATERALS = [14, 16, 18]
_WELL_FED, _STARVED = 0.4, 0.15  # concentrations
_SPRING_GRACE_DAYS = 20
_UPWARD_BEND, _WOBBLE = 0.03, 0.05

# What a number is drawn for. Daily draws follow the last.
_APEX_KEY, _LATERAL_KEY, _SPRING, _SUMMER, _FLOWER, _AZIMUTH, _NOISE = range(7)
_DAILY = _NOISE + 6
_SECOND_KEY = _DAILY  # Free, since no day of year 0 is lived.


def planted_tree(seed: int, internode_cm: float) -> Records:
    """A leafless whip on a small root."""
    nodes = np.zeros(_PLANTED_SEGMENTS + 1, NODE)
    nodes["key"] = np.random.SeedSequence(seed % 2**64).generate_state(len(nodes), np.uint64)
    nodes["parent"], nodes["order"] = np.arange(len(nodes)) - 1, 1
    nodes["axis"], nodes["area_cm2"] = (0, 0, 1), _PLANTED_AREA_CM2
    nodes["carbon_g"][COLLAR, ROOT] = _PLANTED_ROOT_G * CARBON_PER_DRY_MASS
    nodes["carbon_g"][1:, ELONGATION] = SEGMENT_G
    nodes["carbon_g"][1:, GIRTH] = (_PLANTED_AREA_CM2 - PITH_CM2) * WOOD_G_CM3 * internode_cm
    nodes["lateral"][1:] = DORMANT
    nodes["lateral"][_PLANTED_LATERALS] = nodes["apex"][-1] = RESTING
    return nodes


@inlined
def _hash(node: Records, purpose: int) -> np.uint64:
    """SplitMix64 (Steele, Lea and Flood 2014)."""
    mixed = np.uint64(node["key"]) + np.uint64(purpose + 1) * np.uint64(0x9E3779B97F4A7C15)
    mixed = (mixed ^ (mixed >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    mixed = (mixed ^ (mixed >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return mixed ^ (mixed >> np.uint64(31))


@inlined
def _uniform(node: Records, purpose: int) -> float:
    return float(_hash(node, purpose) >> np.uint64(11)) / 2.0**53


@kernel
def break_buds(nodes: Records, traits: Records, year: int) -> None:
    """Resume the resting buds, and give last year's metamers laterals and fruit."""
    for node in nodes:
        node["old_wood_g"] = structure_g(node)
        if node["apex"] == RESTING:
            node["apex"] = ACTIVE
        if node["lateral"] == RESTING:
            node["lateral"] = ACTIVE
        if year > 1 and node["year"] == year - 1:
            flowers = year >= traits["first_fruiting_year"]
            if flowers and _uniform(node, _FLOWER) < traits["fruit_set"]:
                node["fruit"], node["fruit_supply"] = True, 1.0
            if _uniform(node, _SPRING) < traits["spring_branching"]:
                if node["lateral"] == NO_BUD:  # The same key would retrace last summer's lateral.
                    node["key"] = _hash(node, _SECOND_KEY)
                node["lateral"] = ACTIVE


@kernel
def stop_buds(nodes: Records, traits: Records, year: int, day: int) -> int:
    """Rest starved buds by chance, and all at bud set. Returns how many stay active."""
    late = day >= traits["bud_set_day"]
    # Every shoot is short of carbon in early spring.
    chance = traits["apex_stopping"] if day >= traits["bud_break_day"] + _SPRING_GRACE_DAYS else 0
    today, active = _DAILY + 2 * (365 * year + day), 0
    for node in nodes:
        risk = 1.0 if late else chance if node["concentration"] < _STARVED else 0.0
        if node["apex"] == ACTIVE and _uniform(node, today) < risk:
            node["apex"] = RESTING
        if node["lateral"] == ACTIVE and _uniform(node, today + 1) < risk:
            node["lateral"] = RESTING
        active += (node["apex"] == ACTIVE) + (node["lateral"] == ACTIVE)
    return active


@kernel
def add_metamers(rows: Records, count: int, traits: Records, year: int, day: int) -> int:
    """Let each bud that has the carbon make a metamer, in the blank rows after `count`.

    Returns the new count.
    """
    end = count
    for row in range(count):
        node = rows[row]
        for bud in (LATERAL, APEX):
            state = node["apex"] if bud == APEX else node["lateral"]
            if state != ACTIVE or node["carbon_g"][bud] < METAMER_G:
                continue
            new = rows[end]
            end += 1
            new["parent"], new["order"] = row, node["order"] + (bud == LATERAL)
            new["key"] = _hash(node, _APEX_KEY if bud == APEX else _LATERAL_KEY)
            new["year"], new["birthday"], new["concentration"] = year, day, node["concentration"]
            new["apex"], new["lateral"], new["leaf"] = ACTIVE, DORMANT, YOUNG
            new["carbon_g"][APEX], node["carbon_g"][bud] = node["carbon_g"][bud] - METAMER_G, 0.0
            _aim(new, node["axis"], math.radians(traits["branch_angle"]) if bud == LATERAL else 0.0)
            if bud == LATERAL:
                node["lateral"] = NO_BUD
            else:
                node["apex"] = NO_BUD
                ready = node["lateral"] == DORMANT and node["concentration"] > _WELL_FED
                if ready and _uniform(node, _SUMMER) < traits["summer_branching"]:
                    node["lateral"] = ACTIVE
    return end


@inlined
def _aim(new: Records, along: Floats, angle: float) -> None:
    """Turn away from the parent's direction by an angle, then bend upwards and wobble."""
    x, y, z = along[0], along[1], along[2]
    # Two unit vectors across the parent, for any direction of it (Duff et al. 2017).
    sign = math.copysign(1.0, z)
    a = -1 / (sign + z)
    first = (1 + sign * x * x * a, sign * x * y * a, -sign * x)
    second = (x * y * a, sign + y * y * a, -y)
    azimuth, axis = 2 * math.pi * _uniform(new, _AZIMUTH), new["axis"]
    for k in range(3):
        across = math.cos(azimuth) * first[k] + math.sin(azimuth) * second[k]
        radius = math.sqrt(-2 * math.log(1 - _uniform(new, _NOISE + 2 * k)))
        normal = radius * math.cos(2 * math.pi * _uniform(new, _NOISE + 2 * k + 1))
        axis[k] = math.cos(angle) * along[k] + math.sin(angle) * across + _WOBBLE * normal
    axis[2] += _UPWARD_BEND
    norm = math.sqrt(axis[0] ** 2 + axis[1] ** 2 + axis[2] ** 2)
    for k in range(3):
        axis[k] /= norm

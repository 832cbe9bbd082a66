"""Sources and sinks (Allen et al. 2005, Eqs 1 and 2). The curves' shapes are assumed."""

import numpy as np

from calibrate.arrays import Floats, Integers
from calibrate.kernels.compiling import inlined, kernel
from calibrate.models.peach.organs import (
    ACTIVE,
    APEX,
    CARBON_PER_DRY_MASS,
    COLLAR,
    ELONGATION,
    FLOWER_G,
    FRUIT,
    GIRTH,
    LATERAL,
    LEAF,
    MATURE,
    METAMER_G,
    PITH_CM2,
    ROOT,
    SEGMENT_G,
    SHORTEST_CM,
    SINK_COUNT,
    SOURCES,
    STORE,
    SUGAR,
    WOOD_G_CM3,
    YOUNG,
    Records,
    structure_g,
)

GROWING_DAYS = 25  # for a segment or a leaf
_SEGMENT_DAYS, _LEAF_DAYS = 8, 10  # to grow at the starting rate
_MATURE_SHARE = 0.95
_FRUIT_SUPPLY_DAYS = 10


@kernel
def photosynthesise(nodes: Records, traits: Records, gain_g_m2: float) -> float:
    """Eq. 1: a leaf that cannot export fills and stops. Returns the tree's gain."""
    total_g = 0.0
    for node in nodes:
        if node["leaf"] == MATURE:
            room_g, held_g = traits["leaf_buffer"] * node["leaf_m2"], node["carbon_g"][SUGAR]
            gain_g = gain_g_m2 * node["leaf_m2"] * node["light"] * (1 - (held_g / room_g) ** 4)
            gain_g = max(0.0, min(gain_g, room_g - held_g))
            node["carbon_g"][SUGAR] += gain_g
            total_g += gain_g
    return total_g


@kernel
def conduits(nodes: Records, traits: Records) -> tuple[Integers, Floats]:
    parent, resistance = np.empty(len(nodes), np.int64), np.empty(len(nodes))
    for row, node in enumerate(nodes):
        parent[row] = node["parent"]
        resistance[row] = traits["resistivity"] * node["length_cm"] / node["area_cm2"]
    return parent, resistance


@kernel
def source_strengths(nodes: Records, traits: Records, remobilising: bool) -> tuple[Floats, Floats]:
    """Strength is how full a source is. Its conductance lets a day take no more than it holds."""
    strength, conductance = np.zeros((len(nodes), 2)), np.zeros((len(nodes), 2))
    for row, node in enumerate(nodes):
        if remobilising and node["capacity_g"] > 0:
            strength[row, 0] = node["carbon_g"][STORE] / node["capacity_g"]
            conductance[row, 0] = traits["remobilisation_rate"] * node["capacity_g"]
        if node["leaf"] == MATURE:
            conductance[row, 1] = traits["leaf_buffer"] * node["leaf_m2"]
            strength[row, 1] = node["carbon_g"][SUGAR] / conductance[row, 1]
    return strength, conductance


@inlined
def _limited_growth_g(held_g: float, mature_g: float, days: float) -> float:
    return max(0.0, min(mature_g / days * (1 - (held_g / mature_g) ** 4), mature_g - held_g))


@kernel
def sink_demands(
    nodes: Records,
    traits: Records,
    year: int,
    day: int,
    fruit_potential_g: tuple[float, float],
    activity: Floats,
) -> Floats:
    """Eq. 2 without its concentration term: what each sink could use today.

    `fruit_potential_g` is for today and tomorrow, and `activity` scales each kind of sink.
    """
    demand, piped_m2 = np.zeros((len(nodes), SINK_COUNT)), np.zeros(len(nodes))
    today_g, tomorrow_g = fruit_potential_g
    for row in range(len(nodes) - 1, -1, -1):
        node = nodes[row]
        held_g = node["carbon_g"]
        if row == COLLAR:
            demand[row, ROOT] = traits["root_rate"] * (held_g[ROOT] / CARBON_PER_DRY_MASS) ** (
                2 / 3
            )
        else:
            piped_m2[row] += node["piped_m2"]
            piped_m2[node["parent"]] += piped_m2[row]
            missing_cm2 = max(PITH_CM2 + traits["pipe_area"] * piped_m2[row] - node["area_cm2"], 0)
            demand[row, GIRTH] = traits["girth_rate"] * WOOD_G_CM3 * node["length_cm"] * missing_cm2
        if node["year"] == year and day - node["birthday"] <= GROWING_DAYS:
            demand[row, ELONGATION] = _limited_growth_g(
                held_g[ELONGATION], SEGMENT_G, _SEGMENT_DAYS
            )
        if node["leaf"] == YOUNG:
            mature_g = traits["leaf_size"] * traits["leaf_cost"]
            demand[row, LEAF] = _limited_growth_g(held_g[LEAF], mature_g, _LEAF_DAYS)
        if node["apex"] == ACTIVE:
            demand[row, APEX] = METAMER_G / traits["plastochron"]
        if node["lateral"] == ACTIVE:
            demand[row, LATERAL] = METAMER_G / traits["plastochron"]
        if node["fruit"]:
            reached = (FLOWER_G + held_g[FRUIT] / CARBON_PER_DRY_MASS) / today_g
            gain_g = (tomorrow_g - today_g) * reached ** traits["fruit_memory"]
            demand[row, FRUIT] = CARBON_PER_DRY_MASS * gain_g
        demand[row, STORE] = traits["storage_rate"] * max(node["capacity_g"] - held_g[STORE], 0.0)
        for sink in range(SINK_COUNT):
            demand[row, sink] *= activity[sink]
    return demand


@kernel
def book_fluxes(
    nodes: Records, traits: Records, uptake: Floats, export: Floats, concentration: Floats, day: int
) -> None:
    """Move the day's carbon, and let grown leaves become sources."""
    for row, node in enumerate(nodes):
        level = node["concentration"] = concentration[row]
        for sink in range(SINK_COUNT):
            node["carbon_g"][sink] += uptake[row, sink]
        for column, source in enumerate(SOURCES):
            node["carbon_g"][source] -= export[row, column]
        if node["fruit"]:
            met = level / (level + traits["fruit_half_saturation"])
            node["fruit_supply"] += (met - node["fruit_supply"]) / _FRUIT_SUPPLY_DAYS
        if node["leaf"] == YOUNG:
            area_m2 = node["leaf_m2"] = node["carbon_g"][LEAF] / traits["leaf_cost"]
            grown = area_m2 >= _MATURE_SHARE * traits["leaf_size"]
            if grown or (day - node["birthday"] >= GROWING_DAYS and area_m2 > 1e-12):
                node["leaf"], node["piped_m2"] = MATURE, area_m2


@kernel
def resize(nodes: Records, traits: Records, by_increment: bool) -> None:
    """Derive lengths, cross-sections, positions and the stores' capacities from the carbon."""
    for row, node in enumerate(nodes):
        wood_g = structure_g(node) - (node["old_wood_g"] if by_increment else 0.0)
        share = traits["root_storage"] if row == COLLAR else traits["stem_storage"]
        # Last year's capacity stays until this year's increment gives more.
        node["capacity_g"] = max(node["capacity_g"], share * wood_g / CARBON_PER_DRY_MASS)
        if row != COLLAR:
            grown = node["carbon_g"][ELONGATION] / SEGMENT_G
            length_cm = node["length_cm"] = max(traits["internode_length"] * grown, SHORTEST_CM)
            node["area_cm2"] = PITH_CM2 + node["carbon_g"][GIRTH] / (WOOD_G_CM3 * length_cm)
            for k in range(3):
                base_m = nodes[node["parent"]]["tip_m"][k]
                node["tip_m"][k] = base_m + node["axis"][k] * length_cm / 100

"""The tree's daily record, and its shape in 3D."""

import math
from collections.abc import Mapping

import numpy as np

from calibrate.errors import InputError
from calibrate.kernels.compiling import kernel
from calibrate.models.peach.growth import PeachTree
from calibrate.models.peach.organs import (
    CARBON_PER_DRY_MASS,
    COLLAR,
    LEAF,
    ROOT,
    STORE,
    Records,
    structure_g,
)
from calibrate.models.protocol import Observable
from calibrate.tree.table import Tree

OBSERVABLES = (
    Observable("leaf_area_m2", unit="m2", description="one-sided leaf area"),
    Observable("stem_length_m", unit="m", description="length of all stems and shoots"),
    Observable("basal_diameter_cm", unit="cm", description="diameter of the trunk's base"),
    Observable("stem_mass_kg", unit="kg", description="dry mass of all stems, without stores"),
    Observable("root_mass_kg", unit="kg", description="dry mass of the root, without its store"),
    Observable("storage_kg", unit="kg", description="carbohydrate in the stores"),
    Observable("fruit_count", description="fruits on the tree, or harvested this year"),
    Observable("fruit_mass_g", unit="g", description="their mean dry mass"),
    Observable("fruit_mass_sd_g", unit="g", description="its standard deviation"),
    Observable("yield_kg", unit="kg", description="their total dry mass"),
    Observable("water_index", description="water supply over demand, at most 1"),
)


@kernel
def _totals(nodes: Records) -> tuple[float, float, float, float, float]:
    height_m = leaf_m2 = length_cm = stem_g = stored_g = 0.0
    for node in nodes[1:]:
        height_m = max(height_m, node["tip_m"][2])
        leaf_m2 += node["leaf_m2"]
        length_cm += node["length_cm"]
        stem_g += structure_g(node)
        stored_g += node["carbon_g"][STORE]
    return height_m, leaf_m2, length_cm, stem_g, stored_g + nodes[COLLAR]["carbon_g"][STORE]


def record(peach: PeachTree) -> dict[str, float]:
    nodes = peach.nodes
    height_m, leaf_m2, length_cm, stem_g, stored_g = _totals(nodes)
    fruit_g = peach.harvest_g if len(peach.harvest_g) else peach.fruit_g
    return {
        "height_m": height_m,
        "segments": len(nodes) - 1,
        "leaf_area_m2": leaf_m2,
        "stem_length_m": length_cm / 100,
        "basal_diameter_cm": 2 * math.sqrt(nodes["area_cm2"][1] / math.pi),
        "stem_mass_kg": stem_g / CARBON_PER_DRY_MASS / 1000,
        "root_mass_kg": float(nodes["carbon_g"][COLLAR, ROOT]) / CARBON_PER_DRY_MASS / 1000,
        "storage_kg": stored_g / 1000,
        "fruit_count": len(fruit_g),
        "fruit_mass_g": float(fruit_g.mean()) if len(fruit_g) else 0.0,
        "fruit_mass_sd_g": float(fruit_g.std()) if len(fruit_g) else 0.0,
        "yield_kg": float(fruit_g.sum()) / 1000,
        "water_index": peach.water_index,
    }


def observe(season: Mapping[int, Mapping[str, float]], name: str) -> float | None:
    """A value on the day of the year in brackets, or else at the season's end."""
    quantity, bracket, position = name.removesuffix("]").partition("[")
    first, last = min(season), max(season)
    if quantity not in season[last]:
        return None
    if not bracket:
        return season[last][quantity]
    day = float(position) if position.replace(".", "", 1).isdecimal() else math.nan
    if not (first <= day <= last and day.is_integer()):
        raise InputError(
            f"the position of {quantity} is a day of the growing season, {first} to {last}, "
            f"but is {position}"
        )
    return season[int(day)][quantity]


def as_tree(peach: PeachTree) -> Tree:
    segments = peach.nodes[1:]
    return Tree(
        parent=segments["parent"] - 1,
        order=segments["order"],
        start=peach.nodes["tip_m"][segments["parent"]],
        axis=segments["axis"].copy(),
        length_m=segments["length_cm"] / 100,
        radius_m=np.sqrt(segments["area_cm2"] / math.pi) / 100,
        needle_area_m2=2 * segments["leaf_m2"],
        needle_mass_kg=segments["carbon_g"][:, LEAF] / CARBON_PER_DRY_MASS / 1000,
        age=peach.year - segments["year"],
    )

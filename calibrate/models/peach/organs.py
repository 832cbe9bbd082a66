"""The tree as a table of nodes: the collar, then one row for each metamer, parents first."""

import math
from typing import Any

from numpy.typing import NDArray

from calibrate.kernels.compiling import inlined, record_type
from calibrate.models.peach.parameters import PARAMETERS

Records = NDArray[Any]

COLLAR = 0

# A node's carbon is held in these. Each but the last is a sink.
ELONGATION, GIRTH, LEAF, APEX, LATERAL, FRUIT, ROOT, STORE, SUGAR = range(9)
SINK_NAMES = ("elongation", "girth", "leaf", "bud", "bud", "fruit", "root", "storage")
SINK_COUNT = len(SINK_NAMES)
SOURCES = (STORE, SUGAR)

NO_BUD, DORMANT, ACTIVE, RESTING = range(4)  # a resting bud resumes in spring
NO_LEAF, YOUNG, MATURE = range(3)

CARBON_PER_DRY_MASS = 1.3
WOOD_G_CM3 = 0.6 * CARBON_PER_DRY_MASS
SEGMENT_G = 0.1  # to elongate fully
METAMER_G = 0.02  # spent by a bud
PITH_CM2 = 0.05
SHORTEST_CM = 0.1
FLOWER_G = 0.01  # dry mass of a fruit at bloom

NODE = record_type(
    [
        ("carbon_g", "f8", SUGAR + 1),
        ("length_cm", "f8"),
        ("area_cm2", "f8"),
        ("leaf_m2", "f8"),
        ("light", "f8"),  # on the leaf, as a share of that above the crown
        ("capacity_g", "f8"),  # of the store
        ("old_wood_g", "f8"),  # structure at bud break
        ("piped_m2", "f8"),  # of the node's own leaf at maturity, kept after it falls
        ("concentration", "f8"),
        ("fruit_supply", "f8"),  # running mean of the share of its demand that a fruit gets
        ("axis", "f8", 3),
        ("tip_m", "f8", 3),
        ("key", "u8"),  # decides the node's chances
        ("parent", "i4"),
        ("order", "i4"),
        ("year", "i2"),
        ("birthday", "i2"),
        ("dim_days", "i2"),
        ("apex", "i1"),
        ("lateral", "i1"),
        ("leaf", "i1"),
        ("fruit", "?"),
    ],
    align=True,
)

# Kernels get the parameter values as one record.
TRAITS = record_type([(parameter.name, "f8") for parameter in PARAMETERS])


@inlined
def structure_g(node: Records) -> float:
    return node["carbon_g"][ELONGATION] + node["carbon_g"][GIRTH] + node["carbon_g"][ROOT]


def potential_fruit_g(days: float, ripening_days: float, final_g: float) -> float:
    """Dry mass of a fruit that never goes short: a fast early phase, then a steady relative rate.

    The curve is stretched in time and in log mass to end at `final_g` on the day of harvest.
    """

    def log_growth(part: float) -> float:
        return 3.25 * part - 5.06 * math.expm1(-130 / 22 * part)

    return FLOWER_G * (final_g / FLOWER_G) ** (log_growth(days / ripening_days) / log_growth(1))

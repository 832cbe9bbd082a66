"""The factorised tree: one row for each class of identical axes or metamers.

All axes of one physiological age born in one cycle are alike, with all that they bear. A metamer's
row comes before those of everything distal to it, so one backward sweep sums over substructures.
"""

from typing import Any

from numpy.typing import NDArray

from calibrate.kernels.compiling import inlined, kernel, record_type

Records = NDArray[Any]

AGES = 4
TRUNK = 0
NO_AXIS = -1

AXIS = record_type(
    [
        ("copies", "f8"),
        # Of one copy with all that it bears:
        ("wood_g", "f8"),
        ("leaf_g", "f8"),
        ("height_cm", "f8"),
    ]
)

METAMER = record_type(
    [
        ("axis", "i4"),
        ("lateral", "i4"),
        ("cycle", "i8"),
        ("length_cm", "f8"),
        ("slope", "f8"),  # sine of the elevation
        ("wood_g", "f8"),
        ("leaf_g", "f8"),  # at birth; the leaf falls after one cycle
        ("leaf_above_g", "f8"),
    ]
)


def axis_row(age: int, cycle: int) -> int:
    """The row of the axes of a physiological age that make their first shoot in a cycle."""
    return AGES * (cycle - 1) + age - 1


compiled_axis_row = inlined(axis_row)


@kernel
def sum_leaves(metamers: Records, axes: Records, cycle: int) -> None:
    """Find the leaf mass above each metamer, its own included, and on each axis."""
    for row in range(len(axes)):
        axes[row]["leaf_g"] = 0.0
    for row in range(len(metamers) - 1, -1, -1):
        metamer = metamers[row]
        above_g = axes[metamer["axis"]]["leaf_g"]
        if metamer["cycle"] == cycle:
            above_g += metamer["leaf_g"]
        if metamer["lateral"] != NO_AXIS:
            above_g += axes[metamer["lateral"]]["leaf_g"]
        metamer["leaf_above_g"] = axes[metamer["axis"]]["leaf_g"] = above_g


@kernel
def sum_wood(metamers: Records, axes: Records) -> None:
    """Find each axis's wood, and how far it reaches above its base."""
    for row in range(len(axes)):
        axes[row]["wood_g"] = axes[row]["height_cm"] = 0.0
    for row in range(len(metamers) - 1, -1, -1):
        metamer = metamers[row]
        axis = axes[metamer["axis"]]
        if metamer["lateral"] != NO_AXIS:
            lateral = axes[metamer["lateral"]]
            axis["wood_g"] += lateral["wood_g"]
            axis["height_cm"] = max(axis["height_cm"], lateral["height_cm"])
        axis["wood_g"] += metamer["wood_g"]
        axis["height_cm"] += metamer["length_cm"] * metamer["slope"]

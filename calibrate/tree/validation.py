"""The conditions that make columns a tree."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from calibrate.arrays import Flags, Integers
from calibrate.errors import InputError

EXTENT_LIMIT_M = 250.0


def parents_first(parent: Integers, source: str) -> Integers:
    """Check for one root and no cycle; return the rows in an order with parents first."""
    count = len(parent)
    if count == 0:
        raise InputError(f"{source}: has no segments")
    rows = np.arange(count)
    missing = np.flatnonzero((parent < -1) | (parent >= count))
    if len(missing):
        raise InputError(
            f"{source}: segment {missing[0]} has parent {parent[missing[0]]}, "
            f"but there are only {count} segments"
        )
    roots = np.flatnonzero(parent == -1)
    if len(roots) > 1:
        raise InputError(
            f"{source}: segments {roots[0]} and {roots[1]} both lack a parent; a tree has one root"
        )
    if (parent < rows).all():
        return rows
    # Pointer doubling: after k rounds each row has moved 2**k steps towards the root.
    ancestor, depth = np.append(parent, -1), np.append(np.ones(count, np.int64), 0)
    for _ in range(count.bit_length()):
        ancestor, depth = ancestor[ancestor], depth + depth[ancestor]
    if (ancestor >= 0).any():
        raise InputError(
            f"{source}: segment {ancestor[ancestor >= 0].min()} is its own ancestor; "
            "mend the cycle in the parents"
        )
    return np.argsort(depth[:-1], kind="stable")


def check_geometry(
    given: Mapping[str, ArrayLike], count: int, source: str
) -> dict[str, NDArray[Any]]:
    """Check every column but the parents; return them as arrays, with unit axes."""

    def refuse(bad: Flags, name: str, cause: str) -> None:
        if bad.any():
            row = int(np.argwhere(bad)[0, 0])
            raise InputError(f"{source}: segment {row} has {name} {columns[name][row]}, {cause}")

    columns = {}
    for name, values in given.items():
        shape = (count, 3) if name in ("start", "axis") else (count,)
        try:
            columns[name] = np.broadcast_to(np.asarray(values, dtype=np.float64), shape)
        except ValueError:
            raise InputError(f"{source}: {name} must be numbers of shape {shape}") from None
    for name in ("order", "start", "axis", "length_m", "radius_m"):
        refuse(~np.isfinite(columns[name]), name, "but it must be a finite number")
    for name in ("length_m", "radius_m", "needle_area_m2", "needle_mass_kg", "age"):
        refuse(columns[name] < 0, name, "but it cannot be negative")
        refuse(np.isinf(columns[name]), name, "but it must be a finite number")
    order = columns["order"]
    refuse(
        (order < 1) | (order > count + 10) | (order % 1 != 0), "order", "but orders are 1, 2, ..."
    )
    too_large = f"which makes the tree over {EXTENT_LIMIT_M:.0f} m across; is it in metres?"
    for name in ("length_m", "radius_m"):
        refuse(columns[name] > EXTENT_LIMIT_M, name, too_large)
    with np.errstate(over="ignore"):
        refuse(abs(columns["start"] - columns["start"][0]) > EXTENT_LIMIT_M, "start", too_large)
        norm = np.linalg.norm(columns["axis"], axis=1)
    refuse(
        np.isinf(norm) | ((norm == 0) & (columns["length_m"] > 0)), "axis", "which is no direction"
    )
    # An axis that is already a unit vector keeps its last digits, so files round-trip exactly.
    divisor = np.where((norm == 0) | (abs(norm - 1) < 1e-9), 1.0, norm)
    columns["axis"] = np.where(norm[:, None] == 0, (0, 0, 1), columns["axis"] / divisor[:, None])
    return columns

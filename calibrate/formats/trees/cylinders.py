"""Cylinders as a file gives them, and making a Tree of them."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from calibrate.arrays import Flags, Floats, Integers
from calibrate.errors import InputError, warn
from calibrate.formats.trees.topology import derive_orders, join_pieces, roots_of
from calibrate.tree.table import Tree
from calibrate.tree.validation import EXTENT_LIMIT_M

SEGMENT_LIMIT = 1_000_000
OPTIONAL_COLUMNS = ("needle_area_m2", "needle_mass_kg", "age")
_TALLEST_TREE_M = 130.0


class OnlyOneModel(InputError):
    """A later model was asked of a file that holds one."""


@dataclass(kw_only=True)
class Cylinders:
    """Columns in the file's row order and unit of length, not yet checked.

    Attributes
    ----------
    place : names a row in a message
    parent : the parent's row, or -1 where there is none in the file
    order : counted from any origin; None if the file has none
    optional : any of `OPTIONAL_COLUMNS`
    in_metres : the file states its unit, and the columns have been converted
    """

    source: str
    place: Callable[[int], str]
    parent: Integers
    start: Floats
    axis: Floats
    length: Floats
    radius: Floats
    order: Floats | None = None
    optional: dict[str, Floats] = field(default_factory=dict)
    in_metres: bool = False

    def refuse(self, bad: Flags, values: Floats, cause: str) -> None:
        """Raise for the first bad row. `cause` may show that row's value as {}."""
        if bad.any():
            row = int(np.argwhere(bad)[0, 0])
            shown = ", ".join(f"{value:g}" for value in np.atleast_1d(values[row]))
            raise InputError(f"{self.place(row)}: {cause.format(shown)}")

    def to_tree(self, per_metre: float | None) -> Tree:
        """Check the rows, join any pieces, and count orders from 1."""
        if not 0 < len(self.parent) <= SEGMENT_LIMIT:
            raise InputError(
                f"{self.source}: has {len(self.parent):,} cylinders, but a tree has 1 to "
                f"{SEGMENT_LIMIT:,}; check that it is the right file"
            )
        self._check_values()
        start, length, radius = (
            x / (per_metre or 1) for x in (self.start, self.length, self.radius)
        )
        self._check_size(start, length, radius)
        parent, order = self.parent, self.order
        if order is not None:
            order = None if np.isnan(order).any() else order - order.min() + 1
        root = roots_of(parent)
        if (root < 0).any():
            raise InputError(
                f"{self.place(-1 - int(root[root < 0].max()))}: this cylinder is its own "
                "ancestor; mend the cycle in the parents"
            )
        if (pieces := int((parent < 0).sum())) > 1:
            norm = np.linalg.norm(self.axis, axis=1, keepdims=True)
            end = start + self.axis / np.where(norm > 0, norm, 1) * length[:, None]
            parent, order = join_pieces(parent, root, order, start, end, radius)
            warn(
                f"{self.source}: the model is in {pieces} pieces; joined the {pieces - 1} loose "
                "to the nearest cylinders, without moving any"
            )
        if order is not None and order[parent < 0].item() > 1:
            warn(
                f"{self.source}: the base is not of the lowest branch order, so the orders are "
                "of another kind; counted them again from the wood"
            )
            order = None
        if order is None:
            order = derive_orders(parent, length * (radius**2 if radius.any() else 1))
        return Tree.from_columns(
            parent=parent,
            order=order,
            start=start,
            axis=self.axis,
            length_m=length,
            radius_m=radius,
            source=self.source,
            **self.optional,
        )

    def _check_values(self) -> None:
        sizes = {"radius": self.radius, "length": self.length}
        for name, values in ({"start": self.start} | sizes | {"direction": self.axis}).items():
            self.refuse(
                ~(abs(values) < 1e100),
                values,
                f"the {name} is missing or not a number; fill it in, or copy the file again "
                "if it was cut off",
            )
        for name, values in (sizes | self.optional).items():
            self.refuse(values < 0, values, f"the {name} is {{}}, but cannot be negative; mend it")
        aimless = ~self.axis.any(axis=1) & (self.length > 0)
        self.refuse(aimless, self.axis, "the axis is ({}), which is no direction; mend it")
        if self.order is not None:
            with np.errstate(invalid="ignore"):
                bad = (self.order % 1 > 0) | (self.order < 0) | (self.order > len(self.order) + 9)
            self.refuse(bad, self.order, "the branch order is {}, but orders count 0, 1, 2, ...")

    def _check_size(self, start: Floats, length: Floats, radius: Floats) -> None:
        mend = "; if the file is not in metres, give its units (mm or cm)"
        for name, values in (("radius", radius), ("length", length)):
            self.refuse(values > _TALLEST_TREE_M, values, f"the {name} is {{}} m{mend}")
        offset = abs(start - np.median(start, axis=0))
        far = offset.max(axis=1) > EXTENT_LIMIT_M / 2
        if not self.in_metres:
            far |= start[:, 2] - start[:, 2].min() > _TALLEST_TREE_M
        self.refuse(far, start, f"the start ({{}}) is too far from the rest for one tree{mend}")


def choose_model(
    source: str, count: int, model: int | None, optimal: int | None = None, kind: str = "models"
) -> int:
    """Which of a file's models to read, from 0. Says so when the user has not chosen."""
    if model is not None:
        if not 1 <= model <= count:
            raise (InputError if count > 1 else OnlyOneModel)(
                f"{source}: has no model {model}; "
                + (f"choose from 1 to {count}" if count > 1 else "it holds only one")
            )
        return model - 1
    if count > 1:
        taken = "the first" if optimal is None else f"the optimal one, number {optimal + 1}"
        warn(f"{source}: holds {count} {kind}; took {taken}. Choose another by its model number")
    return optimal or 0

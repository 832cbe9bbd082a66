"""The columns of a tree, which are all that it takes to measure one."""

from dataclasses import dataclass, fields

import numpy as np

from calibrate.arrays import Floats, Integers
from calibrate.errors import InputError


@dataclass(frozen=True, eq=False, repr=False)
class Segments:
    """One row per segment, parents before children. `Tree` explains the columns."""

    parent: Integers
    order: Integers
    start: Floats
    axis: Floats
    length_m: Floats
    radius_m: Floats
    needle_area_m2: Floats
    needle_mass_kg: Floats
    age: Floats

    def __post_init__(self) -> None:
        # Kernels do not check bounds, so this much must hold for every Tree.
        count = len(self.parent)
        for field in fields(self):
            dtype = np.int64 if field.name in ("parent", "order") else np.float64
            column = np.require(getattr(self, field.name), dtype, ["C", "W", "A"])
            if column.shape != ((count, 3) if field.name in ("start", "axis") else (count,)):
                raise InputError(f"tree: {field.name} has shape {column.shape} for {count} rows")
            object.__setattr__(self, field.name, column)
        borne = self.parent[1:]
        if (
            not count
            or self.parent[0] != -1
            or ((borne < 0) | (borne > np.arange(count - 1))).any()
        ):
            raise InputError("tree: parents must come before children; use Tree.from_columns")

    def __len__(self) -> int:
        return len(self.parent)

    @property
    def end(self) -> Floats:
        """The (n, 3) tips of the cylinders."""
        return self.start + self.axis * self.length_m[:, None]

"""What an emulator must give, the trees that it learns from, and the loss of what it gives."""

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from calibrate.arrays import Flags, Floats, Integers


@dataclass(frozen=True, eq=False, kw_only=True)
class Aims:
    """The values on which a loss depends. A *unit* is a tree or a stand, and is grown by itself.

    Attributes
    ----------
    unit, visit : for each value, the numbers of its unit and of the visit on which it is measured
    kind : values of one kind, such as the DBH of all stands, share what is learnt of them
    below : for a crown base, the number of the height above it; otherwise -1
    measured, factor, widest_ratio, scatter : its part of the loss, as in `loss.comparison.Aim`
    residuals, term : how many residuals that part stands for, and the number of their term
    conditions : for each visit, the logarithms of its age, density and height, as far as known
    axes : for each unit, the axes of the unit cube that act on it
    has_sites : whether each unit's site is solved from its height, which is the last condition
    is_fold : whether the fit only serves to predict targets that are held out
    loss_of_no_tree : for each unit
    exact_loss : the loss below which differences mean nothing
    least_loss : the data are taken to be as noisy as this, however well they are fitted
    trees_averaged : a value that is scored is the mean of so many trees like those of the waves
    poor_error : an emulator that errs by more than this share of the data's error is not trusted
    """

    unit: Integers
    visit: Integers
    kind: Integers
    below: Integers
    measured: Floats
    factor: Floats
    widest_ratio: Floats
    scatter: Floats
    residuals: Floats
    term: Integers
    conditions: Floats
    axes: Integers
    has_sites: bool
    is_fold: bool
    loss_of_no_tree: Floats
    exact_loss: float
    least_loss: float
    trees_averaged: float = 1.0
    poor_error: float = np.inf

    @property
    def units(self) -> int:
        return len(self.axes)

    @property
    def dimensions(self) -> int:
        return int(self.axes.max()) + 1

    @property
    def measurements(self) -> float:
        """Solving a site uses one up."""
        return max(float(self.residuals[self.factor > 0].sum()) - self.has_sites * self.units, 1)

    @cached_property
    def of_unit(self) -> Integers:
        """A row for each unit with the numbers of its values, filled up with -1."""
        own = [np.flatnonzero(self.unit == unit) for unit in range(self.units)]
        widest = max(map(len, own))
        return np.array([np.pad(o, (0, widest - len(o)), constant_values=-1) for o in own])

    def misses(self, values: Floats, numbers: Integers | slice = slice(None)) -> Floats:
        """The weighted misses of the values of those `numbers`, which lie along the last axis."""
        measured, widest = self.measured[numbers], self.widest_ratio[numbers]
        ratio = np.clip(values / np.where(widest > 1, measured, 1.0), 1 / widest, widest)
        return self.factor[numbers] * (values - measured) / np.sqrt(ratio)


@dataclass(frozen=True, eq=False, kw_only=True)
class Trees:
    """Trees that were really grown, each for one unit and from its own point in the unit cube.

    Attributes
    ----------
    values : in the order of its unit's row of `Aims.of_unit`
    height_miss, site : the logarithm of its height over its stand's, and its site on a smooth scale
    is_sound : whether it lived, reached its stand's height and gave every value
    loss : its unit's part of the loss; infinite if the model failed
    """

    points: Floats
    unit: Integers
    values: Floats
    height_miss: Floats
    site: Floats
    is_sound: Flags
    loss: Floats

    def __len__(self) -> int:
        return len(self.points)

    def __add__(self, other: "Trees") -> "Trees":
        pairs = {f.name: (getattr(self, f.name), getattr(other, f.name)) for f in fields(self)}
        return Trees(**{name: np.concatenate(pair) for name, pair in pairs.items()})

    def __getitem__(self, rows: Integers | Flags | slice) -> "Trees":
        return Trees(**{each.name: getattr(self, each.name)[rows] for each in fields(self)})

"""What a rule is, and what it sees of the year's new shoots."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from calibrate.arrays import Flags, Floats, Integers
from calibrate.kernels.compiling import kernel
from calibrate.models.lignum.curves import interpolate_all
from calibrate.models.lignum.obstacles import Obstacles
from calibrate.models.lignum.pine import Pine
from calibrate.models.lignum.segments import Segments
from calibrate.models.protocol import Parameter

BASKETS = ("elongation", "density", "boost")


class NewShoots:
    """The shoots about to grow. Each property has one entry per shoot."""

    def __init__(self, pine: Pine) -> None:
        self._pine = pine
        self._rows = pine.segments[pine.first_new :]

    def __len__(self) -> int:
        return len(self._rows)

    @property
    def light(self) -> Floats:
        """Radiation on the mother, relative to that in the open."""
        return self._rows["light"].copy()

    @property
    def order(self) -> Integers:
        """Gravelius order of the new shoot; the leader has 1."""
        return self._rows["order"].copy()

    @property
    def is_lateral(self) -> Flags:
        """Whether the shoot starts a new axis."""
        return self._rows["is_lateral"].copy()

    @property
    def vigor(self) -> Floats:
        """The mother's vigor index, from 0 to 1 (Nikinmaa et al. 2003)."""
        return vigor_index(self._pine.segments[: self._pine.first_new])[self._rows["parent"]]

    @property
    def height_m(self) -> Floats:
        """Height of the shoot's base."""
        return self._rows["start_m"][:, 2].copy()

    @property
    def crown_position(self) -> Floats:
        """Height of the shoot's base, from 0 at the crown base to 1 at the top of the stem."""
        base_m, top_m = self._pine.crown_base_m, self._pine.size.height_m
        position = (self.height_m - base_m) / max(top_m - base_m, 1e-9)
        return np.minimum(np.maximum(position, 0.0), 1.0)


@kernel
def vigor_index(segments: Segments) -> Floats:
    """At each fork, a daughter keeps its cross-section's share of the thickest one's."""
    thickest_m2 = np.zeros(len(segments))
    for i in range(1, len(segments)):
        area_m2 = segments[i].sapwood_m2 + segments[i].heartwood_m2
        thickest_m2[segments[i].parent] = max(thickest_m2[segments[i].parent], area_m2)
    vigor = np.ones(len(segments))
    for i in range(1, len(segments)):
        mother = segments[i].parent
        vigor[i] = vigor[mother]
        if thickest_m2[mother] > 0:
            vigor[i] *= (segments[i].sapwood_m2 + segments[i].heartwood_m2) / thickest_m2[mother]
    return vigor


def response(shoots: NewShoots, curve: str, of: Floats) -> Floats:
    return interpolate_all(shoots._pine.curve(curve), of)


@dataclass(frozen=True, kw_only=True)
class Rule:
    """A rule acts on the lengths of new shoots, on where they may go, or on their buds.

    `bud_factor` gets the tree and which new shoots have buds to lose. `needs_geometry` asks for
    the tree to be placed as it stands while the shoots form. `weakest` holds the values, within
    the bounds, at which a rule that may be left out does least.
    """

    name: str
    basket: str
    parameters: Sequence[Parameter] = ()
    length_factor: Callable[[NewShoots, Mapping[str, float]], Floats] | None = None
    obstacles: Callable[[Pine], Obstacles] | None = None
    bud_factor: Callable[[Pine, Flags], Floats] | None = None
    needs_geometry: bool = False
    weakest: Mapping[str, float] = field(default_factory=dict)

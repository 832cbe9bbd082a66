"""The state of a growing pine."""

from collections import Counter
from collections.abc import Mapping
from functools import cached_property, lru_cache

import numpy as np

from calibrate.arrays import Floats
from calibrate.formats.parameter_sets import Knots, ParameterSet
from calibrate.models.lignum.allocation import Allometry
from calibrate.models.lignum.curves import interpolate_all, knots_of
from calibrate.models.lignum.geometry import table_of_turns
from calibrate.models.lignum.metabolism import BRANCH_WOOD_YEARS
from calibrate.models.lignum.parameters import SKY_MASK
from calibrate.models.lignum.segments import COLUMNS, DRY_MASS_PER_CARBON, TOP_ORDER, Segments
from calibrate.models.lignum.shedding import Size, size_of
from calibrate.models.lignum.shoots import EXTINCTION_STEPS
from calibrate.models.lignum.sky import overcast_sky
from calibrate.models.lignum.voxel_shading import STAR_ANGLES
from calibrate.models.protocol import YEAR_LIMIT
from calibrate.tree.table import Tree

_FIRST_ROWS = 4096
_SEEDLING_LATERALS = 4


@lru_cache(maxsize=64)
def _by_whole_number(knots: Knots, count: int) -> Floats:
    return np.maximum(interpolate_all(np.array(knots), np.arange(float(count))), 0)


@lru_cache(maxsize=8)
def _extinction_tables(knots: Knots) -> tuple[Floats, Floats]:
    """A shoot's extinction by steps of the sine of its angle, and at the angles of mean STAR."""
    sines = np.minimum((np.arange(EXTINCTION_STEPS + 1) + 0.5) / EXTINCTION_STEPS, 1)
    by_sine, by_angle = (
        np.maximum(interpolate_all(np.array(knots), angles), 0)
        for angles in (np.arcsin(sines), STAR_ANGLES)
    )
    return by_sine.astype(np.float32), by_angle


class Pine:
    """The table of segments, the tree's own state, and its parameters as kernels take them.

    `age`, `size` and `crown_base_m` are those at the start of the year until that year ends.
    """

    def __init__(self, parameters: ParameterSet) -> None:
        self.parameters = parameters
        self.values: Mapping[str, float] = parameters.values
        self.options = parameters.options
        self._curves: dict[str, Floats] = {}
        self._by_order: dict[str, Floats] = {}
        self.sky = overcast_sky(
            self.options["sky_layout"],
            int(self.values["sky_bands"]),
            int(self.values["sky_sectors"]),
            self.values["sky_radiation"],
            tuple(self.options.get(SKY_MASK, ())),
        )
        self.extinction_by_sine, self.star_extinction = _extinction_tables(
            knots_of("shoot_extinction", parameters)
        )
        # Held level beyond its ends: a falling line would soon leave no forest.
        self.trees_per_ha = np.interp(np.arange(YEAR_LIMIT), *self.curve("stand_density").T)
        self.allometry, self.turns = self._allometry(), table_of_turns(self.values)

        self.table: Segments = np.empty(_FIRST_ROWS, COLUMNS)
        self.segments = self.table[:1]
        self._plant()
        self.first_new = 0
        self.buds = 1 + _SEEDLING_LATERALS
        self.age = 0
        self.crown_base_m = 0.0
        self.size = Size(*size_of(self.segments))
        self.roots_kgC = self.values["roots_per_needles"] * self.size.needles_kgC
        self.whorl_sizes: list[int] = []  # year by year, with the branches since shed
        self.acted: Counter[str] = Counter()

    def curve(self, name: str) -> Floats:
        """A curve's knots, as rows of x and y."""
        if name not in self._curves:
            self._curves[name] = np.array(knots_of(name, self.parameters), dtype=float)
        return self._curves[name]

    def by_order(self, name: str) -> Floats:
        if name not in self._by_order:
            self._by_order[name] = _by_whole_number(knots_of(name, self.parameters), TOP_ORDER + 1)
        return self._by_order[name]

    @cached_property
    def random(self) -> np.random.Generator:
        return np.random.default_rng(self.parameters.seed)

    def resize(self, rows: int) -> None:
        if rows > len(self.table):
            self.table = np.empty(2 * rows, COLUMNS)
            self.table[: len(self.segments)] = self.segments
        self.segments = self.table[:rows]

    def to_tree(self) -> Tree:
        """The tree as it stands, without the shoots that failed to grow."""
        rows = self.segments
        kept = np.flatnonzero(rows["length_m"] > 0)
        new_row = np.full(len(rows) + 1, -1)
        new_row[kept] = np.arange(len(kept))
        needles_kgC = rows["needles_kgC"][kept]
        return Tree(
            parent=new_row[rows["parent"][kept]],
            order=rows["order"][kept],
            start=rows["start_m"].take(kept, axis=0),
            axis=rows["heading"].take(kept, axis=0),
            length_m=rows["length_m"][kept],
            radius_m=np.sqrt((rows["sapwood_m2"] + rows["heartwood_m2"])[kept] / np.pi),
            needle_area_m2=needles_kgC * rows["specific_area_m2_per_kgC"][kept],
            needle_mass_kg=needles_kgC * DRY_MASS_PER_CARBON,
            age=rows["age"][kept],
        )

    def _allometry(self) -> Allometry:
        ages = YEAR_LIMIT + BRANCH_WOOD_YEARS + 1
        return Allometry(
            slenderness=self.curve("slenderness"),
            needles_per_length=self.curve("needles_per_length"),
            specific_needle_area=self.curve("specific_needle_area"),
            needle_angle=self.curve("needle_angle"),
            density_by_age=_by_whole_number(knots_of("wood_density", self.parameters), ages),
            needles_left_by_age=_by_whole_number(knots_of("needles_left", self.parameters), ages),
            passed_down_by_order=self.by_order("sapwood_passed_down"),
            needles_per_surface=self.values["needles_per_surface"],
            primary_wood_share=self.values["primary_wood_share"],
            roots_per_needles=self.values["roots_per_needles"],
            needle_length_m=self.values["needle_length"],
            shortest_shoot_m=self.values["shortest_shoot"],
            shortest_leader_m=self.values["shortest_leader"],
        )

    def _plant(self) -> None:
        values = self.values
        length_m = values["seedling_length"]
        radius_m = values["seedling_slenderness"] * length_m
        # The program's seedling has less heartwood than later shoots do.
        sapwood_m2 = np.pi * radius_m**2 / (1 + values["primary_wood_share"])
        needles_kgC = values["seedling_needles"] * 2 * np.pi * radius_m * length_m
        self.segments[:] = 0
        for column, value in {
            "parent": -1,
            "order": 1,
            "has_terminal_bud": True,
            "lateral_buds": _SEEDLING_LATERALS,
            "length_m": length_m,
            "heading": (0, 0, 1),
            "left": (1, 0, 0),
            "sapwood_m2": sapwood_m2,
            "first_sapwood_m2": sapwood_m2,
            "heartwood_m2": np.pi * radius_m**2 - sapwood_m2,
            "needles_kgC": needles_kgC,
            "first_needles_kgC": needles_kgC,
            "specific_area_m2_per_kgC": interpolate_all(
                self.curve("specific_needle_area"), np.zeros(1)
            ),
            "sleeve_m": values["needle_length"] * np.sin(values["seedling_needle_angle"]),
        }.items():
            self.segments[column] = value

"""A day in the life of the tree (Allen et al. 2005). The order within the day is assumed."""

from dataclasses import dataclass

import numpy as np

from calibrate.formats.parameter_sets import ParameterSet
from calibrate.models.peach import carbon, development, light, removal
from calibrate.models.peach.network import Network, solve
from calibrate.models.peach.organs import (
    ACTIVE,
    CARBON_PER_DRY_MASS,
    COLLAR,
    FLOWER_G,
    FRUIT,
    MATURE,
    METAMER_G,
    NO_LEAF,
    NODE,
    RESTING,
    ROOT,
    SINK_NAMES,
    STORE,
    TRAITS,
    potential_fruit_g,
)
from calibrate.models.peach.parameters import WATER_RESPONSES
from calibrate.models.peach.schedule import Event, read_events
from calibrate.models.protocol import GrowthEnded

SEGMENT_LIMIT = 100_000
REACH_LIMIT_M = 100.0
_SOIL_WATER_L_M3 = 150.0
_MOIST_SHARE = 0.5  # of the soil's water, above which the root draws freely
_STARVED_FRUIT = 0.1
_DIM_LIGHT, _DIM_DAYS = 0.02, 15


@dataclass
class Ledger:
    """Carbohydrate since planting, in grams: the first two equal the rest plus the tree's own."""

    planted: float
    assimilated: float = 0.0
    spent_on_buds: float = 0.0
    harvested: float = 0.0
    pruned: float = 0.0
    shed: float = 0.0


class PeachTree:
    """A growing tree with its soil."""

    def __init__(self, parameters: ParameterSet) -> None:
        self.values = values = parameters.values
        self._traits = np.array([tuple(values[name] for name in TRAITS.names or ())], TRAITS)[0]
        self._half_saturation = np.array([values[f"{s}_half_saturation"] for s in SINK_NAMES])
        self._curves = {name: np.array(knots).T for name, knots in parameters.curves.items()}
        self._events = read_events(parameters.options)
        self._sheds = parameters.options.get("shedding", False)
        self._by_increment = parameters.options.get("storage_by_increment", False)
        self._random = np.random.default_rng(parameters.seed % 2**64)
        self.nodes = self._rows = development.planted_tree(
            parameters.seed, values["internode_length"]
        )
        self._resize()
        self.nodes["carbon_g"][:, STORE] = self.nodes["capacity_g"]
        self.ledger = Ledger(planted=float(self.nodes["carbon_g"].sum()))
        self.year, self.day = 0, 365
        self.soil_water_l = self._soil_capacity_l = _SOIL_WATER_L_M3 * values["soil_volume"]
        self.water_index = 1.0
        self.harvest_g = np.empty(0)  # dry mass of each of this year's ripe fruits

    @property
    def in_season(self) -> bool:
        return self.values["bud_break_day"] <= self.day < self.values["leaf_fall_day"]

    @property
    def fruit_g(self) -> np.ndarray:
        """Dry mass of each fruit on the tree."""
        return FLOWER_G + self.nodes["carbon_g"][self.nodes["fruit"], FRUIT] / CARBON_PER_DRY_MASS

    def live_day(self) -> None:
        self._follow_calendar()
        for event in self._events:
            if event.day == self.day and event.year in (None, self.year):
                self._manage(event)
        if self.in_season:
            photons_mol = self._intercept_light()
            self._draw_water(photons_mol)
            self._photosynthesise()
            self._transport()
            self._shed_and_harvest()
            self._develop()
            self._resize()

    @property
    def _days_from_bloom(self) -> int:
        return self.day - int(self.values["bud_break_day"])

    @property
    def _daylight(self) -> float:
        return self.values["daylight"] * float(np.interp(self.day, *self._curves["daylight"]))

    def _water_factor(self, process: str) -> float:
        if process not in WATER_RESPONSES:
            return 1.0
        return float(np.interp(self.water_index, *self._curves[f"{process}_by_water"]))

    def _follow_calendar(self) -> None:
        self.year, self.day = self.year + self.day // 365, self.day % 365 + 1
        if self.day == self.values["bud_break_day"]:
            development.break_buds(self.nodes, self._traits, self.year)
            self.harvest_g = np.empty(0)
        elif self.day == self.values["leaf_fall_day"]:
            if self._sheds:
                leafy = (self.nodes["year"] == self.year) & (self.nodes["piped_m2"] > 0)
                self._remove(removal.barren_branches(self.nodes, leafy))
            self.ledger.shed += removal.drop_leaves(self.nodes, np.arange(len(self.nodes)))

    def _manage(self, event: Event) -> None:
        nodes = self.nodes
        if event.kind == "irrigation":
            self.soil_water_l = min(self.soil_water_l + event.amount, self._soil_capacity_l)
        elif event.kind == "pruning":
            cuts = removal.pruning_cuts(nodes, event, self._random)
            growing = self.in_season and self.day < self.values["bud_set_day"]
            removal.release_buds(nodes, cuts, ACTIVE if growing else RESTING)
            self._remove(cuts, pruned=True)
        elif event.kind == "defoliation":
            rows = self._random.permutation(np.flatnonzero(nodes["leaf"] != NO_LEAF))
            self.ledger.pruned += removal.drop_leaves(nodes, removal.pick(rows, event))
        else:
            rows = np.flatnonzero(nodes["fruit"])
            if event.smallest_first:
                rows = rows[np.argsort(self.fruit_g, kind="stable")]
            else:
                rows = self._random.permutation(rows)
            self.ledger.pruned += removal.drop_fruit(nodes, removal.pick(rows, event))

    def _remove(self, cuts: np.ndarray, *, pruned: bool = False) -> None:
        self.nodes, carbon_g = removal.remove_branches(self.nodes, cuts)
        self._rows = self.nodes
        if pruned:
            self.ledger.pruned += carbon_g
        else:
            self.ledger.shed += carbon_g

    def _intercept_light(self) -> float:
        rows = np.flatnonzero(self.nodes["leaf_m2"])
        area_m2, centre_m = self.nodes["leaf_m2"][rows], self.nodes["tip_m"][rows]
        if abs(centre_m).max(initial=0) > REACH_LIMIT_M:
            raise GrowthEnded("oversize", f"over {REACH_LIMIT_M:g} m across in year {self.year}")
        self.nodes["light"][rows] = share = light.transmission(centre_m, area_m2)
        return self._daylight * float((area_m2 * share).sum())

    def _draw_water(self, photons_mol: float) -> None:
        """The water index is supply over demand, for the tree as a whole."""
        values, interval = self.values, self.values["irrigation_interval"]
        if self._days_from_bloom == 0 or (interval and self._days_from_bloom % interval == 0):
            self.soil_water_l = self._soil_capacity_l
        root_g = float(self.nodes["carbon_g"][COLLAR, ROOT]) / CARBON_PER_DRY_MASS
        release = min(1.0, self.soil_water_l / (_MOIST_SHARE * self._soil_capacity_l))
        supply_l = min(values["root_uptake"] * root_g * release, self.soil_water_l)
        demand_l = values["transpiration"] * photons_mol
        self.water_index = supply_l / demand_l if supply_l < demand_l else 1.0
        self.soil_water_l -= min(supply_l, demand_l)

    def _photosynthesise(self) -> None:
        gain_g_m2 = self.values["light_use"] * self._daylight * self._water_factor("photosynthesis")
        self.ledger.assimilated += carbon.photosynthesise(self.nodes, self._traits, gain_g_m2)

    def _transport(self) -> None:
        nodes, traits, values, days = self.nodes, self._traits, self.values, self._days_from_bloom
        remobilising = days < values["remobilisation_days"]
        activity = np.array([self._water_factor(sink) for sink in SINK_NAMES])
        activity[STORE] = not remobilising
        today_g, tomorrow_g = (
            potential_fruit_g(day, values["ripening_days"], values["fruit_potential"])
            for day in np.minimum((days, days + 1), values["ripening_days"]).tolist()
        )
        network = Network(
            *carbon.conduits(nodes, traits),
            carbon.sink_demands(
                nodes, traits, self.year, self.day, (today_g, tomorrow_g), activity
            ),
            self._half_saturation,
            *carbon.source_strengths(nodes, traits, remobilising),
        )
        concentration = nodes["concentration"].copy()
        uptake, export = solve(network, concentration)
        carbon.book_fluxes(nodes, traits, uptake, export, concentration, self.day)

    def _shed_and_harvest(self) -> None:
        nodes = self.nodes
        fruits = np.flatnonzero(nodes["fruit"])
        if self._days_from_bloom + 1 == self.values["ripening_days"]:
            self.harvest_g = self.fruit_g
            self.ledger.harvested += removal.drop_fruit(nodes, fruits)
        elif len(fruits):
            starved = fruits[nodes["fruit_supply"][fruits] < _STARVED_FRUIT]
            self.ledger.shed += removal.drop_fruit(nodes, starved)
        if self._sheds:
            dim = (nodes["leaf"] == MATURE) & (nodes["light"] < _DIM_LIGHT)
            nodes["dim_days"] = (nodes["dim_days"] + 1) * dim
            rows = np.flatnonzero(nodes["dim_days"] >= _DIM_DAYS)
            self.ledger.shed += removal.drop_leaves(nodes, rows)

    def _develop(self) -> None:
        count = len(self.nodes)
        active = development.stop_buds(self.nodes, self._traits, self.year, self.day)
        if count + active > len(self._rows):
            self._rows = np.zeros(2 * (count + active), NODE)
            self._rows[:count] = self.nodes
        end = development.add_metamers(self._rows, count, self._traits, self.year, self.day)
        self.nodes = self._rows[:end]
        self.ledger.spent_on_buds += METAMER_G * (end - count)
        if end > SEGMENT_LIMIT:
            raise GrowthEnded("oversize", f"over {SEGMENT_LIMIT:,} segments in year {self.year}")

    def _resize(self) -> None:
        carbon.resize(self.nodes, self._traits, self._by_increment)

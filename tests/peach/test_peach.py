import math
from dataclasses import astuple, replace
from functools import cache

import numpy as np
import pytest

from calibrate.errors import InputError
from calibrate.models.peach import growth
from calibrate.models.peach.growth import PeachTree
from calibrate.models.peach.model import Peach
from calibrate.models.peach.organs import MATURE, STORE, SUGAR, potential_fruit_g
from calibrate.models.protocol import GrowthEnded
from calibrate.models.sets import complete_set, load_set, with_values
from calibrate.tree.quantities import measure
from calibrate.tree.table import Tree

MODEL = Peach()
SEEDS = range(4)
BUSY_ORCHARD = {
    "shedding": True,
    "pruning": [{"year": 2, "day": 150, "above_m": 1.2}, {"day": 330, "share": 0.3}],
    "defoliation": [{"day": 180, "share": 0.25}],
    "thinning": [{"day": 110, "keep": 5, "smallest_first": True}],
    "irrigation": [{"day": 190, "litres": 20}],
}


def peach_set(seed=0, options=None, curves=None, **values):
    parameters = with_values(load_set("peach"), values)
    return complete_set(replace(parameters, seed=seed, options=options or {}, curves=curves or {}))


def last_stage(years, **settings):
    return list(MODEL.grow(peach_set(**settings), years))[-1]


def live_until(peach, year, day):
    while (peach.year, peach.day) != (year, day):
        peach.live_day()
    return peach


@cache
def default_stage(seed, years):
    return last_stage(years, seed=seed)


def change(stages, years, name):
    """The mean of some trees over that of the default ones with the same seeds."""
    usual = sum(default_stage(seed, years).observe(name) for seed in SEEDS)
    return sum(stage.observe(name) for stage in stages) / usual


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"options": BUSY_ORCHARD, "first_fruiting_year": 2, "fruit_set": 0.2},
        {"options": {"storage_by_increment": True}, "soil_volume": 0.2, "irrigation_interval": 0},
    ],
)
def test_carbon_balances_every_day(settings):
    peach = PeachTree(peach_set(**settings))
    for _ in range(3 * 365):
        peach.live_day()
        planted, assimilated, *losses = astuple(peach.ledger)
        held_g = peach.nodes["carbon_g"]
        assert planted + assimilated == pytest.approx(held_g.sum() + sum(losses), rel=1e-9)
        assert held_g.min() > -1e-12
        assert (held_g[:, STORE] <= peach.nodes["capacity_g"] + 1e-12).all()
    assert assimilated > planted
    assert peach.nodes["length_cm"].max() <= 2.5 + 1e-12


def test_drought_shortens_shoots_and_thins_the_stem_as_in_figure_7():
    mild, severe = (
        [last_stage(2, seed=seed, soil_volume=volume, irrigation_interval=21) for seed in SEEDS]
        for volume in (0.5, 0.25)
    )
    assert all(stage.history["mean_water_index"] < 0.95 for stage in mild)
    for name in ("stem_length_m", "basal_diameter_cm"):
        assert change(mild, 2, name) < 1
        assert change(severe, 2, name) < 0.9 * change(mild, 2, name)


@pytest.mark.slow
def test_thinning_has_the_four_effects_of_figure_8():
    halved = {"thinning": [{"day": 75, "share": 0.5}]}
    thinned = [last_stage(3, seed=seed, options=halved) for seed in SEEDS]
    assert change(thinned, 3, "fruit_count") == pytest.approx(0.5, abs=0.02)
    assert change(thinned, 3, "fruit_mass_g") > 1.1
    assert change(thinned, 3, "yield_kg") < 0.75
    assert change(thinned, 3, "fruit_mass_sd_g") < 1
    assert change(thinned, 3, "stem_mass_kg") > 1.05


@pytest.mark.parametrize("seed", SEEDS)
def test_default_peach_is_a_sound_tree(seed):
    stage = default_stage(seed, 3)
    tree = stage.tree()
    measured = measure(Tree.from_columns(**vars(tree)))
    assert 2 < measured["height_m"] < 5
    assert stage.observe("height_m") == pytest.approx(measured["height_m"])
    assert 2 * stage.observe("leaf_area_m2") == pytest.approx(measured["needle_area_m2"])
    np.testing.assert_allclose(tree.start[1:], tree.end[tree.parent[1:]], atol=1e-12)


@pytest.mark.parametrize("seed", SEEDS)
def test_no_shoot_retraces_another(seed):
    tree = default_stage(seed, 3).tree()
    assert len(np.unique(np.column_stack([tree.start, tree.axis]), axis=0)) == len(tree)


def test_the_seed_alone_decides_the_tree():
    again = list(MODEL.grow(peach_set(seed=1), 2))[1]
    assert again.history == default_stage(1, 1).history != default_stage(2, 1).history


def test_stores_drain_in_spring_and_refill():
    stored = [default_stage(0, 3).observe(f"storage_kg[{day}]") for day in (75, 119, 304)]
    assert stored[1] < stored[0] / 2 and stored[0] < stored[2]


def test_leaves_without_sinks_fill_and_stop():
    idle = peach_set(root_rate=0, girth_rate=0, storage_rate=0, bud_set_day=130)
    peach = live_until(PeachTree(idle), 1, 303)
    before_g = peach.ledger.assimilated
    peach.live_day()
    leaves = peach.nodes[peach.nodes["leaf"] == MATURE]
    np.testing.assert_allclose(leaves["carbon_g"][:, SUGAR], 50 * leaves["leaf_m2"], rtol=1e-6)
    assert len(leaves) > 50 and peach.ledger.assimilated - before_g < 1e-6


def test_potential_fruit_follows_its_formula():
    final_g = 0.01 * math.exp(3.25 + 5.06 * (1 - math.exp(-130 / 22)))
    expected_g = 0.01 * math.exp(0.025 * 40 + 5.06 * (1 - math.exp(-40 / 22)))
    assert potential_fruit_g(40, 130, final_g) == pytest.approx(expected_g)
    assert potential_fruit_g(90, 90, 25) == pytest.approx(25)


def test_heading_back_lowers_the_tree_and_releases_buds():
    options = {"pruning": [{"year": 2, "day": 30, "above_m": 0.3}]}
    peach = live_until(PeachTree(peach_set(options=options)), 2, 30)
    assert 0.27 < peach.nodes["tip_m"][:, 2].max() <= 0.3
    stump = len(peach.nodes)
    nodes = live_until(peach, 2, 120).nodes
    bearers = nodes["parent"][stump:]
    assert sorted(bearers[bearers < stump]) == [stump - 3, stump - 2, stump - 1]


def test_thinning_the_smallest_keeps_the_largest():
    settings = {"first_fruiting_year": 2, "fruit_set": 0.1}
    options = {"thinning": [{"day": 150, "keep": 3, "smallest_first": True}]}
    peach = live_until(PeachTree(peach_set(options=options, **settings)), 2, 149)
    largest = np.flatnonzero(peach.nodes["fruit"])[np.argsort(peach.fruit_g)[-3:]]
    assert len(peach.fruit_g) > 3
    peach.live_day()
    assert np.flatnonzero(peach.nodes["fruit"]).tolist() == sorted(largest)


def test_scheduled_water_relieves_a_dry_tree():
    dry = {"soil_volume": 0.1, "irrigation_interval": 0}
    watered = last_stage(1, options={"irrigation": [{"day": 250, "litres": 15}]}, **dry)
    assert watered.observe("water_index[249]") < 0.1 < 0.5 < watered.observe("water_index[250]")


def test_darkness_kills_and_size_is_limited(monkeypatch):
    with pytest.raises(GrowthEnded, match="no photosynthesis"):
        last_stage(1, curves={"daylight": ((1, 0), (365, 0))})
    monkeypatch.setattr(growth, "SEGMENT_LIMIT", 100)
    with pytest.raises(GrowthEnded, match="over 100 segments"):
        last_stage(2)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"options": {"prunning": []}}, "did you mean 'pruning'"),
        ({"options": {"pruning": {"day": 3}}}, r"\[\[options.pruning\]\]"),
        ({"options": {"pruning": [{"day": 3}]}}, "exactly one of: above_m, share"),
        ({"options": {"thinning": [{"keep": 3}]}}, "event 1: has no day"),
        ({"options": {"thinning": [{"day": 90, "share": 50}]}}, "from 0 to 1"),
        ({"options": {"irrigation": [{"day": 9.5, "litres": 1}]}}, "whole number"),
        ({"options": {"shedding": "yes"}}, "true or false"),
        ({"curves": {"root_by_water": ((0, 0), (1, 2))}}, "from 0 to 1"),
        ({"bud_set_day": 60}, "must rise"),
        ({"ripening_days": 300}, "at most 230"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        peach_set(**settings)

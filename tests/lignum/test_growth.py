import numpy as np
import pandas as pd
import plain_lignum as plain
import pytest
from hypothesis import given
from hypothesis import strategies as st

import calibrate
from calibrate.models.lignum import year
from calibrate.models.lignum.rules.baskets import PAPER_COMBINATIONS, parse_rules
from calibrate.models.registry import find_model

MODEL = find_model("lignum")


@st.composite
def fits(draw):
    rules = draw(st.sampled_from(PAPER_COMBINATIONS))
    bounds = {each.name: each.bounds for each in MODEL.parameters}
    return rules, {name: draw(st.floats(*bounds[name])) for name in MODEL.fitted(rules)}


@given(fits())
def test_the_years_carbon_is_all_accounted_for_and_the_pipes_hold(fit):
    rules, values = parse_rules(fit[0]), fit[1]
    pine = plain.grown_pine(5, fit[0], shortest_leader=0, heartwood_age=2, **values)
    available = year.photosynthesise(pine) - year.respire(pine)
    year.age(pine)
    year.flush_buds(pine)
    year.bend(pine, half_years=1)
    before = pine.segments.copy()
    _, surplus = year.balance_carbon(pine, rules, year.potential_lengths(pine, rules), available)

    after, allometry = pine.segments, pine.allometry
    wood_age = np.where((after["order"] > 1) & (after["age"] > 0), 10, 0) + after["age"]
    wood = (
        allometry.density_by_age[wood_age]
        * after["length_m"]
        @ (after["sapwood_m2"] - before["sapwood_m2"])
    )
    needles = after["needles_kgC"][pine.first_new :].sum()
    assert wood + 1.5 * needles + surplus == pytest.approx(available, rel=1e-10)

    passed = np.where(after["is_lateral"], allometry.passed_down_by_order[after["order"]], 1)
    demand = np.bincount(after["parent"][1:], (passed * after["sapwood_m2"])[1:], len(after))
    demand += allometry.needles_left_by_age[after["age"]] * after["first_sapwood_m2"]
    np.testing.assert_allclose(
        after["sapwood_m2"], np.maximum(before["sapwood_m2"], demand), rtol=1e-12
    )


@given(fits())
@pytest.mark.filterwarnings("ignore::calibrate.InputWarning")
def test_any_fit_grows_a_valid_tree_without_dead_branches(fit):
    grown = calibrate.simulate(rules=fit[0], values=fit[1], years=12)
    tree = grown.tree
    np.testing.assert_allclose(tree.start[1:], tree.end[tree.parent[1:]], atol=1e-12)
    np.testing.assert_allclose(np.linalg.norm(tree.axis, axis=1), 1)
    step = tree.order[1:] - tree.order[tree.parent[1:]]
    assert set(step) <= {0, 1} and (tree.length_m > 0).all()
    assert np.bincount(tree.parent[1:][step == 0]).max() == 1
    needles = tree.needle_area_m2.copy()
    for number in range(len(tree) - 1, 0, -1):
        needles[tree.parent[number]] += needles[number]
    assert (needles[1:][step == 1] > 0).all()
    last, measured = grown.history.iloc[-1], calibrate.measure(tree)
    assert measured["needle_area_m2"] == pytest.approx(last["needle_area_m2"])
    assert measured["segments"] == last["segments"]
    if needles[1:][step == 1].any():
        assert measured["crown_base_m"] == pytest.approx(last["crown_base_m"])


@pytest.mark.slow
def test_a_tight_tolerance_closes_the_balance():
    history = calibrate.simulate("pine-1996", years=6, values={"shortest_shoot": 0}).history
    assert (history["surplus_kgC"].abs() < 0.002 * history["photosynthesis_kgC"]).all()


def test_the_first_years_have_the_values_of_the_specification():
    history = calibrate.simulate(years=3).history
    expected = {
        "photosynthesis_kgC": [0.015826, 0.034494, 0.075022],
        "respiration_kgC": [0.004092, 0.004880, 0.009967],
        "lambda": [0.322266, 0.458984, 0.556641],
        "height_m": [0.47246, 0.71365, 1.01243],
        "needle_area_m2": [0.51633, 0.84493, 1.37791],
        "segments": [6, 16, 37],
    }
    for column, values in expected.items():
        np.testing.assert_allclose(history[column], values, rtol=0.002)


REFERENCE_RUNS = [
    "lignum", "lignum+space", "lignum+budview", "lignum+budview+boost", "vigor", "vigor+space",
    "vigor+boost", "ebh", "ebh+space+boost", "ebh+budview+boost",
]  # fmt: skip


@pytest.mark.parametrize("rules", REFERENCE_RUNS)
@pytest.mark.filterwarnings("ignore::calibrate.InputWarning")
def test_the_authors_runs_are_matched(shared_data, rules):
    folder = {"lignum": "set_b", "vigor": "set_b_vigor", "ebh": "set_b_paper_mu"}[
        rules.split("+")[0]
    ]
    settings = {"forest_extinction": 0.184, "space_radius": 0.15, "cone_angle": 1.4}
    grown = calibrate.simulate(
        shared_data / "lignum/parameters" / folder, rules=rules, years=33, values=settings
    )
    ours = grown.history.set_index("year")
    theirs = pd.read_csv(shared_data / "lignum/runs" / f"{rules}.csv", index_col="year")

    def check(years, columns, tolerance):
        np.testing.assert_allclose(
            ours.loc[years, columns], theirs.loc[years, columns], rtol=tolerance
        )

    if "space" in rules:
        check([1], ["photosynthesis_kgC"], 0.01)
    else:
        check([1, 2, 3], ["height_m", "needle_area_m2", "photosynthesis_kgC"], 0.01)
    check([8, 16, 25, 33], ["height_m"], 0.08 if "space" in rules else 0.05)
    if rules != "vigor+boost":
        late = [history.loc[24:33, "needle_area_m2"].mean() for history in (ours, theirs)]
        assert late[0] == pytest.approx(late[1], rel=0.12)


def test_a_tree_lives_on_without_its_leader():
    grown = calibrate.simulate(rules="vigor+boost", years=15, values={"forest_extinction": 0.184})
    assert grown.status == "ok" and grown.history["height_m"].iloc[6:].nunique() == 1
    assert calibrate.measure(grown.tree)["height_m"] > grown.history["height_m"].iloc[-1]


@pytest.mark.parametrize(
    ("values", "status"),
    [({"sapwood_respiration": 3}, "dead"), ({"segment_limit": 300}, "oversize")],
)
def test_a_tree_that_ends_early_is_kept_as_it_last_stood(values, status):
    with pytest.warns(calibrate.InputWarning, match=status):
        ended = calibrate.simulate(years=33, values=values)
    assert ended.status == status and len(ended.history) == ended.age < 33
    assert ended.tree.to_frame().equals(
        calibrate.simulate(years=ended.age, values=values).tree.to_frame()
    )


def test_random_lengths_follow_the_seed():
    first, again, other = (
        calibrate.simulate(years=6, seed=seed, values={"length_randomness": 0.2}).history
        for seed in (1, 1, 2)
    )
    assert first.equals(again) and not first.equals(other)


def test_the_1996_tree_is_taller_and_slimmer_as_q_rises():
    trees = [
        calibrate.measure(calibrate.simulate("pine-1996", values={"q": q}).tree)
        for q in (0, 0.2, 0.4)
    ]
    assert trees[0]["height_m"] < trees[1]["height_m"] < trees[2]["height_m"]
    assert trees[0]["crown_radius_m"] > trees[1]["crown_radius_m"] > trees[2]["crown_radius_m"]


def test_sapwood_senescence_costs_the_1996_tree_more_foliage_than_height():
    none, full = (
        calibrate.simulate("pine-1996", values={"sapwood_turnover": rate}) for rate in (0, 1)
    )
    ratio = (
        full.history.iloc[-1][["foliage_kgC", "height_m", "base_diameter_m"]]
        / none.history.iloc[-1]
    )
    assert ratio["foliage_kgC"] < ratio["height_m"] < 1 < ratio["base_diameter_m"]
    assert (
        calibrate.measure(full.tree)["stem_volume_l"]
        < calibrate.measure(none.tree)["stem_volume_l"]
    )


def test_light_alone_gives_a_lower_bushier_tree_than_light_with_vigor():
    alone, with_vigor = (
        calibrate.measure(calibrate.simulate("pine-2003", rules=rules, years=8).tree)
        for rules in ("light", "vigor")
    )
    assert alone["height_m"] < 0.8 * with_vigor["height_m"]
    assert alone["crown_radius_m"] > 1.5 * with_vigor["crown_radius_m"]

"""Stands are simulated here, unless a test says otherwise."""

import sqlite3
from contextlib import closing

import numpy as np
import pandas as pd
import pytest
from stand_model import TRUTH, simulated_trees

import calibrate
from calibrate import InputError, InputWarning

AS_GROWN = {"fixed": TRUTH}
TWO = (
    "stand,age,density_per_ha,n,height_m,dbh_cm,dbh_cm_sd\nA,20,2500,9,9,10,3\nB,25,4000,9,12,12,3"
)


@pytest.mark.slow
def test_sites_and_values_are_recovered_and_the_true_model_has_a_loss_near_one(fit, tmp_path):
    trees = simulated_trees(1, stands=30)
    results = fit(trees)
    sites = results.sites.set_index("stand")["site"]
    np.testing.assert_allclose(
        sites, trees.groupby("stand")["true_quality"].first()[sites.index], 0.1
    )
    best = calibrate.simulate(tmp_path / "run/best/crowded.S1-3.toml").parameters.values
    assert {name: best[name] for name in TRUTH} == pytest.approx(TRUTH, rel=0.12)
    assert (best["site"], best["density_per_ha"]) == (sites["S1-3"], trees["density_per_ha"][30])
    assert 0.5 < results.ranking["loss"][0] < 1.5
    assert "lies within 2 times the sampling error" in results.agreement["errors"]
    assert results.replicates["converged"].all()
    scored = calibrate.score(tmp_path / "run/best/crowded.toml", tmp_path / "experiment.toml")
    assert scored["total"] == pytest.approx(results.ranking["loss"][0], rel=1e-3)


def test_means_with_sd_and_n_are_the_same_stands_as_their_trees(fit):
    trees = simulated_trees(2).drop(columns="true_quality")
    groups = trees.groupby(["stand", "age", "density_per_ha"], sort=False)
    means = groups.mean().join(groups.std().add_suffix("_sd")).assign(n=10).reset_index()
    losses = [
        fit(t, out=str(len(t)), parameters=AS_GROWN).ranking["loss"][0] for t in (trees, means)
    ]
    assert losses[0] == pytest.approx(losses[1], rel=1e-9)


def test_each_evaluation_keeps_each_targets_loss(fit, tmp_path):
    fit(simulated_trees(3, stands=6), {"evaluations": 9, "method": "gauss-newton"})
    with closing(sqlite3.connect(tmp_path / "run/evaluations.sqlite")) as store:
        rows = store.execute("SELECT loss, target_losses FROM evaluations").fetchall()
    parts = np.array([np.frombuffer(blob, "<f8") for _, blob in rows])
    assert parts.shape == (10, 6)
    np.testing.assert_allclose(parts.sum(axis=1), [loss for loss, _ in rows])


@pytest.mark.parametrize(("site", "expected"), [("shared", 25), ("fixed", 20)])
def test_a_site_may_be_shared_or_fixed(fit, tmp_path, site, expected):
    rows = [f"{age},{age},{25 * (1 - np.exp(-0.04 * age)) ** 1.3}" for age in (10, 20, 30)]
    fit("\n".join(["stand,age,height_m", *rows]), stands={"site": site}, parameters=AS_GROWN)
    found = calibrate.simulate(tmp_path / "run/best/crowded.toml").parameters.values["site"]
    assert found == pytest.approx(expected, rel=1e-3)


def test_stands_that_die_or_miss_their_height_are_named_and_the_rest_are_fitted(fit):
    trees = simulated_trees(4)
    trees.loc[trees["stand"] == "S4-0", "density_per_ha"] = 50_000
    trees.loc[trees["stand"] == "S4-1", ["height_m", "dbh_cm"]] *= 3
    results = fit(trees, parameters={"fixed": {"dies_above": 20_000}})
    assert np.isfinite(results.ranking["loss"][0])
    notes = " ".join(results.notes)
    assert "stand S4-0 is dead after year 3" in notes and "no site brings stand S4-1" in notes
    assert "no living tree for stand S4-0" in results.verdicts["errors"]


@pytest.mark.slow
def test_a_misfit_opens_the_verdict_and_names_what_to_free(fit):
    results = fit(simulated_trees(5), parameters={"fixed": {"stoutness": 0.8, "crowding": 0.25}})
    verdict = results.verdicts["errors"]
    assert verdict.startswith("The model does not fit") and "free stoutness" in verdict
    dbh = results.fit.set_index("measurement").loc["dbh_cm"]
    assert dbh["bias_percent"] == pytest.approx(100 * (0.8 / 1.1 - 1), abs=6)
    assert dbh["sampling_percent"] == pytest.approx(100 * np.hypot(0.18, 0.1) / 10**0.5, rel=0.2)


@pytest.mark.slow
def test_a_parameter_on_its_bound_is_named(fit):
    results = fit(simulated_trees(5), parameters={"bounds": {"stoutness": [1.3, 2]}})
    assert any("stoutness (lower bound, 1.3)" in note for note in results.notes)


@pytest.mark.slow
def test_held_out_errors_stand_beside_a_regression_on_the_same_folds(fit, tmp_path):
    trees = simulated_trees(6, stands=15)
    results = fit(trees, {"validation": "stand"}, rules=["alone", "crowded"], report=True)
    assert results.ranking["rules"].tolist() == ["crowded", "alone"]
    assert "than a plain regression" in results.verdicts["errors"]
    means = trees.groupby("stand").mean().sort_values(["age", "height_m"])
    design = np.column_stack([np.ones(15), np.log(means[["age", "density_per_ha", "height_m"]])])
    logs, misses = np.log(means["dbh_cm"].to_numpy()), []
    for held in (np.arange(15) % 3 == fold for fold in range(3)):
        misses += list(design[held] @ np.linalg.lstsq(design[~held], logs[~held])[0] - logs[held])
    table = results.validation.set_index(["rules", "measurement"])
    dbh = table.loc["crowded", "dbh_cm"]
    assert dbh["regression_log_error"] == pytest.approx(np.sqrt(np.mean(np.square(misses))))
    assert dbh["log_error"] < 0.1 < table.loc["alone", "dbh_cm"]["log_error"]
    assert ("crowded", "crown_length_m") in table.index
    assert "plain regression on the same" in (tmp_path / "run/report.html").read_text("utf-8")


@pytest.mark.slow
def test_a_fold_does_not_see_what_it_holds_out(fit):
    trees = simulated_trees(7, stands=6)
    changed = trees.assign(dbh_cm=trees["dbh_cm"] * np.where(trees["stand"] == "S7-0", 2, 1))
    held_out = []
    for out, table in (("a", trees), ("b", changed)):
        means = fit(table, {"validation": "stand"}, out, loss={"weights": {"DBH": 1}}).means
        held_out.append(means.loc[means["measurement"] == "dbh_cm", "held_out"].to_numpy())
    assert held_out[0][0] == held_out[1][0] and not np.allclose(*held_out)


def test_lignum_grows_a_stand_through_its_measured_densities_to_its_heights(fit, tmp_path):
    table = "stand,age,density_per_ha,height_m\nA,8,9000,3.2\nA,12,6000,4.9\nB,10,3000,3.4"
    pines = {"model": "lignum", "rules": "lignum", "plugins": []}
    results = fit(
        table,
        {"evaluations": 3, "method": "gauss-newton"},
        stands={"density": {"B": [[1, 5000], [9, 2000]]}},
        **pines,
    )
    assert results.ranking["parameters"][0] == 10  # With forest_extinction.
    grown = {name: calibrate.simulate(tmp_path / f"run/best/lignum.{name}.toml") for name in "AB"}
    assert grown["A"].parameters.curves["stand_density"] == ((8, 9000), (12, 6000))
    assert grown["B"].parameters.curves["stand_density"] == ((1, 5000), (9, 2000))
    fitted = results.means["fitted"].tolist()
    assert [calibrate.measure(each.tree)["height_m"] for each in grown.values()] == fitted[1:]
    assert fitted[2] == pytest.approx(3.4, rel=0.05)


def test_greenlab_finds_the_sites_that_grew_its_trees(fit, tmp_path):
    targets = []
    for name, site in (("poor", 0.045), ("rich", 0.08)):
        tree = calibrate.simulate(model="greenlab", years=12, values={"site_production": site}).tree
        calibrate.write_tree(tree, tmp_path / f"{name}.csv")
        targets.append({"file": f"{name}.csv", "age": 12, "stand": name, "density_per_ha": 900})
    beech = {"model": "greenlab", "rules": "rounded", "plugins": [], "parameters": {"free": []}}
    results = fit("", targets=targets, loss={"weights": "standard"}, **beech)
    assert results.sites["site_production"].tolist() == pytest.approx([0.045, 0.08], rel=0.03)
    assert any("no account of a stand's density" in note for note in results.notes)


@pytest.mark.parametrize(
    ("table", "keys", "message"),
    [
        (
            TWO + "\nA,20,3000,9,9,10,3",
            {},
            "two densities at age 20: 2500 in .*row 2.* 3000 in .*row 4",
        ),
        (TWO.replace("2500", "0"), {}, "line 2: 'density_per_ha' is 0"),
        (TWO.replace("A,20", "A,"), {}, "row 2: stand A has no age"),
        (TWO.replace("10,3", "10,-3"), {}, "cannot be negative"),
        (TWO.replace("9,9,10", "9,,10"), {}, "stand A has no height"),
        (TWO.replace("B,25", ",25"), {}, "row 3: has no stand"),
        (TWO, {"targets": {"file": "simulated.csv", "age": "by-height"}}, "needs an age"),
        (TWO, {"targets": {"file": "simulated.csv", "density_per_ha": 0}}, "density_per_ha"),
        (TWO, {"stands": {"site": "from-heigth"}}, "did you mean 'from-height'"),
        (TWO, {"stands": {"density": {"C": [[1, 9], [2, 9]]}}}, "unknown stand 'C'"),
        (TWO, {"parameters": {"fixed": {"site": 9}}}, 'set site = "fixed"'),
        (TWO, {"stands": None, "search": {"validation": "stand"}}, r"add a line \[stands\]"),
        (TWO, {"model": "peach", "rules": "all"}, "names no site_parameter"),
    ],
)
def test_a_bad_stand_gets_one_message_before_any_search(fit, tmp_path, table, keys, message):
    with pytest.raises(InputError, match=message):
        fit(table, **keys)
    assert not (tmp_path / "run").exists()


def test_an_age_that_a_column_overrides_is_warned_of(fit):
    with pytest.warns(InputWarning, match="its own age column is used"):
        results = fit(TWO, {"evaluations": 1}, targets={"file": "simulated.csv", "age": 16})
    assert set(results.means["age"]) == {20, 25}


@pytest.mark.slow
@pytest.mark.parametrize("method", ["gauss-newton", "emulator"])
def test_an_extended_run_of_stands_is_the_one_that_was_longer_from_the_start(fit, method):
    table = "stand,age,density_per_ha,height_m,dbh_cm\nA,6,9000,2.2,2\nB,7,4000,2.9,3"
    pines = {"model": "lignum", "rules": ["lignum+boost", "lignum"], "plugins": []}
    fit(table, {"evaluations": 2, "method": method}, "short", **pines)
    short, long = (
        fit(table, {"evaluations": 25, "method": method}, out, **pines) for out in ("short", "long")
    )
    pd.testing.assert_frame_equal(short.ranking, long.ranking)
    # The emulator's loss is a mean over shaken values, so only its best single one is bound.
    losses = long.ranking.set_index("rules")["best_loss" if method == "emulator" else "loss"]
    assert losses["lignum+boost"] <= losses["lignum"] * (1 + 1e-9)


def test_one_blank_density_does_not_blind_the_regression(fit):
    trees = simulated_trees(1)
    blanked = trees.assign(density_per_ha=trees["density_per_ha"].mask(trees["stand"] == "S1-0"))
    means = fit(blanked, {"validation": "stand"}, parameters=AS_GROWN).means
    dbh = means.query("measurement == 'dbh_cm' and stand != 'S1-0'")
    # Without density, whose effect spans a factor of 1.8 here, the error is above 0.2.
    assert np.sqrt(np.mean(np.log(dbh["regression"] / dbh["measured"]) ** 2)) < 0.14


def test_a_held_out_age_is_predicted_from_the_site_of_the_other_ages(fit):
    rows = [f"{name},{age},2500,{m}" for name in "ABC" for age, m in ((15, 6), (30, 9))]
    table = "\n".join(["stand,age,density_per_ha,height_m", *rows])
    means = fit(table, {"validation": "age"}, parameters=AS_GROWN).means
    growth = ((1 - np.exp(-0.04 * 30)) / (1 - np.exp(-0.04 * 15))) ** 1.3
    assert means["held_out"].tolist() == pytest.approx([9 / growth, 6 * growth] * 3, rel=1e-3)


def test_old_stands_out_of_reach_do_not_keep_the_rest_from_their_sites(fit):
    stunted = [f"old{age},{age},3000,2,2" for age in (60, 61, 62)]
    young = [f"{age},{age},3000,{age / 4},5" for age in (12, 16, 20, 24)]
    table = "\n".join(["stand,age,density_per_ha,height_m,dbh_cm", *stunted, *young])
    heights = fit(table, parameters=AS_GROWN).means.query("measurement == 'height_m' and age < 60")
    assert heights["fitted"].tolist() == pytest.approx([3, 4, 5, 6], rel=1e-3)


def test_one_height_for_each_stand_tests_nothing(fit):
    results = fit("stand,age,n,height_m,height_m_sd\nA,20,9,9,1\nB,25,9,12,1", {"evaluations": 2})
    assert results.verdicts["errors"].startswith("These data cannot test the model")


def test_a_spread_without_its_count_gives_no_sampling_error(fit):
    results = fit(TWO.replace(",n,", ",remark,"), {"evaluations": 2})
    assert results.means["sampling_error"].isna().all()
    assert any("both columns n and NAME_sd" in note for note in results.notes)


@pytest.mark.parametrize(
    ("table", "note"),
    [
        ("stand,age,height_m,needle_mass_kg,needle_area_m2\nA,20,9,3,\nA,20,8,,30", "those alone"),
        ("stand,age,height_m,density_per_ha\nA,20,9,3000\nA,30,12,900", "its latest density"),
    ],
)
def test_what_the_fit_cannot_use_is_said(fit, table, note):
    assert note in " ".join(fit(table, {"evaluations": 1}).notes)


def test_a_misfit_is_provisional_until_the_search_has_converged(fit):
    wrong = {"fixed": {"stoutness": 0.7, "crowding": 0.25}}
    results = fit(simulated_trees(5), {"evaluations": 3}, parameters=wrong)
    times = results.fit.set_index("measurement")["error_in_sampling_errors"]["dbh_cm"]
    verdict = results.verdicts["errors"]
    assert verdict.startswith("The model does not fit these trees so far")
    assert f"({times:.1f} times the sampling error)" in verdict

"""Whorls and branches as targets. All trees here are simulated."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import tomli_w

import calibrate
from calibrate import InputError
from calibrate.analysis.fit.crown import worst_misfit
from calibrate.analysis.fit.misfit import _leans
from calibrate.analysis.ranking import settling
from calibrate.analysis.ranking.baskets import basket_sentences, basket_table
from calibrate.experiment.model_ages import Curve, _at_whole_age, at_model_ages, hidden_years
from calibrate.experiment.planning import plan_study, with_targets
from calibrate.experiment.scanner_bias import biases_of
from calibrate.experiment.structure_targets import _without_rare
from calibrate.loss.likeness import likeness_of
from calibrate.loss.means import means_of
from calibrate.loss.targets import Target
from calibrate.models.protocol import Stage
from calibrate.models.registry import find_model
from calibrate.models.sets import load_set, with_values
from calibrate.simulation.measuring import MeasuredStage
from calibrate.tree.quantities import measured_on

pytestmark = pytest.mark.filterwarnings("ignore::calibrate.InputWarning")
LIGNUM = find_model("lignum")


@pytest.fixture(scope="module")
def pine():
    return calibrate.simulate(rules="ebh", years=9).tree


@pytest.fixture
def planned(tmp_path):
    def plan(*tables, weights="structure", **keys):
        targets = []
        for number, table in enumerate(tables):
            if isinstance(table, str):
                (tmp_path / f"{number}.csv").write_text(table)
            targets.append(({"file": f"{number}.csv"} if isinstance(table, str) else table) | keys)
        path = tmp_path / "experiment.toml"
        document = {"rules": "ebh", "targets": targets, "loss": {"weights": weights}}
        path.write_text(tomli_w.dumps(document))
        return with_targets(plan_study(path), path)

    return plan


def test_a_profile_is_the_mean_of_each_whorls_branches_and_answers_from_the_nearest(pine):
    lengths = calibrate.branches(pine).groupby("whorl")["branch_length_m"].mean()
    profile = measured_on(pine, "branch_length_m")
    assert dict(profile) == pytest.approx({str(whorl): m for whorl, m in lengths.items()})
    assert profile["40"] == lengths.iloc[-1]
    depth_m = calibrate.measure(pine)["height_m"] - calibrate.whorls(pine)["whorl_height_m"][2]
    assert profile[f"{depth_m} m"] == pytest.approx(lengths[3])
    assert sum(measured_on(pine, "needle_share").values()) == pytest.approx(1)


def test_the_stubs_below_a_bare_trees_crown_are_no_branches(pine):
    is_stub = (pine.order > 1) & (pine.age >= 7)
    is_lost = is_stub.copy()
    for row, parent in enumerate(pine.parent[1:], 1):
        is_lost[row] |= is_lost[parent]
    unknown, length_m = np.full(len(pine), np.nan), np.where(is_lost, 0.002, pine.length_m)
    bare = replace(pine, length_m=length_m, needle_area_m2=unknown, needle_mass_kg=unknown)
    assert list(measured_on(bare, "branch_length_m")) == list("1234567")
    assert "8" in list(measured_on(replace(bare, length_m=pine.length_m), "branch_length_m"))


def test_lignum_counts_the_branches_that_it_has_shed():
    counts = {}
    for stage in LIGNUM.grow(load_set(None, rules="ebh"), 22):
        if stage.age in (3, 22):
            whorl = stage.age - 1
            standing = calibrate.whorls(stage.tree())["branches"][whorl - 1]
            counts[stage.age] = standing, stage.observe(f"branches[{whorl}]")
    assert counts[3][0] == counts[3][1] == counts[22][1] > counts[22][0]


def test_lignums_branches_have_the_angle_that_its_parameters_give():
    values = {"branch_angle": 60, "bending_rate": 3, "greatest_bend": 7}
    *_, last = LIGNUM.grow(with_values(load_set(None), values), 6)
    tree = last.tree()
    first = (tree.order == 2) & (tree.order[tree.parent] == 1)
    expected = 60 + np.minimum(3 * (tree.age[first] + 1), 7)
    np.testing.assert_allclose(np.degrees(np.arccos(tree.axis[first, 2])), expected, atol=1e-6)


def test_our_own_tables_give_what_their_tree_gives(planned, pine, tmp_path):
    calibrate.write_tree(pine, tmp_path / "pine.csv")
    calibrate.whorls(pine).to_csv(tmp_path / "pine-whorls.csv", index=False)
    calibrate.branches(pine).to_csv(tmp_path / "pine-branches.csv", index=False)
    (whole,) = planned({"file": "pine.csv"}).targets
    (typed,) = planned({"file": "pine-whorls.csv"}, {"file": "pine-branches.csv"}, age=9).targets
    assert typed.values.pop("height_m") == pytest.approx(whole.values["height_m"], rel=0.05)
    assert len(typed.values) > 60
    assert typed.values == pytest.approx({name: whole.values[name] for name in typed.values})


FIELD_SHEET = """Tree;Age;Height (m);Whorl no.;Branch length (cm);Branch diameter (mm);Angle (deg)
A;12;5,1;1;30;6;40
;;;;34;8;50
;;;3;80;12;60
B;12;4,9;1;28;5;45
b.;;;3;70;11;55
"""


def test_a_field_sheet_gives_one_value_for_each_tree_and_whorl(planned):
    study = planned(FIELD_SHEET)
    first, second = study.targets
    assert (first.individual, first.age, second.values["height_m"]) == ("A", 12, 4.9)
    assert first.values["branch_length_m[1]"] == pytest.approx(0.32)
    assert first.values["branch_diameter_cm[3]"] == 1.2 and "branches[1]" not in first.values
    assert {cell.mean.trees for cell in study.loss.cells} == {2}
    assert "branch_angle" in study.spaces["ebh"].names


def test_whorls_without_numbers_are_placed_by_their_depth(planned):
    table = "tree,age,height_m,whorl_height_m,branch_length_m\nA,12,5,4.4,0.3\nA,12,5,3,0.9\n"
    (tree,) = planned(table).targets
    assert tree.values == {
        "height_m": 5,
        "branch_length_m[0.5 m]": 0.3,
        "branch_length_m[2 m]": 0.9,
    }


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("age,whorl,shoot_m\n9,0,0.4\n9,1,0.3", "line 2.*numbered from 1"),
        ("age,whorl,whorl_height_m,shoot_m\n9,1,1,0.4\n9,2,1.3,0.3", "rise with their heights"),
        ("age,whorl_height_m,shoot_m\n9,1,0.4\n9,2,0.3", "needs its tree's height_m"),
        ("age,whorl,branch length\n9,1,12\n9,2,20", "could be in m or cm or mm"),
    ],
)
def test_a_table_of_whorls_that_could_mislead_is_refused(planned, table, message):
    with pytest.raises(InputError, match=message):
        planned(table)


def test_only_structure_compares_whorls_and_a_column_of_branch_mass_is_none(planned):
    study = planned(FIELD_SHEET, weights="errors")
    assert study.loss.terms == ("LH",) and "structure-unused" in {n.code for n in study.notes}
    assert "branch_angle" not in study.spaces["ebh"].names
    both = planned(FIELD_SHEET, weights=["errors", "structure"])
    weights = both.weights["errors"]
    assert both.loss.of_no_tree(weights) == study.loss.of_no_tree(weights)
    assert planned("age,height_m,branches\n9,3,1.5\n").loss.terms == ("LH",)


def test_a_crown_is_compared_with_the_mean_of_trees_that_vary(planned):
    study = planned(FIELD_SHEET)
    assert "length_randomness" in study.spaces["ebh"].names and study.settings.search.seeds == 8
    assert planned(FIELD_SHEET, weights="errors").settings.search.seeds == 1


@pytest.mark.parametrize("likeness", [0.0, 0.5, 0.8])
def test_whorls_that_go_together_count_for_less(likeness, planned):
    random = np.random.default_rng(1)
    own = math.sqrt(1 - likeness) * random.normal(size=(300, 6))
    values = 0.5 + 0.05 * (own + math.sqrt(likeness) * random.normal(size=(300, 1)))
    trees = [
        Target(label="", age=9, values={f"shoot_m[{n}]": v for n, v in enumerate(row, 1)})
        for row in values
    ]
    found = likeness_of(trees)["shoot_m"]
    assert found == pytest.approx(np.corrcoef(values.T)[np.triu_indices(6, 1)].mean(), abs=1e-5)
    table = pd.DataFrame(values, columns=range(1, 7)).rename_axis("tree").reset_index()
    study = planned(table.melt("tree", var_name="whorl", value_name="shoot_m").to_csv(), age=20)
    facts = study.loss.measurement_count(study.weights["structure"])
    assert facts == pytest.approx(6 / (1 + 5 * max(found, 0.1)))


def sentences(kept, fits=True):
    rules = LIGNUM.combinations()
    ranking = pd.DataFrame({"rules": rules, "chance_best": 0.0, "among_best": map(kept, rules)})
    table = basket_table(ranking, {each: LIGNUM.baskets(each) for each in rules})
    return " ".join(basket_sentences(table, fits=fits))


def test_each_basket_gets_its_own_verdict():
    assert sentences(lambda rules: rules.startswith("ebh")) == (
        "Of the rules for elongation, ebh explains these trees, and lignum and vigor are ruled "
        "out. The data cannot say whether crowding or boost matters."
    )
    assert "comes nearest" in sentences(lambda rules: rules.startswith("ebh"), fits=False)
    found = sentences(lambda rules: "space" in rules and "vigor" not in rules)
    assert "elongation, vigor is ruled out" in found
    assert "crowding is needed: space, and budview is ruled out" in found


def test_the_worst_misfit_is_named_with_its_whorls():
    means = pd.DataFrame({"position": list("123456"), "fitted": [1, 1, 1, 0.6, 0.6, 1.1]})
    means = means.assign(measurement="branch_length_m", measured=1.0, usual_error=0.1, scan_error=0)
    assert "branch length in whorls 4 to 5 from the top: 0.6 m in the model" in worst_misfit(means)
    assert not worst_misfit(means.assign(usual_error=0.3))
    of_many_stands = pd.concat([means.assign(usual_error=0.3)] * 9)
    assert worst_misfit(of_many_stands) and not worst_misfit(of_many_stands.assign(scan_error=0.29))


def test_what_a_scanner_may_get_wrong_in_all_stands_alike_is_no_bias_of_the_model():
    means = pd.DataFrame({"measurement": "dbh_cm", "fitted": [1.11, 1.13] * 15, "measured": 1.0})
    means = means.assign(size=1.0, sampling_error=0.1, scan_error=0.0)
    assert _leans(means, 0.01) == pytest.approx(0.12)
    assert not _leans(means.assign(scan_error=0.08), 0.01)
    assert _leans(means.assign(scan_error=0.08, measurement=range(30)), 0.01)
    assert _leans(means.assign(scan_error=0.08, fitted=means["fitted"] + 0.2), 0.01)


def test_advice_names_the_gap_that_the_draws_cannot_close_and_the_trees_that_show_it():
    random = np.random.default_rng(2)
    asked = [settling.Measurement("dbh_cm"), settling.Measurement("tip_shoot_m", (1, 2))]
    drawn = {
        "ebh": random.normal([10, 0.200], [3, 1e-6], (12, 2)),
        "vigor": random.normal([14, 0.230], [3, 1e-6], (12, 2)),
    }
    advice = settling.best_advice(asked, drawn)
    needed = 0.25**2 * 0.75 / ((0.03 / 0.215 / 3) ** 2 - 0.025**2)
    assert (advice.quantity, advice.trees) == ("tip_shoot_m", 5 * math.ceil(needed / 5))
    assert 'column tip_shoot_m beside a column whorl, and set weights = ["structure"]' in (
        advice.sentence(False)
    )
    assert settling.best_advice(asked[:1], {r: d[:, :1] for r, d in drawn.items()}).trees is None


@pytest.mark.slow
def test_branches_name_the_rule_that_grew_them_and_the_report_draws_the_crown(tmp_path):
    sheets = []
    for age in range(6, 11):
        values = {"length_randomness": 0.2}
        for seed in range(3):
            own = calibrate.ParameterSet(model="lignum", rules="ebh", values=values, seed=seed)
            tree = calibrate.simulate(own, years=age).tree
            place = {"stand": age, "age": age, "tree": seed}
            height_m = calibrate.measure(tree)["height_m"]
            sheets.append(calibrate.branches(tree).assign(**place, height_m=height_m))
    pd.concat(sheets).to_csv(tmp_path / "simulated.csv", index=False)
    (tmp_path / "fit.toml").write_text(
        'rules = ["lignum", "ebh", "ebh+space"]\ntargets.file = "simulated.csv"\n'
        'loss.weights = "structure"\nparameters.free = ["bud_knee"]\n'
        'parameters.fixed = { space_radius = 0.01 }\nsearch.validation = "none"\n[stands]'
    )
    results = calibrate.run(tmp_path / "fit.toml", tmp_path / "run", jobs=1, progress=False)
    verdict = results.verdicts["structure"]
    assert "lignum is ruled out" in verdict and "cannot say whether space matters" in verdict
    assert set(results.crown["rules"]) >= {"lignum"}
    assert (tmp_path / "run/figures/crown.png").exists()
    assert calibrate.compare(tmp_path / "run").verdicts == results.verdicts


def test_a_scans_bias_is_the_ratio_of_true_to_seen_for_each_part_of_the_crown():
    true = {"branch_length_m[5]": 1.0, "branch_length_m[6]": 3.0, "branch_length_m[7]": 2.0}
    pairs = [
        (true, {name: v / (2 if "7" in name else k) for name, v in true.items()})
        for k in (1.1, 1.3)
    ]
    top, low = (biases_of(pairs)["branch_length_m", p] for p in "45")
    assert top.factor == pytest.approx(2 / (1 / 1.1 + 1 / 1.3))
    assert low == pytest.approx((2, math.log(2) / 2))


def test_whorls_that_a_scan_changes_unequally_get_the_wider_error():
    true = {"branch_length_m[5]": 1.0, "branch_length_m[6]": 1.0}
    pairs = [(true, {"branch_length_m[5]": 0.8, "branch_length_m[6]": 1.2})] * 2
    assert biases_of(pairs)["branch_length_m", "4"] == pytest.approx((1, 0.2))


def test_one_miscounted_scan_neither_moves_a_correction_nor_widens_it():
    def bias(*seen):
        pairs = [({"shoot_m[2]": 1.0}, {"shoot_m[2]": each}) for each in seen]
        return biases_of(pairs)["shoot_m", "1"]

    usual = 0.98, 1.0, 1.02, 0.99, 1.01
    assert bias(*usual, 1.8) == pytest.approx(bias(*usual))
    assert bias(*usual, 1.8, 1.7).error > 0.1 and bias(1.0, 1.0, 1.8).error > 0.1


def test_a_scans_error_in_the_crown_base_is_a_share_of_the_height():
    pairs = [({"height_m": 6.0, "crown_base_m": 0.3}, {"height_m": 6.0, "crown_base_m": 0.6})] * 2
    assert biases_of(pairs)["crown_base_m", ""] == pytest.approx((1, 0.3 / 6), rel=0.05)


def test_more_stand_ins_do_not_average_away_what_depends_on_a_crowns_form():
    pairs = [({"tip_shoot_m[2]": 1.0}, {"tip_shoot_m[2]": k}) for k in (0.8, 1.2) * 200]
    assert biases_of(pairs)["tip_shoot_m", "1"].error > 0.1


def test_stands_that_share_a_scanners_error_count_as_one_where_that_is_all_their_error():
    def shares(error):
        tree = Target(label="", age=9, values={"dbh_cm": 8.0}, scan_errors={"dbh_cm": error})
        return [mean.share for (mean,) in means_of([[tree, tree]] * 4)]

    assert shares(0.0) == [1] * 4 and shares(10.0) == pytest.approx([1 / 4] * 4, rel=1e-3)


def test_the_years_below_the_lowest_whorl_are_read_from_the_models_own_trees():
    curve = np.cumsum([0.3, 0.1, 0.2, 0.3, 0.4, 0.5, 0.5, 0.5, 0.5, 0.5])
    known = [Curve(curve)]
    assert [hidden_years(curve[lost:], known) for lost in (0, 3, 6)] == pytest.approx([0, 3, 6])
    assert hidden_years(curve[6:], [Curve(curve[2:], 2)]) == pytest.approx(6)
    assert hidden_years(curve[4] + 0.25 * np.arange(6), known) > 4  # A slower tree is older.
    assert hidden_years(curve + 9, [*known, Curve(np.zeros(0))]) is None


def test_a_stand_is_compared_at_one_age_and_only_if_that_came_from_its_whorls(pine):
    years = calibrate.measure(pine)["whorl_age"]
    targets = [
        Target(label=label, stand=label[0], age=years + more, values={}, tree=pine)
        for label, more in [("a1", 2), ("a2", 2), ("b", 2), ("c", 9)]
    ]
    aged, (note,) = at_model_ages(targets, [*targets[:2], targets[3]], [pine])
    assert [each.age - years for each in aged] == [0, 0, 2, 6] and note.code == "scans-aged"
    assert at_model_ages(targets, [], [pine]) == (targets, [])


def test_a_tree_between_two_ages_is_lifted_by_the_part_of_a_shoot():
    values = {"height_m": 6.0, "crown_base_m": 2.0, "dbh_cm": 7.0}
    moved = _at_whole_age(Target(label="", age=14, values=values), np.arange(2, 6, 0.5), 12.6)
    assert moved.age == 13
    assert moved.values == pytest.approx({"height_m": 6.2, "crown_base_m": 2.2, "dbh_cm": 7.0})


def test_beside_a_scan_a_branch_is_followed_to_its_farthest_tip():
    values = {"second_order_factor": 0.5, "third_order_factor": 0.9}
    own = calibrate.ParameterSet(model="lignum", rules="lignum", values=values)
    stage = Stage(age=6, tree=lambda: calibrate.simulate(own, years=6).tree)
    by_buds, by_eye = (MeasuredStage(stage, as_scanned=flag) for flag in (False, True))
    assert by_buds.value("side_shoot_m[2]") > 1.5 * by_buds.value("tip_shoot_m[2]")
    assert by_eye.value("tip_shoot_m[2]") >= by_buds.value("side_shoot_m[2]")
    assert by_eye.value("shoot_m[2]") == by_buds.value("shoot_m[2]")


def test_a_whorl_that_few_of_a_stands_trees_show_is_left_out(pine):
    usual = {"shoot_m[1]": 0.3, "shoot_m[2]": 0.3}
    trees = [
        Target(label="", stand="a", age=9, tree=pine, values=usual | own)
        for own in ({"shoot_m[3]": 0.1, "branches[1]": 4}, {}, {})
    ]
    kept = _without_rare(trees, ["shoot_m", "branches"])
    assert [each.values for each in kept] == [usual | {"branches[1]": 4}, usual, usual]


@pytest.mark.slow
def test_a_scan_is_corrected_towards_its_tree_and_its_errors_are_widened(planned, pine, tmp_path):
    calibrate.scan_tree(pine, out=tmp_path / "simulated.laz", step_deg=0.12)
    calibrate.write_tree(pine, tmp_path / "pine.csv")
    study = planned({"file": "simulated.laz"}, age=9)
    assert "scans-corrected" in {note.code for note in study.notes}
    (true,) = planned({"file": "pine.csv"}).targets
    means = [cell.mean for cell in study.loss.cells if cell.name in true.values]
    assert len(means) > 25 and study.targets[0].scan_errors.keys() >= {m.name for m in means}
    shared = study.loss.scan_errors(study.weights["structure"])
    assert 0 < np.square(shared).sum() < 1  # The scanner's part of a loss of 1
    assert np.mean([abs(m.value - true.values[m.name]) < 2 * m.error for m in means]) > 0.9

import json
import math
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy.ndimage import gaussian_filter
from scipy.spatial.transform import Rotation

import calibrate
from calibrate.api.experiments import check_experiment
from calibrate.loss.density import NO_NEEDLES, Density
from calibrate.loss.residuals import Loss
from calibrate.loss.targets import Target, table_targets, tree_values
from calibrate.loss.weights import balanced_weights, fixed_weights
from calibrate.models.registry import find_model
from calibrate.models.sets import load_set, with_values
from calibrate.simulation.observing import observe
from calibrate.simulation.plan import Plan, Unit
from calibrate.tree.measurements import length_share

STANDARD = fixed_weights("standard")


@pytest.fixture(scope="module")
def pine():
    return calibrate.simulate(years=10).tree


def turned(tree, degrees):
    turn = Rotation.from_euler("z", degrees, degrees=True)
    return replace(tree, start=turn.apply(tree.start), axis=turn.apply(tree.axis))


def observed(targets, values=None):
    plan = Plan([Unit("", Loss(targets, Density()).visits(STANDARD)[""])])
    return observe(find_model("lignum"), {"": with_values(load_set(None), values or {})}, plan)


def score(targets, values=None, **options):
    return Loss(targets, Density()).score(observed(targets, values), STANDARD, **options)


def test_the_smoothed_density_matches_a_filtered_grid_of_the_spun_tree(pine):
    other = calibrate.simulate(rules="ebh", years=9).tree
    edges = [np.arange(-2.5, 2.5, 0.05)] * 2 + [np.arange(-1.5, 6, 0.05)]
    field = 0
    for tree, sign in ((pine, 1), (other, -1)):
        copies = [turned(tree, degrees) for degrees in range(0, 360, 5)]
        points = [
            c.start + c.axis * c.length_m[:, None] * (k + 0.5) / 6 for c in copies for k in range(6)
        ]
        weights = np.tile(tree.needle_area_m2 / len(points), len(points))
        field += sign * np.histogramdd(np.concatenate(points), edges, weights=weights)[0]
    expected = (gaussian_filter(field / 0.05**3, 0.3 / 0.05, mode="constant") ** 2).sum() * 0.05**3
    density = Density()
    assert density.squared_difference(density.of(pine), density.of(other)) == pytest.approx(
        expected, rel=0.03
    )


def test_only_the_literal_density_prefers_no_needles_to_a_turned_twin(pine):
    for density, prefers_none in (
        (Density("voxel"), True),
        (Density(), False),
        (Density(sigma_m=0), False),
    ):
        twin = density.squared_difference(density.of(pine), density.of(turned(pine, 30)))
        assert (density.squared_difference(density.of(pine), NO_NEEDLES) < twin) == prefers_none


def test_the_reference_tree_has_the_densities_of_the_design(shared_data):
    tree = calibrate.read_tree(shared_data / "lignum/trees/lignum_budview_age16.xml")
    for density, expected in ((Density("voxel"), 846), (Density(sigma_m=0), 232), (Density(), 52)):
        assert density.squared_difference(density.of(tree), NO_NEEDLES) == pytest.approx(
            expected, rel=0.1
        )


@pytest.mark.slow
def test_the_terms_between_two_trees_are_equation_12(pine, tmp_path, command):
    other = calibrate.simulate(rules="ebh", years=8).tree
    for tree, name in ((pine, "one.csv"), (other, "other.csv")):
        calibrate.write_tree(tree, tmp_path / name)
    terms = json.loads(command("loss", "one.csv", "other.csv", "--json", cwd=tmp_path).stdout)
    one = json.loads(command("measure", "one.csv", "--json", cwd=tmp_path).stdout)
    gap = {name: np.subtract(value, one[name]) for name, value in calibrate.measure(other).items()}
    assert list(terms) == ["LH", "LA", "LAD", "CW", "BD", "total"]
    assert terms["LH"] == pytest.approx(0.05 * gap["height_m"] ** 2)
    assert terms["LA"] == pytest.approx(0.002 * gap["needle_area_m2"] ** 2)
    assert terms["CW"] == pytest.approx(10 * gap["crown_radius_m"] ** 2)
    assert terms["BD"] == pytest.approx(10 * (gap["length_share"] ** 2).sum())
    assert terms.pop("total") == pytest.approx(sum(terms.values()))
    assert calibrate.tree_loss(pine, other, weights="crown")["LAD"] == pytest.approx(
        3 * terms["LAD"]
    )


def test_against_bare_cylinders_the_crown_is_measured_by_its_branches(pine):
    bare = replace(pine, needle_area_m2=np.full(len(pine), np.nan))
    expected = {"LH": 0, "LA": None, "LAD": None, "CW": 0, "BD": 0, "total": 0}
    assert calibrate.tree_loss(pine, bare) == expected == calibrate.tree_loss(bare, pine)


def test_longest_path_orders_do_not_depend_on_which_bud_was_terminal():
    def fork(orders):
        columns = {"start": (0, 0, 0), "axis": (0, 0, 1), "radius_m": 0.01}
        return calibrate.Tree.from_columns(
            parent=[-1, 0, 1, 1], order=orders, length_m=[4, 2, 1, 3], **columns
        )

    grown, scanned = fork([1, 2, 2, 3]), fork([1, 2, 3, 2])
    assert calibrate.tree_loss(grown, scanned)["BD"] == pytest.approx(10 * 2 * 0.2**2)
    assert calibrate.tree_loss(grown, scanned, orders="longest-path")["BD"] == 0
    assert length_share(grown, by_longest_path=True).tolist() == [0.4, 0.5, 0.1, 0, 0, 0]


def test_ages_are_summed_and_trees_of_one_age_averaged():
    height = calibrate.simulate(years=8).history.set_index("year")["height_m"]
    errors = [(4, 1.0), (8, 1.0), (8, -3.0)]
    targets = [
        Target(label="", age=age, values={"height_m": height[age] + error}) for age, error in errors
    ]
    assert score(targets).loss == pytest.approx(0.05 * (1 + (1 + 9) / 2))
    assert score(targets, only={2}).loss == pytest.approx(0.05 * 9 / 2)
    assert (score(targets).residuals ** 2).sum() == pytest.approx(score(targets).loss)


def test_a_target_of_unknown_age_meets_the_year_of_the_nearest_height(pine):
    for error in (-0.1, 0.1):
        values = tree_values(pine) | {"height_m": calibrate.measure(pine)["height_m"] + error}
        targets = [Target(label="", age=None, values=values, tree=pine)]
        assert score(targets).loss == pytest.approx(0, abs=1e-12)
        assert "LH" not in Loss(targets, Density()).terms
    giant = Target(label="", age=None, values=values | {"height_m": 90})
    (ending,) = observed([giant], {"p15": 0.0028})
    assert ending.note and 0 < ending.shortfall < 1


def test_the_sooner_a_tree_dies_the_worse_its_finite_loss():
    targets = [Target(label="", age=30, values={"height_m": 12.0})]
    living, late, early = (score(targets, {"sapwood_respiration": rate}) for rate in (0.024, 1, 10))
    notes = [next(observed(targets, {"sapwood_respiration": r})).note for r in (0.024, 1, 10)]
    assert [note and note.code for note in notes] == [None, "dead", "dead"]
    assert living.loss < late.loss < early.loss < math.inf


def test_a_tree_is_abandoned_only_past_its_cutoff():
    targets = [Target(label="", age=age, values={"height_m": 9.0}) for age in (4, 12)]
    whole, cut = score(targets), score(targets, cutoff=1.0)
    assert cut.status == "abandoned" and 1.0 < cut.loss < whole.loss
    assert score(targets, cutoff=whole.loss)[:3] == whole[:3]
    Loss(targets, Density()).score(rest := observed(targets), STANDARD, cutoff=1.0)
    assert next(rest).age == 12  # It had not been grown that far.


def test_blank_cells_are_left_out_and_needle_mass_becomes_area():
    rows = {"age": [10, 12.6, np.nan], "height_m": [3, np.nan, 4], "needle_mass_kg": [np.nan, 2, 1]}
    targets, notes = table_targets(pd.DataFrame(rows, index=[2, 3, 4]), "plot.csv")
    assert [(t.age, t.values) for t in targets] == [
        (10, {"height_m": 3}),
        (13, {"needle_area_m2": 26.8}),
    ]
    assert "left out 1 row(s)" in notes[0].sentence and notes[0].sentence.endswith(": 4")


def test_balancing_gives_each_term_an_equal_median():
    pilot = np.random.default_rng(0).lognormal([0, 5, -3], 1, (101, 3))
    weights = balanced_weights(["LH", "LA", "CW"], pilot)
    np.testing.assert_allclose(np.median(pilot * list(weights.values()), axis=0), 1 / 3, rtol=1e-3)


def test_a_position_that_a_measurement_cannot_have_is_named():
    frame = pd.DataFrame({"age": [2, 2], "position": [150, None], "height_m": [1.0, 1.5]})
    notes = partial(table_targets, source="t.csv", age=None, specific_needle_area=13.4)
    assert "position does not apply to height_m" in str(notes(frame, observables=[])[1][0])
    assert not notes(frame[1:], observables=[])[1]


def test_weighed_needles_are_not_replaced_by_the_allometry(pine, tmp_path):
    weighed = replace(pine, needle_area_m2=np.full(len(pine), np.nan))
    calibrate.write_tree(weighed, tmp_path / "weighed.csv")
    (tmp_path / "fit.toml").write_text('[[targets]]\nfile = "weighed.csv"\nneedles = "yes"')
    area_m2 = check_experiment(tmp_path / "fit.toml")["needle_area_m2"].item()
    assert area_m2 == pytest.approx(13.4 * pine.needle_mass_kg.sum())

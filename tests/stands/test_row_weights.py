"""What a row stands for. All stands here are simulated."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from inventories import ACRE_HA, read_inventory, tree_list, true_means

from calibrate import InputError

KEYS = ["stand", "age", "density_per_ha"]


def tally(plot_m2=200):
    """Every tree of one plot in each stand."""
    trees = tree_list(trees=52)
    return trees[trees.groupby("stand").cumcount() < trees["density_per_ha"] * plot_m2 / 1e4]


def in_classes(trees, width_cm=2):
    """The trees as if each were its class's mean tree, and the classes."""
    trees = trees.assign(dbh_cm=(trees["dbh_cm"] / width_cm).round() * width_cm)
    groups = trees.groupby([*KEYS, "dbh_cm"])["height_m"]
    classes = groups.agg(height_m="mean", n="size").reset_index()
    return trees.assign(height_m=groups.transform("mean")), classes


def per_hectare(classes):
    shares = classes["n"] / classes.groupby("stand")["n"].transform("sum")
    return classes.drop(columns="n").assign(density_per_ha=shares * classes["density_per_ha"])


@pytest.mark.slow
@given(seed=st.integers(0, 10**6), count=st.integers(30, 80), width_cm=st.sampled_from([1, 2]))
def test_a_stand_is_the_same_as_trees_means_classes_or_in_imperial_units(
    tmp_path_factory, seed, count, width_cm
):
    folder = tmp_path_factory.getbasetemp()
    trees, classes = in_classes(tree_list(seed, stands=2, trees=count), width_cm)
    groups = trees.groupby(KEYS)
    means = groups.mean().join(groups.std().add_suffix("_sd")).assign(n=count).reset_index()
    imperial = trees[["stand", "age"]].assign(
        TPA=trees["density_per_ha"] * ACRE_HA,
        Ht_ft=trees["height_m"] / 0.3048,
        DBH_in=trees["dbh_cm"] / 2.54,
    )
    factors = trees[["stand", "age", "height_m", "dbh_cm"]].assign(
        EXPF=trees["density_per_ha"] / count
    )
    expected = read_inventory(folder, trees).study.targets
    for table in (means, classes, imperial, factors):
        for found, target in zip(
            read_inventory(folder, table).study.targets, expected, strict=True
        ):
            assert (found.stand, found.age, found.counts) == (
                target.stand,
                target.age,
                target.counts,
            )
            assert found.density_per_ha == pytest.approx(target.density_per_ha)
            assert found.values == pytest.approx(target.values)
            assert found.spreads == pytest.approx(target.spreads)


@pytest.mark.parametrize(
    "column",
    [
        {"represents_per_ha": 50},
        {"Expansion factor (trees/acre)": 50 * ACRE_HA},
        {"plot_area_m2": 200},
        {"Plot size (ha)": 0.02},
        {"Plot radius (m)": (200 / np.pi) ** 0.5},
    ],
    ids=lambda column: next(iter(column)),
)
def test_a_tally_adds_up_to_its_density(read, column):
    trees = tally()
    read(trees.drop(columns="density_per_ha").assign(**column)).assert_means(true_means(trees))


def test_trees_a_hectare_that_may_be_each_rows_are_asked_about(read):
    trees = tally()
    table = trees.drop(columns="density_per_ha").assign(**{"trees/ha": 50})
    with pytest.raises(InputError, match=r'add up to 2,600; .*represents_per_ha = "trees/ha"'):
        read(table)
    read(table, columns={"represents_per_ha": "trees/ha"}).assert_means(true_means(trees))
    assert {*read(table, columns={"density_per_ha": "trees/ha"}).means["density_per_ha"]} == {50}
    assert "density-or-weight" in read(trees.assign(density_per_ha=50)).notes


def test_the_plots_of_a_stand_are_averaged_and_a_filter_leaves_the_density_whole(read):
    trees = tally()
    plots = trees.drop(columns="density_per_ha").assign(plot=trees.index % 2, EXPF=100)
    read(plots).assert_means(true_means(trees))
    thick = read(plots.rename(columns={"dbh_cm": "D13 (cm)"}), where={"dbh_cm": {"min": 12}})
    thick.assert_means(true_means(trees[trees["dbh_cm"] >= 12]))


def test_trees_with_their_own_ring_counts_add_up_to_one_density(read):
    table = "stand,age,height_m,EXPF\nA,19,8,500\nA,20,9,500\nA,20,10,500\nA,21,11,500"
    assert read(table).means.iloc[0].tolist() == [20, 2000, 9.5]


def test_nested_plots_are_weighted_in_means_and_spreads(read):
    trees = tree_list(stands=1, trees=20, spread=0.35)
    times = np.where(trees["dbh_cm"] < trees["dbh_cm"].median(), 5, 1)
    whole = trees.loc[trees.index.repeat(times)]
    for column in ({"EXPF": 40 * times}, {"plot_area_m2": 250 / times}):
        found = read(trees.assign(**column))
        found.assert_means(true_means(whole))
        (mean,) = found.study.targets
        assert mean.counts["dbh_cm"] == round(60**2 / (10 * 25 + 10))
        assert mean.spreads["dbh_cm"] == pytest.approx(whole["dbh_cm"].std(), rel=0.04)
    assert "weights-unused" in read(trees.assign(EXPF=times), stands=None).notes


def test_weighted_means_do_not_depend_on_the_order_of_rows(read):
    trees = tree_list(trees=40).drop(columns="density_per_ha")
    trees["EXPF"] = 1e4 / trees["dbh_cm"] ** 2
    trees["height_m"] = trees["height_m"].where(trees["dbh_cm"] > trees["dbh_cm"].shift(1))
    first, second = (
        {t.stand: vars(t) for t in read(table).study.targets}
        for table in (trees, trees.sample(frac=1, random_state=1))
    )
    assert first == second


def test_diameter_classes_however_they_are_written(read):
    trees, classes = in_classes(tree_list(trees=200, spread=0.3), 4)
    stems = per_hectare(classes).rename(columns={"density_per_ha": "stems/ha"})
    ranges = stems.assign(dbh_cm=[f"{cm - 2:g}-{cm + 2:g}" for cm in stems["dbh_cm"]])
    counted = classes.rename(columns={"n": "Count"})
    empty = pd.concat([classes, classes[:1].assign(dbh_cm=40, height_m=None, n=0)])
    on_plots = counted.assign(density_per_ha=2e6 / counted["density_per_ha"])
    for table in (
        stems,
        ranges.rename(columns={"dbh_cm": "DBH class (cm)"}),
        counted,
        empty,
        on_plots.rename(columns={"density_per_ha": "plot_area_m2"}),
    ):
        read(table).assert_means(true_means(trees))
    assert read(stems.drop(columns="stand")).means["density_per_ha"].max() == 2600
    # Trees on a hectare do not say how many were measured.
    assert all(cell.mean.is_assumed for cell in read(stems).study.loss.cells)


def test_a_spacing_trial_and_a_mistyped_density_are_not_classes(read):
    trial = "age,stems/ha,dbh_cm,height_m\n20,4000,10,12\n20,2000,13,12\n20,1000,16,12"
    assert len(read(trial).means) == 3
    felled = "".join(f"\nA,20,{260 if cm == 12 else 2600},{cm},12" for cm in (8, 10, 12, 14, 16))
    with pytest.raises(InputError, match="two densities"):
        read("stand,age,stems/ha,dbh_cm,height_m" + felled)


def test_species_share_their_stands_density(read):
    means = true_means(tree_list())
    pine = means.assign(Species="Pine", density_per_ha=0.7 * means["density_per_ha"])
    birch = (means * [1, 0.3, 0.5, 0.4]).assign(Species="birch")
    for age in (birch["age"], birch["age"] - 4):
        table = pd.concat([pine, birch.assign(age=age)]).reset_index()
        with pytest.raises(
            InputError, match=r"'Species', with 2,600 trees .*\"Species\" = \"Pine\""
        ):
            read(table)
        read(table, where={"Species": "Pine"}).assert_means(means)


def test_a_tally_of_several_species_counts_all_and_measures_one(read):
    trees = tally()
    names = np.array(["birch", "pine", "Pine.", "\uff50ine"])
    trees = trees.assign(species=names[trees.index % 4])
    for table in (trees, trees.drop(columns="density_per_ha").assign(EXPF=50)):
        assert "species-mixed" in read(table).notes
        pines = read(table, where={"species": "pine"})
        pines.assert_means(true_means(trees[trees["species"] != "birch"]))
        assert pines.notes.keys() <= {"rows-weighted"}


@pytest.mark.parametrize(
    ("header", "living", "dead"),
    [
        ("Status", "live", "Dead"),
        ("status", "L", "D"),
        ("alive", True, False),
        ("dead", "", "x"),
        ("STATUSCD", 1, 2),
        ("remarks", "dead top", "snag"),
    ],
)
def test_dead_trees_are_in_no_mean_and_no_density(read, header, living, dead):
    trees = tally()
    snags = trees.groupby("stand").head(3).assign(height_m=0, dbh_cm=4, **{header: dead})
    table = pd.concat([snags, trees.assign(**{header: living})])
    found = read(table.drop(columns="density_per_ha").assign(EXPF=50))
    found.assert_means(true_means(trees))
    assert "line 2, line 3" in found.notes["dead-left-out"]


def test_unknown_codes_of_status_are_asked_about_and_counts_of_dead_trees_are_not_codes(read):
    trees = tree_list()
    assert "status-unknown" in read(trees.assign(status=trees.index % 2)).notes
    means = true_means(trees)
    read(means.assign(dead=[0, 1, 0, 1]).reset_index()).assert_means(means)


SERIES = "stand,age,stems/ha,height_m,dbh_cm,crop\nA,20,2200,12,14,\n{}\nA,30,1200,17,20,"


@pytest.mark.parametrize(
    "rows",
    [
        "A,25,2200,15,17,\nA,25,1200,15,19,",
        "A,25,1200,15,19,\nA,25,2200,15,17,",
        "A,25,2200,15,17,before\nA,25,1000,14,14,removed\nA,25,1200,15,19,after thinning",
    ],
)
def test_rows_before_and_after_a_thinning(read, rows):
    found = read(SERIES.format(rows))
    assert found.means["dbh_cm"].tolist() == [14, 17, 20] and "thinnings" in found.notes
    densities = [found.study.stands["A"].density_at(age) for age in (24, 25, 26)]
    assert densities == [2200, 2200, 1200]


def test_two_densities_that_no_thinning_explains_are_refused(read):
    with pytest.raises(InputError, match="two densities"):
        read(SERIES.format("A,25,2200,15,17,\nA,25,220,15,19,"))


def test_a_given_density_may_have_one_age_twice(read):
    curve = {"density": {"A": [[5, 3000], [25, 3000], [25, 1000]]}}
    stand = read("stand,age,height_m\nA,30,12", stands=curve).study.stands["A"]
    assert (stand.density_at(25), stand.density_at(26)) == (3000, 1000)


@pytest.mark.parametrize(
    ("header", "factor"), [("BAF", 2), ("BAF (ft2/acre)", 2 * ACRE_HA / 0.3048**2)]
)
def test_a_prism_counts_each_tree_by_its_basal_area(read, header, factor):
    table = f"stand,age,dbh_cm,height_m,{header}\nA,20,10,9,{factor}\nA,20,20,14,{factor}"
    thin, thick = (2 / (np.pi * radius_m**2) for radius_m in (0.05, 0.1))
    assert read(table).means.iloc[0].tolist() == pytest.approx([20, thin + thick, 10, 12])


def test_a_column_that_may_be_a_weight_is_pointed_out(read):
    trees = tree_list()
    assert "weights-unused" in read(trees.assign(weight=1 + 4 * (trees["dbh_cm"] < 12))).notes
    unitless = tally().drop(columns="density_per_ha").assign(plot_area=0.02)
    assert "units = { plot_area_m2" in read(unitless).notes["weights-unused"]
    read(unitless, units={"plot_area_m2": "ha"}).assert_means(true_means(tally()))
    assert not read(trees.assign(weight=trees["dbh_cm"] ** 2, area=3)).notes


def test_rows_of_two_kinds_of_tree_are_no_thinning(read):
    table = "stand,age,stems/ha,height_m,kind\nA,20,1500,12,{0}\nA,20,1000,9,{1}\nA,25,900,14,{0}"
    with pytest.raises(InputError, match="2,500 trees a hectare in all"):
        read(table.format("Scots pine", "birch"))
    with pytest.raises(InputError, match="two densities"):
        read(table.format("sosna", "brzoza"))

"""Heights and needles of only some trees. All stands here are simulated."""

import numpy as np
import pytest
from inventories import tree_list, true_means


def only_thickest(trees, name, count=3):
    ranks = trees.groupby("stand")["dbh_cm"].rank(ascending=False, method="first")
    return trees.assign(**{name: trees[name].where(ranks <= count)})


def test_the_heights_of_the_thickest_trees_give_the_mean_of_all(read):
    trees = tree_list(stands=6, trees=36, spread=0.25, noise=0)
    found = read(table := only_thickest(trees, "height_m"))
    assert (true_means(table)["height_m"] > 1.12 * true_means(trees)["height_m"]).all()
    found.assert_means(true_means(trees), 0.02)
    assert "subsample-estimated" in found.notes
    assert "subsample-unlike" in read(table, stands=None).notes


def test_needles_follow_their_own_power_of_dbh(read):
    trees = tree_list(stands=6, trees=36, spread=0.25)
    trees["needle_mass_kg"] = trees["dbh_cm"] ** 1.8 / 30
    read(only_thickest(trees, "needle_mass_kg", 6)).assert_means(true_means(trees), 0.05)


def test_the_error_of_an_estimate_covers_its_miss(read):
    misses = []
    for seed in range(12):
        trees = tree_list(seed, stands=5, trees=30, spread=0.25, noise=0.06)
        # Real curves level off, unlike the power that is fitted to them.
        relative = trees["dbh_cm"] / trees.groupby("stand")["dbh_cm"].transform("mean")
        trees["height_m"] *= (relative / (0.3 + 0.7 * relative)) ** 1.5 / relative**0.45
        truth = true_means(trees)["height_m"]
        cells = read(only_thickest(trees, "height_m", 5)).study.loss.cells
        heights = [cell for cell in cells if cell.name == "height_m"]
        misses += [(c.mean.value - truth[c.individual]) / c.mean.error for c in heights]
    assert 0.4 < np.sqrt(np.mean(np.square(misses))) < 1.3


def test_trees_that_were_drawn_at_random_keep_their_plain_mean(read):
    estimated = 0
    for seed in range(20):
        trees = tree_list(seed, trees=20)
        trees["height_m"] = trees["height_m"].where(trees.index % 4 == 0)
        if "subsample-estimated" in (found := read(trees)).notes:
            estimated += 1
        else:
            found.assert_means(true_means(trees))
    assert estimated == pytest.approx(0, abs=3)  # The risk is meant to be 4% for each table.


def test_a_class_without_a_height_gets_one_from_the_others(read):
    rows = [f"A,20,{cm},{stems},{3 * cm**0.5}" for cm, stems in ((12, 900), (16, 500), (20, 100))]
    found = read("\n".join(["stand,age,dbh_cm,stems/ha,height_m", "A,20,8,700,", *rows]))
    expected = np.average(3 * np.sqrt([8, 12, 16, 20]), weights=[700, 900, 500, 100])
    assert found.means["height_m"]["A"] == pytest.approx(expected)

"""Whorls, branches and age of trees without their clouds."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import calibrate
from calibrate.experiment.model_ages import _whorls_m
from calibrate.tree.whorls import find_whorls

AGES = ("whorl_age_low", "whorl_age", "whorl_age_high")


@pytest.fixture(scope="module")
def pine():
    return calibrate.simulate(rules="lignum+budview", years=14).tree


def undated(tree):
    return replace(tree, age=np.full(len(tree), np.nan))


def pole_with_limbs(joints_m, top_m, length_m=0.8):
    """One stem cylinder, and a level limb at each height."""
    count = len(joints_m)
    turn = 2.4 * np.arange(count)
    return calibrate.Tree.from_columns(
        parent=[-1] + [0] * count,
        order=[1] + [2] * count,
        start=np.outer(np.append(0, joints_m), [0, 0, 1]),
        axis=np.vstack([[0, 0, 1], np.column_stack([np.cos(turn), np.sin(turn), 0 * turn])]),
        length_m=np.append(top_m, np.broadcast_to(length_m, count)),
        radius_m=[0.05] + [0.01] * count,
    )


def test_known_ages_give_each_annual_shoot_and_the_exact_age(pine):
    stem = np.flatnonzero((pine.order == 1) & (pine.age > 0))[::-1]
    table = calibrate.whorls(pine)
    assert table["whorl"].tolist() == pine.age[stem].tolist()
    assert table["whorl_height_m"].to_numpy() == pytest.approx(pine.end[stem, 2])
    assert table["shoot_m"].to_numpy() == pytest.approx(pine.length_m[stem])
    assert table["stem_diameter_cm"].to_numpy() == pytest.approx(200 * pine.radius_m[stem])
    assert table["branches"].tolist() == [
        ((pine.parent == i) & (pine.order == 2)).sum() for i in stem
    ]
    assert table["seen"].all()
    assert [calibrate.measure(pine)[name] for name in AGES] == [14, 14, 14]


def test_branches_agree_with_a_plain_walk(pine):
    table = calibrate.branches(pine)
    for row, first in zip(table.itertuples(), find_whorls(pine).on_stem.segment, strict=True):
        axis = [first]
        while len(heirs := np.flatnonzero((pine.parent == axis[-1]) & (pine.order == 2))):
            axis.append(heirs[0])
        sides = pine.length_m[(pine.parent == pine.parent[axis[-1]]) & (pine.order == 3)]
        assert row.whorl == pine.age[first] + 1
        assert row.branch_length_m == pytest.approx(pine.length_m[axis].sum())
        assert row.branch_diameter_cm == pytest.approx(200 * pine.radius_m[first])
        assert abs(row.branch_angle_deg - np.degrees(np.arccos(pine.axis[first, 2]))) < 10
        if row.alive:
            assert row.tip_shoot_m == pytest.approx(pine.length_m[axis[-1]])
            assert row.side_shoots == len(sides)
            assert np.nan_to_num(row.side_shoot_m) * len(sides) == pytest.approx(sides.sum())


def test_azimuths_are_compass_bearings_and_a_bare_model_says_nothing_of_life():
    table = calibrate.branches(pole_with_limbs([1.0], 3))
    assert table.loc[0, ["azimuth_deg", "branch_angle_deg"]].tolist() == pytest.approx([90, 90])
    assert table[["whorl", "alive", "tip_shoot_m", "side_shoots"]].isna().all(axis=None)


def test_without_ages_the_rhythm_finds_the_same_whorls(pine):
    true, found = calibrate.whorls(pine), calibrate.whorls(undated(pine))
    columns = ["whorl_height_m", "branches"]
    assert found[columns].to_numpy() == pytest.approx(true[columns][: len(found)].to_numpy())
    assert found["branches"].sum() == true["branches"].sum()
    low, _, high = (calibrate.measure(undated(pine))[name] for name in AGES)
    assert low < 14 < high


@pytest.mark.parametrize("seed", range(10))
def test_a_missed_whorl_is_inferred_and_a_stray_twig_is_no_year(seed):
    random = np.random.default_rng(seed)
    *true_m, top_m = 2 + np.cumsum(random.uniform(0.3, 0.6) * random.lognormal(0, 0.1, 16))
    missed, stray = random.choice(np.arange(2, 13, 3), 2, replace=False)
    joints_m = np.repeat(np.delete(true_m, missed), 4) + random.normal(0, 0.015, 56)
    twig_m = (true_m[stray] + true_m[stray + 1]) / 2
    table = calibrate.whorls(pole_with_limbs([*joints_m, twig_m], top_m))[::-1]
    assert table["whorl_height_m"].to_numpy() == pytest.approx(true_m, abs=0.1)
    assert np.flatnonzero(~table["seen"]).tolist() == [missed]
    assert table["branches"].sum() == len(joints_m)


@pytest.mark.parametrize(("missed", "lowest"), [([], 0), ([3], 4), ([11], 0)])
def test_a_models_age_is_read_only_above_a_gap_in_the_lower_whorls(missed, lowest):
    *true_m, top_m = 2 + 0.45 * np.arange(16)
    scatter_m = np.random.default_rng(0).normal(0, 0.015, 4 * (15 - len(missed)))
    tree = pole_with_limbs(np.repeat(np.delete(true_m, missed), 4) + scatter_m, top_m)
    assert _whorls_m(tree) == pytest.approx(true_m[lowest:], abs=0.1)


@pytest.mark.parametrize("count", [0, 1, 5, 20, 60, 200])
def test_branches_at_random_heights_give_no_whorls_and_no_age(count):
    for seed in range(5):
        tree = pole_with_limbs(np.random.default_rng(seed).uniform(2, 10, count), 10)
        assert calibrate.whorls(tree).empty and len(calibrate.branches(tree)) == count
        assert [calibrate.measure(tree)[name] for name in AGES] == [None] * 3


@pytest.mark.parametrize("model", ["greenlab", "peach"])
def test_a_simulated_broadleaf_has_branches_but_no_whorls(model):
    tree = calibrate.simulate(model=model).tree
    assert calibrate.whorls(tree).empty and len(calibrate.branches(tree))


def test_an_undated_foot_keeps_the_dated_whorls_and_widens_the_age(pine):
    tree = replace(pine, age=np.where(pine.age > 6, np.nan, pine.age))
    heights_m = [calibrate.whorls(each)["whorl_height_m"].tolist() for each in (tree, pine)]
    assert heights_m[0] == heights_m[1][:7]
    low, _, high = (calibrate.measure(tree)[name] for name in AGES)
    assert low < 14 < high


@pytest.mark.filterwarnings("ignore::calibrate.InputWarning")
def test_real_pines_are_whorled_and_real_broadleaves_are_not(shared_data):
    for path in sorted((shared_data / "cylinders").iterdir()):
        table = calibrate.whorls(path)
        if path.name.startswith("pine"):
            assert 22 <= len(table) <= 30 and 0.3 < table["shoot_m"].median() < 0.55
        else:
            assert table.empty, path.name


def test_measure_writes_both_tables_and_a_picture(pine, tmp_path, command):
    calibrate.write_tree(pine, tmp_path / "pine.csv")
    command("measure", tmp_path / "pine.csv", "--out", tmp_path / "out")
    assert (tmp_path / "out" / "pine-whorls.png").exists()
    for name in ("whorls", "branches"):
        written, table = (
            pd.read_csv(tmp_path / "out" / f"pine-{name}.csv"),
            getattr(calibrate, name),
        )
        assert list(written) == list(table(pine)) and len(written) == len(table(pine))
    with pytest.raises(calibrate.InputError, match="not a folder"):
        calibrate.measure(pine, out=tmp_path / "pine.csv")


@pytest.mark.filterwarnings("error")
def test_any_tree_gives_tables_that_agree_with_each_other():
    for seed in range(150):
        random = np.random.default_rng(seed)
        count = random.integers(1, 60)
        ages = random.choice([np.nan, 0, 1, 2.5, 7, 1e9][: random.integers(1, 7)], count)
        tree = calibrate.Tree.from_columns(
            parent=[-1, *(random.integers(row) for row in range(1, count))],
            order=random.integers(1, 4, count),
            start=random.normal(0, random.choice([0, 0.01, 3]), (count, 3)),
            axis=random.normal(size=(count, 3)),
            length_m=random.choice([0, 0.3, 5], count),
            radius_m=random.choice([0, 0.05], count),
            age=np.nan_to_num(ages) if seed % 3 == 0 else ages,
        )
        whorls = find_whorls(tree)
        assert whorls.branches.sum() == (whorls.whorl_of > 0).sum()
        assert (np.diff(whorls.whorl_height_m) <= 0).all()
        assert whorls.age is None or whorls.age.low <= whorls.age.years <= whorls.age.high

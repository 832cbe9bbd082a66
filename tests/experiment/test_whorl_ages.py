"""Targets whose age comes from their whorls, or is checked against them."""

from dataclasses import replace

import numpy as np
import pytest

import calibrate
from calibrate.experiment.settings import TargetEntry
from calibrate.experiment.target_files import load_targets


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Cylinder models without ages: three simulated pines, and a broadleaf."""
    folder = tmp_path_factory.mktemp("aged")
    trees = {f"pine{years}": calibrate.simulate(years=years).tree for years in (6, 7, 16)}
    for name, tree in (trees | {"beech": calibrate.simulate(model="greenlab").tree}).items():
        calibrate.write_tree(replace(tree, age=np.full(len(tree), np.nan)), folder / f"{name}.csv")
    (folder / "table.csv").write_text("height_m,dbh_cm\n4,5\n")
    return folder


def loaded(folder, *entries):
    entries = [TargetEntry(**{"age": "from-whorls"} | entry) for entry in entries]
    return load_targets(entries, folder, observables={}, specific_needle_area=13.4)


def test_a_target_takes_the_age_of_its_whorls(folder):
    found = loaded(folder, {"file": "pine16.csv"})
    assert found.targets[0].age == calibrate.measure(folder / "pine16.csv")["whorl_age"]
    assert [note.code for note in found.notes] == ["age-from-whorls"]


@pytest.mark.parametrize(
    ("other", "tree", "ages"), [("pine7", "", 1), ("pine7", "same", 2), ("pine16", "", 2)]
)
def test_a_stand_has_one_age_unless_it_was_plainly_scanned_twice(folder, other, tree, ages):
    entries = ({"file": f"{name}.csv", "stand": "A", "tree": tree} for name in ("pine6", other))
    assert len({target.age for target in loaded(folder, *entries).targets}) == ages


@pytest.mark.parametrize(("file", "cause"), [("beech.csv", "no yearly"), ("table.csv", "a table")])
def test_what_has_no_whorls_is_refused(folder, file, cause):
    with pytest.raises(calibrate.InputError, match=cause):
        loaded(folder, {"file": file})


def test_a_tree_that_shows_no_whorls_takes_the_age_of_its_stand(folder):
    entries = ({"file": f"{name}.csv", "stand": "A"} for name in ("beech", "pine16"))
    with pytest.warns(calibrate.InputWarning, match="beech.csv.*the age of its stand"):
        ages = [target.age for target in loaded(folder, *entries).targets]
    assert ages == [calibrate.measure(folder / "pine16.csv")["whorl_age"]] * 2


@pytest.mark.parametrize(
    "stand", [["beech"], ["beech", "pine6", "pine16"], ["beech"] * 4 + ["pine16"]]
)
def test_a_stand_without_one_clear_age_lends_none(folder, stand):
    entries = [{"file": f"{name}.csv", "stand": "A"} for name in stand]
    with pytest.raises(calibrate.InputError, match=r"beech\.csv: shows no yearly"):
        loaded(folder, {"file": "pine7.csv", "stand": "B"}, *entries)


def test_only_a_stated_age_outside_the_range_gets_a_warning(folder):
    assert not loaded(folder, {"file": "pine16.csv", "age": 16}).notes
    with pytest.warns(calibrate.InputWarning, match="given as 40"):
        assert loaded(folder, {"file": "pine16.csv", "age": 40}).targets[0].age == 40


@pytest.mark.slow
def test_a_fit_by_height_at_the_wrong_pace_gets_a_warning(folder, tmp_path):
    pine = calibrate.read_tree(folder / "pine16.csv")
    slow = replace(pine, start=0.5 * pine.start, length_m=0.5 * pine.length_m)
    calibrate.write_tree(slow, tmp_path / "slow.csv")
    (tmp_path / "fit.toml").write_text(
        'rules = "lignum"\ntargets = [{ file = "slow.csv", age = "by-height" }]\n'
        'search = { method = "ga", evaluations = 3, replicates = 1 }'
    )
    with pytest.warns(calibrate.InputWarning, match="wrong pace"):
        calibrate.run(tmp_path / "fit.toml", tmp_path / "run", jobs=1, progress=False)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::calibrate.InputWarning")
def test_a_scanned_plot_is_one_stand_of_one_age(folder, tmp_path):
    trees = [calibrate.simulate(years=years).tree for years in (10, 11, 11, 12)]
    calibrate.scan_tree(trees, out=tmp_path / "plot.laz", spacing_m=3, step_deg=0.25, ground=True)
    ages = [target.age for target in loaded(tmp_path, {"file": "plot.laz"}).targets]
    assert len(ages) == 4 and len(set(ages)) == 1 and 10 <= ages[0] <= 13


@pytest.mark.parametrize("age", ['"from-whorls"', "7"])
def test_a_misfit_is_told_with_the_doubt_about_an_age_from_whorls(folder, tmp_path, age):
    (tmp_path / "fit.toml").write_text(
        f"rules = 'lignum'\ntargets = [{{ file = '{folder / 'pine7.csv'}', age = {age} }}]\n"
        "loss.weights = 'errors'\nparameters.free = ['bud_knee']\n"
        "parameters.fixed = { light_use_efficiency = 0.0004 }\n"
        "search = { method = 'gauss-newton', evaluations = 20 }"
    )
    results = calibrate.run(tmp_path / "fit.toml", tmp_path / "run", jobs=1, report=False)
    assert "does not fit" in results.verdicts["errors"]
    assert ("may be a year off" in results.verdicts["errors"]) == (age != "7")

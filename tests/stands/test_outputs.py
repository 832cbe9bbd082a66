"""What a run and its predictions write, and must leave alone. All stands are simulated."""

import os
import shutil
import warnings

import pandas as pd
import pytest
from stand_model import TRUTH, simulated_trees

import calibrate
from calibrate import InputError
from calibrate.report.text import describe

pytestmark = pytest.mark.filterwarnings("ignore::calibrate.InputWarning")
QUICK = {"jobs": 1, "progress": False}
NEW = pd.DataFrame({"stand": ["new"], "age": 20, "density_per_ha": 3000, "height_m": 9.0})


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.slow
def test_a_prediction_replaces_no_input_and_no_file_of_a_run(fit, tmp_path):
    fit(simulated_trees(1, stands=5), {"evaluations": 4})
    shutil.copy(tmp_path / "simulated.csv", tmp_path / "renamed.csv")
    with (tmp_path / "simulated.csv").open("a") as edited:
        edited.write("\n")
    NEW.to_csv(tmp_path / "new.csv")
    os.link(tmp_path / "new.csv", tmp_path / "linked.csv")
    before = contents(tmp_path)
    inputs = ["simulated.csv", "renamed.csv", "new.csv", "linked.csv", "experiment.toml"]
    for name in [*inputs, "run/ranking.csv", "run/tables/fit.csv", "out.xlsx"]:
        with pytest.raises(InputError, match=name.split("/")[-1]):
            calibrate.predict(tmp_path / "run", tmp_path / "new.csv", tmp_path / name, **QUICK)
    assert contents(tmp_path) == before
    for _ in range(2):
        calibrate.predict(tmp_path / "run", NEW, tmp_path / "run/mine.csv", draws=4, **QUICK)


@pytest.mark.slow
def test_the_draws_of_a_superseded_fit_are_removed(fit, tmp_path):
    fit(trees := simulated_trees(2, stands=5), {"evaluations": 4})
    calibrate.predict(tmp_path / "run", NEW, draws=4, **QUICK)
    fit(trees, {"evaluations": 4})
    assert (tmp_path / "run/tables/draws.crowded.errors.csv").exists()
    fit(trees, {"evaluations": 60})
    assert not (tmp_path / "run/tables/draws.crowded.errors.csv").exists()


def test_a_stand_whose_name_suits_a_file_keeps_it(fit, tmp_path):
    trees = simulated_trees(3, stands=4)
    names = dict(zip(trees["stand"].unique(), ["A/B", "A_B", "-5", "5"], strict=True))
    fit(trees.replace(names), {"evaluations": 4})
    for file, stand in {"A_B": "A_B", "5": "5", "A_B~2": "A/B", "5~2": "-5"}.items():
        assert f'for stand {stand}"' in (tmp_path / f"run/best/crowded.{file}.toml").read_text()


@pytest.mark.slow
def test_a_folder_that_cannot_be_written_predicts_from_the_draws_that_it_has(
    fit, tmp_path, monkeypatch
):
    fit(simulated_trees(4, stands=5), {"evaluations": 20}, report=True)
    expected = calibrate.predict(tmp_path / "run", NEW, draws=4, **QUICK)
    (tmp_path / "run/.lock").unlink(missing_ok=True)
    before, access = contents(tmp_path / "run"), os.access
    monkeypatch.setattr(
        os, "access", lambda path, mode: path != tmp_path / "run" and access(path, mode)
    )
    pd.testing.assert_frame_equal(calibrate.predict(tmp_path / "run", NEW, **QUICK), expected)
    with pytest.raises(InputError, match="copy the folder"):
        calibrate.predict(tmp_path / "run", NEW, draws=6, **QUICK)
    with pytest.raises(InputError, match="copy the folder"):
        calibrate.diagnose(tmp_path / "run", **QUICK)
    assert contents(tmp_path / "run") == before


@pytest.mark.slow
def test_the_words_of_a_note_do_not_make_a_run_unfinished(fit, tmp_path):
    simulated_trees(5, stands=5).to_csv(tmp_path / "unfinished-thinning.csv", index=False)
    results = fit("", {"evaluations": 4}, targets=[{"file": "unfinished-thinning.csv"}])
    assert any("unfinished" in note for note in results.notes)
    with warnings.catch_warnings(record=True, action="always") as caught:
        calibrate.predict(tmp_path / "run", NEW, draws=4, **QUICK)
    assert caught and not any("unfinished" in str(each.message) for each in caught)


def test_weights_of_ones_own_cannot_be_called_errors(fit):
    with pytest.raises(InputError, match="'errors' cannot name weights of your own"):
        fit(simulated_trees(6, stands=2), loss={"weights": [{"name": "errors", "LH": 1}]})


@pytest.mark.parametrize("stoutness", [TRUTH["stoutness"], 2.0])
def test_a_set_with_nothing_free_is_said_to_be_only_scored(fit, stoutness):
    fixed = TRUTH | {"stoutness": stoutness}
    printed = describe(fit(simulated_trees(7), parameters={"free": [], "fixed": fixed}))
    printed = " ".join(printed.split())
    assert "crowded was only scored" in printed and "As it was given, crowded" in printed
    assert not any(words in printed for words in ("at its best", "best fit", "1/1"))


@pytest.mark.slow
def test_a_stand_on_which_the_model_fails_is_named_and_the_others_are_predicted(fit, tmp_path):
    fit(simulated_trees(8, stands=5), {"evaluations": 4})
    with (tmp_path / "run/plugins/1-stand_model.py").open("a") as plugin:
        plugin.write(
            "\ndef young(self, parameters, years, grow=Stands.grow):\n"
            "    assert years < 60, 'too old'\n    return grow(self, parameters, years)\n"
            "Stands.grow = young\n"
        )
    both = pd.concat([NEW, NEW.assign(stand="old", age=70)])
    young, old = calibrate.predict(tmp_path / "run", both, draws=4, **QUICK).to_dict("records")
    assert young["dbh_cm"] > 0 and pd.isna(old["dbh_cm"]) and "too old" in old["remarks"]

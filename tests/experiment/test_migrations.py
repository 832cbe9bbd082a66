"""Runs of earlier formats, and the records that format 3 added."""

import json
import shutil
import sqlite3
import warnings
from contextlib import closing
from pathlib import Path

import pandas as pd
import pytest

import calibrate
from calibrate.experiment.run_folder.folder import reading

pytestmark = pytest.mark.filterwarnings("ignore::calibrate.InputWarning")
STORED = Path(__file__).parents[1] / "stored"
QUICK = {"jobs": 1, "progress": False, "report": False}


def query(run, statement):
    with closing(sqlite3.connect(run / "evaluations.sqlite")) as store, store:
        return store.execute(statement).fetchall()


def to_format_2(run):
    """Take from a run what format 2 did not have."""
    for statement in (
        "DROP TABLE labels",
        "ALTER TABLE searches DROP COLUMN followed",
        "ALTER TABLE searches DROP COLUMN converged",
        "ALTER TABLE searches DROP COLUMN emulator_error",
        "ALTER TABLE evaluations DROP COLUMN failure",
        "PRAGMA user_version = 2",
    ):
        query(run, statement)
    document = json.loads((run / "experiment.json").read_text("utf-8"))
    document |= {"format_version": 2, "notes": [note["message"] for note in document["notes"]]}
    (run / "experiment.json").write_text(json.dumps(document))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["format-1", "format-2", "format-2/stands"])
def test_an_earlier_run_is_read_untouched_and_then_extended(name, tmp_path):
    folder = Path(shutil.copytree(STORED / name, tmp_path / "kept"))
    run, path = folder / "run", folder / "experiment.toml"
    stored = {file: file.read_bytes() for file in run.glob("e*.*")}
    before = query(run, "SELECT search, number, loss FROM evaluations")
    assert calibrate.compare(run).fit is not None  # For format 1, the best is grown again.
    assert (calibrate.write_report(run).parent / "figures/trees.png").exists()
    assert stored == {file: file.read_bytes() for file in run.glob("e*.*")}

    path.write_text(path.read_text().replace("evaluations = ", "evaluations = 1"))
    with warnings.catch_warnings(record=True, action="always") as caught:
        results = calibrate.run(path, run, **QUICK)
    said = " ".join([*results.notes, *(str(each.message) for each in caught)])
    assert "TRUSTED" not in said and "retraced" not in said
    assert query(run, "PRAGMA user_version") == [(3,)]
    assert set(before) < set(query(run, "SELECT search, number, loss FROM evaluations"))
    pd.testing.assert_frame_equal(
        calibrate.compare(run).ranking, results.ranking.drop(columns="best_file")
    )


def test_an_earlier_run_keeps_the_measurements_that_it_was_fitted_to(tmp_path, monkeypatch):
    folder = Path(shutil.copytree(STORED / "format-2/stands", tmp_path / "kept"))
    monkeypatch.delattr("calibrate.experiment.planning.load_targets")  # No table is read again.
    path = folder / "experiment.toml"
    path.write_text(path.read_text().replace('["lignum", ', '["ebh", "lignum", '))
    assert "ebh" in calibrate.run(path, folder / "run", **QUICK).ranking["rules"].tolist()
    with reading(folder / "run") as run:
        spaces = run.study.spaces
    assert spaces["ebh"].own_bases["A"].curves["stand_density"][-1][1] == 9000


@pytest.mark.slow
@pytest.mark.parametrize("method", ["cma", "ga", "annealing", "gauss-newton", "least-squares"])
def test_recorded_convergence_is_what_a_replay_finds(experiment, tmp_path, method):
    found = []
    for budget in (7, 900):
        path = experiment({"method": method, "evaluations": budget, "replicates": 1})
        run = tmp_path / str(budget)
        recorded = calibrate.run(path, run, **QUICK).replicates["converged"].tolist()
        to_format_2(run)
        assert calibrate.compare(run).replicates["converged"].tolist() == recorded
        found += recorded
    assert True in found and False in found


def test_a_store_of_other_targets_is_refused(experiment, tmp_path):
    calibrate.run(experiment({"evaluations": 4}), tmp_path / "first", **QUICK)
    (tmp_path / "simulated.csv").write_text("age,height_m\n5,2\n")
    calibrate.run(experiment({"evaluations": 4}), tmp_path / "other", **QUICK)
    shutil.copy(tmp_path / "other/evaluations.sqlite", tmp_path / "first")
    with pytest.raises(calibrate.InputError, match="scores of other targets"):
        calibrate.compare(tmp_path / "first")

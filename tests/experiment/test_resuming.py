"""Resuming where a search rounds differently, extending a run, and doubting one."""

import sqlite3
from contextlib import closing
from functools import partial

import numpy as np
import pytest

import calibrate
from calibrate import InputError, InputWarning
from calibrate.search.stepping import Stepper

run = partial(calibrate.run, jobs=1, progress=False, report=False)
ONE = {"replicates": 1}


@pytest.fixture
def other_machine(monkeypatch):
    """Move every point that a search proposes, as another processor or library would."""
    ask = Stepper._ask

    def shift_by(amount):
        def shifted(self, points, *arguments, **options):
            return ask(self, points + amount, *arguments, **options)

        monkeypatch.setattr(Stepper, "_ask", shifted)

    return shift_by


def searched(rows):
    return [row for row in rows if row[0] == "search"]


def test_rounding_does_not_disturb_a_search(experiment, tmp_path, stored, other_machine):
    run(experiment(ONE | {"evaluations": 90}), tmp_path / "unbroken")
    run(experiment(ONE), tmp_path / "run")
    other_machine(2e-16)
    results = run(experiment(ONE | {"evaluations": 90}), tmp_path / "run")
    assert (
        "2 searches of curve, line could be retraced only to within rounding" in results.notes[-1]
    )
    losses = [[row[-1] for row in searched(stored(tmp_path / x))] for x in ("run", "unbroken")]
    np.testing.assert_allclose(*losses, rtol=1e-9)


@pytest.mark.parametrize("method", ["cma", "ga", "annealing", "least-squares"])
def test_a_search_that_cannot_be_retraced_goes_on_from_its_best(
    experiment, tmp_path, stored, other_machine, method
):
    def extend(name, *budgets):
        for evaluations in budgets:
            path = experiment(ONE | {"method": method, "evaluations": evaluations}, rules="curve")
            results = run(path, tmp_path / name)
        return results

    for name in ("at once", "in steps"):
        extend(name, 20)
        with closing(sqlite3.connect(tmp_path / name / "evaluations.sqlite")) as store, store:
            store.execute("DELETE FROM evaluations WHERE number = 17")  # It was under way.
    before = searched(stored(tmp_path / "at once"))
    other_machine(1e-6)
    results = extend("at once", 50)
    after = searched(stored(tmp_path / "at once"))
    assert after[:19] == before and len(after) == 50 and results.replicates["finished"].all()
    assert after[19][-1] == pytest.approx(min(row[-1] for row in before), rel=0.01)
    assert "could not be retraced" in calibrate.compare(tmp_path / "at once").notes[-1]
    extend("in steps", 30, 50)
    assert searched(stored(tmp_path / "in steps")) == after


def test_a_sample_that_cannot_be_retraced_is_set_aside(experiment, tmp_path, stored, other_machine):
    path = experiment(ONE, rules="line", loss={"weights": "balanced"})
    run(path, tmp_path / "run")
    with closing(sqlite3.connect(tmp_path / "run/evaluations.sqlite")) as store, store:
        store.execute("DELETE FROM weights")
        store.execute("DELETE FROM evaluations WHERE number >= 100")
    other_machine(1e-6)
    run(path, tmp_path / "run")
    purposes = [row[0] for row in stored(tmp_path / "run")]
    assert (purposes.count("pilot"), purposes.count("set aside 1")) == (240, 100)


def test_an_added_combination_extends_the_run(experiment, tmp_path, stored):
    run(experiment(rules="curve"), tmp_path / "extended")
    for name in ("extended", "whole"):
        run(experiment(), tmp_path / name)
    assert stored(tmp_path / "extended") == stored(tmp_path / "whole")
    rankings = [(tmp_path / name / "ranking.csv").read_bytes() for name in ("extended", "whole")]
    assert rankings[0] == rankings[1]


def test_balanced_weights_stay_when_a_combination_is_added(experiment, tmp_path):
    first = run(experiment(ONE, rules="line", loss={"weights": "balanced"}), tmp_path / "run")
    second = run(experiment(ONE, loss={"weights": "balanced"}), tmp_path / "run")
    assert second.weights == first.weights and len(second.ranking) == 2
    assert "the weights 'balanced' were set before curve joined the run" in second.notes


@pytest.mark.parametrize("evaluations", [60, 80])
def test_an_added_combination_that_fails_can_be_taken_out_again(
    experiment, tmp_path, monkeypatch, evaluations
):
    with (tmp_path / "toy_model.py").open("a") as plugin:
        plugin.write(
            "Toy.complete = lambda self, x: x if x.rules == 'line' or not x.seed else 1 / 0"
        )
    run(experiment(ONE, rules="line"), tmp_path / "run")
    manifest = (tmp_path / "run/experiment.json").read_bytes()
    with pytest.raises(InputError, match="evaluations of curve failed"):
        run(experiment(ONE | {"evaluations": evaluations}), tmp_path / "run")
    assert evaluations > 60 or (tmp_path / "run/experiment.json").read_bytes() == manifest
    results = run(experiment(ONE | {"evaluations": evaluations}, rules="line"), tmp_path / "run")
    assert "unfinished" not in results.verdicts["standard"]


def test_a_refused_extension_leaves_every_byte(experiment, tmp_path):
    with (tmp_path / "toy_model.py").open("a") as plugin:
        plugin.write("import threading\nToy.lock = threading.Lock()")
    run(experiment(ONE), tmp_path / "run")
    files = {path: path.read_bytes() for path in (tmp_path / "run").rglob("*.*")}
    with pytest.raises(InputError, match="cannot be sent"):
        run(experiment({"evaluations": 80}), tmp_path / "run", jobs=2)
    assert files == {path: path.read_bytes() for path in (tmp_path / "run").rglob("*.*")}


def test_losses_that_do_not_come_back_are_said_first(experiment, tmp_path):
    plugin = tmp_path / "toy_model.py"
    plugin.write_text(plugin.read_text().replace("default_rng(parameters.seed)", "default_rng()"))
    path = experiment(ONE, rules="line", parameters={"fixed": {"noise": 0.1}})
    with pytest.warns(InputWarning, match="CANNOT BE TRUSTED: 12 of the best"):
        results = run(path, tmp_path / "run", report=True)
    for each in (results, calibrate.compare(tmp_path / "run")):
        assert "own_folder=True" in each.notes[0]
        assert each.verdicts["standard"].startswith("Do not rely on this")
    page = (tmp_path / "run/report.html").read_text(encoding="utf-8")
    assert "CANNOT BE TRUSTED" in page and '"verdict">Do not rely on this' in page


@pytest.mark.filterwarnings("error:THESE FITS")
def test_a_model_that_draws_from_its_seed_is_not_doubted(experiment, tmp_path):
    results = run(experiment(ONE, parameters={"fixed": {"noise": 0.1}}), tmp_path / "run")
    assert "TRUSTED" not in " ".join(results.notes)

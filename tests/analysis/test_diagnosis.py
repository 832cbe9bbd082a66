"""Diagnostics of a made-up model whose answers are known, and of LIGNUM's known scale."""

import json
import shutil
import sqlite3
from contextlib import closing
from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import calibrate
from calibrate.analysis.diagnostics.identifiability import STEPS, WALKERS, trade_offs
from calibrate.analysis.diagnostics.probing import Noise, Probed
from calibrate.analysis.diagnostics.profiles import is_flat
from calibrate.analysis.diagnostics.scales import absorbed_by
from calibrate.analysis.diagnostics.sensitivity import NOISE, Design
from calibrate.analysis.diagnostics.sentences import findings
from calibrate.analysis.fit.best import best_fit
from calibrate.experiment.run_folder.folder import reading, writing
from calibrate.loss.score import Score
from calibrate.search.ridges import follow_ridges
from calibrate.workflows.regrowing import regrow

PLUGIN = """
import calibrate
from calibrate import GrowthEnded, Parameter, Stage

class Pole(calibrate.Model):
    name = "pole"
    parameters = [
        Parameter("light", 1, (0.5, 2)),
        Parameter("efficiency", 1, (0.5, 2)),
        Parameter("demand", 1, (0.5, 2), symbol="d"),
        Parameter("thickening", 0.5, (0.1, 1)),
        Parameter("crowding", 1, (0.5, 4)),
        Parameter("unused", 0.5, (0, 1)),
        Parameter("drought", 0.2, (0, 1)),
    ]

    def grow(self, parameters, years):
        given = parameters.values
        for age in range(1, years + 1):
            if given["drought"] > 0.8 and age > 2:
                raise GrowthEnded("dead", "drought")
            supply = given["light"] * given["efficiency"] / given["demand"]
            values = {
                "height_m": age * supply * given["demand"],
                "dbh_cm": age * given["thickening"],
                "needle_area_m2": age / given["crowding"],
            }
            history = values | {"supply": supply}
            acted = {"sun": age, "frost": 0}
            yield Stage(age=age, history=history, observe=values.get, acted=acted)

calibrate.register_model(Pole())
"""
EXPERIMENT = """
model = "pole"
plugins = ["pole.py"]
targets = [{ file = "poles.csv" }]
loss.weights = [{ LH = 1, DBH = 1, LA = 10 }]
search = { method = "cma", evaluations = 600, replicates = 2 }
"""


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    home = tmp_path_factory.mktemp("poles")
    (home / "pole.py").write_text(PLUGIN)
    (home / "poles.csv").write_text("age,height_m,dbh_cm,needle_area_m2\n5,5,6,2.5\n10,10,12,5\n")
    (home / "poles.toml").write_text(EXPERIMENT)
    calibrate.run(home / "poles.toml", home / "run", jobs=1, progress=False, report=False)
    return home / "run"


@pytest.fixture(scope="module")
def diagnosed(finished):
    folder = shutil.copytree(finished, finished.with_name("diagnosed"))
    return folder, calibrate.diagnose(folder, jobs=1, progress=False)


@pytest.fixture
def without_report(monkeypatch):
    monkeypatch.setattr("calibrate.workflows.reporting.write_page", lambda *arguments: None)


def finding(diagnosis, words):
    (found,) = [sentence for sentence in diagnosis.findings if words in sentence]
    return found


def execute(folder, statement):
    with closing(sqlite3.connect(folder / "evaluations.sqlite")) as connection, connection:
        return connection.execute(statement).fetchall()


def test_a_scale_is_told_from_an_unused_parameter_and_from_a_divisor(diagnosed):
    table = diagnosed[1].parameters.set_index("parameter")
    assert table.loc[table["absorbed_by"] != "", "absorbed_by"].to_dict() == {"demand": "supply"}
    assert list(table.index[table["flat"]]) == ["demand", "unused"]
    assert finding(diagnosed[1], "only a scale").startswith("demand (d) ")
    assert finding(diagnosed[1], "no trend").endswith("along unused.")


def test_only_the_factors_of_a_product_trade_off(diagnosed):
    ((first, second, correlation),) = diagnosed[1].trade_offs.to_numpy()
    assert (first, second) == ("light", "efficiency")
    assert correlation < -0.9


def test_ranges_come_near_the_closed_form_and_never_pass_it(diagnosed):
    diagnosis = diagnosed[1]
    table = diagnosis.parameters.set_index("parameter")
    # The loss is 125 ((light efficiency - 1)^2 + (thickening - 1.2)^2 + 10 (1 / crowding - 0.5)^2).
    slack = ((diagnosis.equal_loss - 125 * 0.2**2) / 1250) ** 0.5
    low, high = 1 / (0.5 + slack), 1 / (0.5 - slack)
    assert low <= table.loc["crowding", "low"] < table.loc["crowding", "high"] <= high
    assert table.loc["crowding", "high"] - table.loc["crowding", "low"] > 0.7 * (high - low)
    assert table.loc["light", "share_of_bounds"] > 0.95
    assert 0.75 < table.loc["drought", "high"] <= 0.8
    assert (diagnosis.equal_fits["loss"] <= diagnosis.equal_loss).all()


def test_profiles_follow_the_closed_form(diagnosed):
    profile = diagnosed[1].profiles.query("parameter == 'thickening'")
    assert profile["value"].iloc[[0, -1]].tolist() == [0.1, 1]
    np.testing.assert_allclose(profile["loss"], 125 * (profile["value"] - 1.2) ** 2, atol=0.3)


def test_bounds_idle_rules_and_dead_trees_are_named(diagnosed):
    diagnosis = diagnosed[1]
    assert finding(diagnosis, "thickening is at").startswith("thickening is at its upper bound, 1;")
    assert finding(diagnosis, "never acted").startswith("The rule frost ")
    assert f"({diagnosis.outcomes['dead']} dead)" in finding(diagnosis, "sensitivity sample")
    effects = diagnosis.sensitivity.set_index("parameter")["effect"]
    assert effects["drought"] > 0.5 > effects[NOISE] > 0
    assert effects[["unused", "demand"]].max() < 1e-9


def test_the_report_shows_a_diagnosis_until_its_fit_is_bettered(diagnosed, tmp_path):
    folder = shutil.copytree(diagnosed[0], tmp_path / "run")
    assert "demand (d) is only a scale" in (folder / "report.html").read_text("utf-8")
    saved = pd.read_csv(folder / "tables" / "trade_offs.pole.own.csv")
    pd.testing.assert_frame_equal(saved, diagnosed[1].trade_offs)
    assert (folder / "figures" / "trade_offs.pole.own.pdf").exists()

    execute(
        folder, "UPDATE evaluations SET loss = 0.1, status = 'ok' WHERE search = 1 AND number = 5"
    )
    page = calibrate.write_report(folder).read_text("utf-8")
    assert "out of date" in page
    assert "only a scale" not in page
    assert not list(folder.glob("*/*.pole.own.*"))


@pytest.mark.slow
def test_it_resumes_on_other_workers_to_the_same_result(diagnosed, tmp_path, command):
    folder = shutil.copytree(diagnosed[0], tmp_path / "run")
    ours = "search IN (SELECT id FROM searches WHERE purpose IN ('walk', 'ridges', 'profiles'))"
    kept = f"SELECT seconds FROM evaluations WHERE {ours} AND number < 100"
    before = execute(folder, kept)
    execute(folder, f"DELETE FROM evaluations WHERE {ours} AND number >= 100")
    execute(folder, "UPDATE searches SET ended = 0 WHERE purpose = 'ridges'")
    found = json.loads(command("diagnose", folder, "--jobs", 2, "--json").stdout)
    assert found["findings"] == diagnosed[1].findings
    pd.testing.assert_frame_equal(pd.DataFrame(found["equal_fits"]), diagnosed[1].equal_fits)
    assert execute(folder, kept) == before


def test_sobol_adds_only_its_own_sample(diagnosed, tmp_path, without_report):
    folder = shutil.copytree(diagnosed[0], tmp_path / "run")
    ((before,),) = execute(folder, "SELECT count(*) FROM evaluations")
    diagnosis = calibrate.diagnose(folder, method="sobol", samples=50, jobs=1, progress=False)
    assert execute(folder, "SELECT count(*) FROM evaluations") == [(before + 64 * (8 + 2),)]
    assert diagnosis.sensitivity["parameter"][0] in ("drought", "crowding")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "sobel"}, "did you mean 'sobol'"),
        ({"samples": 1}, "must be from 4"),
        ({"weights": "size"}, "unknown weights 'size'; choose from: own"),
        ({"rules": "poles"}, "did you mean 'pole'"),
    ],
)
def test_bad_requests_are_refused_before_any_work(finished, options, message):
    with pytest.raises(calibrate.InputError, match=message):
        calibrate.diagnose(finished, jobs=1, **options)
    assert not execute(finished, "SELECT * FROM searches WHERE purpose = 'jitter'")


@pytest.mark.slow
def test_a_dead_fit_of_one_parameter_is_called_a_failure(finished, command):
    experiment, folder = finished.with_name("dry.toml"), finished.with_name("dry")
    only = 'parameters = { free = ["light"], fixed = { drought = 1 } }'
    experiment.write_text(EXPERIMENT.replace("600", "10") + only)
    calibrate.run(experiment, folder, jobs=1, progress=False, report=False)
    printed = command("diagnose", folder, "--jobs", 1).stdout
    assert "- The fitted tree is dead (after year 2: drought)" in printed
    assert "only a scale" not in printed
    assert printed.endswith(f"Report: {folder / 'report.html'}\n")


def test_a_running_folder_is_left_alone(finished):
    with writing(finished), pytest.raises(calibrate.InputError, match="in use"):
        calibrate.diagnose(finished, jobs=1)


@pytest.mark.parametrize(
    ("method", "samples", "expected"), [("morris", 10, [3, 1, 0]), ("sobol", 1024, [0.9, 0.1, 0])]
)
def test_indices_of_a_linear_log_loss(method, samples, expected):
    probe = SimpleNamespace(space=SimpleNamespace(names=["a", "b", "c"]), seed=lambda purpose: 1)
    design = Design(probe, method, samples)
    table = design.indices(np.exp(design.points @ [3, -1, 0]), floor=0).set_index("parameter")
    np.testing.assert_allclose(table.loc[["a", "b", "c"], "effect"], expected, atol=0.02)
    assert (table["low"] <= table["effect"]).all()
    assert (table["effect"] <= table["high"]).all()

    losses = np.ones(len(design.points))
    losses[::7] = np.inf
    assert (design.indices(losses, floor=0)["effect"] == 0).all()


def test_a_small_sure_effect_is_not_called_the_largest(diagnosed):
    rows = [("light", 0.4, 0, 0.8), ("crowding", 0.01, 0.009, 0.011), (NOISE, 0, 0, 0)]
    table = pd.DataFrame(rows, columns=["parameter", "effect", "low", "high"])
    jittered = Probed(np.zeros((1, 7)), np.ones(1), ["ok"])
    found = findings(replace(diagnosed[1], sensitivity=table), Score(5, (), "ok"), jittered)
    assert not any("most sensitive" in sentence for sentence in found)
    assert "most sensitive" in " ".join(diagnosed[1].findings)


def test_noise_alone_is_no_trend():
    random, noise = np.random.default_rng(1), Noise(level=1, spread=0.01, limit=1.1)
    rough = random.lognormal(0, 0.3, (100, 45))
    assert sum(is_flat(pd.Series(row), noise) for row in rough) >= 98
    assert sum(is_flat(pd.Series(row * np.geomspace(1, 6, 45)), noise) for row in rough) <= 2


def test_a_narrow_curved_ridge_is_followed_to_its_ends_among_many_parameters():
    def residuals(points):
        product = (0.5 + 1.5 * points[:, 0]) * (0.5 + 1.5 * points[:, 1])
        return np.column_stack([50 * (product - 1), 10 * (points[:, 2:] - 0.5)])

    def recorded(points):
        seen.extend(points)
        return list(residuals(points))

    seen = []
    follow_ridges(np.array([1 / 3, 1 / 3, *[0.5] * 12]), 1.0, SimpleNamespace(residuals=recorded))
    good = np.array(seen)[np.square(residuals(np.array(seen))).sum(axis=1) <= 1]
    np.testing.assert_allclose(np.ptp(good, axis=0), [1, 1, *[0.2] * 12], rtol=0.05)


def test_two_separate_optima_are_no_trade_off():
    count = WALKERS * STEPS
    values = np.random.default_rng(1).normal(0, 0.1, (count, 2)) + (np.arange(count) % 2)[:, None]
    assert pd.DataFrame(values).corr("spearman").iloc[0, 1] > 0.7
    assert trade_offs(["a", "b"], Probed(values, np.zeros(count), ["ok"] * count), 1).empty


def test_p2_is_the_only_scale_of_lignum(tmp_path):
    (tmp_path / "pine.csv").write_text("age,height_m,needle_area_m2\n9,3.2,14\n")
    (tmp_path / "pine.toml").write_text(
        'rules = ["lignum+boost", "vigor"]\ntargets = [{ file = "pine.csv" }]\n'
        "search = { evaluations = 10, replicates = 1 }"
    )
    calibrate.run(tmp_path / "pine.toml", tmp_path / "run", jobs=1, progress=False, report=False)
    with reading(tmp_path / "run") as run:
        for rules, space in run.study.spaces.items():
            fitted = best_fit(run, rules, "standard").sets[""]

            def grown(name, value, fitted=fitted):
                return regrow(run.study, "", replace(fitted, values=fitted.values | {name: value}))

            found = {free.name: absorbed_by(free, partial(grown, free.name)) for free in space.free}
            assert {name: by for name, by in found.items() if by} == {"full_light_factor": "lambda"}

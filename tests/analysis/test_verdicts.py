"""Whole runs on simulated heights, each on a thing that must not move a verdict."""

import shutil
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import tomli_w

import calibrate

AGES = np.arange(4, 44, 4)
CURVES = """
import math
import calibrate
from calibrate import Parameter

class Curves(calibrate.Model):
    name = "curves"
    parameters = (
        Parameter("top", 20, (10, 40)),
        Parameter("rate", 0.05, (0.01, 0.2)),
        Parameter("shape", 2, (1, 4), whole=True),
        Parameter("wave", 0, (-1, 1)),
    )

    def combinations(self):
        return ("right", "twin", "wrong", "poor", "dead", "counted", "wavy")

    def uses(self, rules, name):
        return {"shape": "counted", "wave": "wavy"}.get(name, rules) == rules

    def grow(self, parameters, years):
        values, rules = parameters.values, parameters.rules
        shape = {"wrong": 1.2, "counted": values["shape"]}.get(rules, 2)
        assert shape == 1.2 or shape % 1 == 0
        for age in range(1, years + 1):
            if rules == "dead" and age > 38:
                raise calibrate.GrowthEnded("dead", "of old age")
            height = values["top"] * (1 - math.exp(-values["rate"] * age)) ** shape
            height += values["wave"] * math.sin(age) + 100 * (rules == "poor")
            yield calibrate.Stage(age=age, observe={"height_m": height}.get)

calibrate.register_model(Curves())
"""


def fit(folder, name, rules, scatter_m=0.0, bounds=None, **search):
    (folder / "curves.py").write_text(CURVES)
    heights = 25 * (1 - np.exp(-0.06 * AGES)) ** 2
    heights = (heights + np.random.default_rng(1).normal(0, scatter_m, len(AGES))).round(2)
    rows = [f"{age},{height}" for age, height in zip(AGES, heights, strict=True)]
    (folder / "simulated.csv").write_text("\n".join(["age,height_m", *rows]))
    document = {
        "model": "curves",
        "rules": rules,
        "plugins": ["curves.py"],
        "targets": [{"file": "simulated.csv"}],
        "parameters": {"bounds": bounds or {}},
        "search": {"method": "gauss-newton", "replicates": 2} | search,
    }
    (folder / f"{name}.toml").write_text(tomli_w.dumps(document))
    return calibrate.run(
        folder / f"{name}.toml", folder / name, jobs=1, progress=False, report=False
    )


@pytest.fixture
def run(tmp_path):
    return partial(fit, tmp_path)


@pytest.mark.parametrize("rate", [[0.01, 0.2], [0.001, 2], [0.0001, 100]])
def test_the_width_of_the_bounds_does_not_change_a_fits_loss(run, rate):
    results = run("run", ["wrong", "right"], bounds={"rate": rate}, method="cma", evaluations=500)
    assert results.verdicts["standard"].startswith("right fits best")
    assert results.ranking["loss"][0] < 0.05 * len(AGES) * 0.005**2  # That of the rounding.


def test_a_loss_does_not_depend_on_the_rivals_and_the_dead_cannot_win(run):
    two, three = (
        run(name, rules, evaluations=40).ranking.set_index("rules")
        for name, rules in (("two", ["dead", "wrong"]), ("three", ["dead", "wrong", "poor"]))
    )
    assert two["loss"].to_dict() == three["loss"][two.index].to_dict()
    assert three.index.tolist() == ["wrong", "poor", "dead"]
    assert three["loss"]["dead"] < three["loss"]["poor"] and three["chance_best"]["dead"] == 0


@pytest.mark.parametrize(("method", "enough"), [("cma", 500), ("ga", 2500), ("gauss-newton", 400)])
def test_a_search_has_converged_only_when_its_method_has_stalled(run, method, enough):
    short = run("run", "wrong", method=method, evaluations=25, replicates=1)
    assert not short.replicates["converged"].any()
    assert "had not converged, so raise evaluations" in short.verdicts["standard"]
    assert (
        run("run", "wrong", method=method, evaluations=enough, replicates=1)
        .replicates["converged"]
        .all()
    )


def test_equals_are_not_told_apart_and_a_spare_parameter_wins_nothing(run):
    results = run("run", ["right", "twin", "wavy", "wrong"], scatter_m=0.1)
    ranking = results.ranking.set_index("rules")
    assert ranking.index[0] == "wavy" and ranking["chance_best"]["wavy"] < 0.6
    assert ranking["among_best"].to_dict() == {
        "wavy": True,
        "right": True,
        "twin": True,
        "wrong": False,
    }
    assert ranking["chance_best"].sum() == pytest.approx(1)


@pytest.mark.parametrize("method", ["cma", "least-squares", "gauss-newton"])
def test_a_whole_number_is_fitted(run, tmp_path, method):
    run("run", "counted", method=method, evaluations=600)
    best = calibrate.simulate(tmp_path / "run/best/counted.toml").parameters.values
    assert (best["shape"], best["top"]) == (2, pytest.approx(25, rel=0.01))


def test_the_verdict_says_what_it_does_not_cover(run):
    assert "Raise replicates" in run("one", ["right", "wrong"], replicates=1).verdicts["standard"]
    assert "nothing to rank" in run("alone", "right").verdicts["standard"]
    assert run("dead", "dead", evaluations=9).verdicts["standard"].count("No search grew a tree")


def test_three_pines_on_the_wrong_site_do_not_fit_and_boost_costs_nothing(tmp_path):
    shutil.copy(Path(__file__).parents[2] / "data/calluna-pines.csv", tmp_path)
    (tmp_path / "pines.toml").write_text(
        'rules = ["lignum", "lignum+boost"]\ntargets = { file = "calluna-pines.csv" }\n'
        "loss.weights = { LH = 0.02, LA = 0.0003, DBH = 0.005, CB = 0.02 }\n"
        "search = { evaluations = 15, replicates = 2 }"
    )
    results = calibrate.run(
        tmp_path / "pines.toml", tmp_path / "run", jobs=1, progress=False, report=False
    )
    verdict = results.verdicts["own"]
    assert verdict.startswith("The model does not fit") and "free light_use_efficiency" in verdict
    assert results.additions["usefulness"][0] >= -1e-6 and results.ranking["among_best"].all()
    assert "cover the luck of the search alone" in verdict

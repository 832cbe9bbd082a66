"""What the report holds, for runs of every kind."""

import base64
import html
import re
import shutil
import sqlite3
from contextlib import closing
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pytest

import calibrate
from calibrate.experiment.planning import plan_study
from calibrate.experiment.run_folder import folder as run_folder
from calibrate.report import panels, scenes
from calibrate.report.shown_fits import Pane, View

PLUGIN = """
import calibrate

class Stick(calibrate.Model):
    name = "stick"
    parameters = [
        calibrate.Parameter("rate", 1, (0.1, 2)),
        calibrate.Parameter("lifespan", 50),
    ]
    observables = [calibrate.Observable("ring_mm")]

    def grow(self, parameters, years):
        for age in range(1, years + 1):
            if age > parameters.values["lifespan"]:
                raise calibrate.GrowthEnded("dead", "<old age>")
            size = age * parameters.values["rate"]
            values = {"height_m": size, "dbh_cm": 2 * size, "ring_mm[1]": size / 10}
            yield calibrate.Stage(age=age, observe=values.get)

calibrate.register_model(Stick())
"""
STICKS = """
model = "stick"
plugins = ["stick.py"]
loss.weights = [{ LH = 1, DBH = 1, ring_mm = 1 }]
"""


def text_of(folder):
    page = (folder / "report.html").read_text("utf-8")
    return html.unescape(" ".join(page[: page.index("</footer>")].split()))


def sections(folder):
    return re.findall(r'<section id="(\w+)"', text_of(folder))


def run_sticks(home, table, settings):
    (home / "stick.py").write_text(PLUGIN)
    (home / "sticks.csv").write_text(table)
    (home / "sticks.toml").write_text(STICKS + settings)
    calibrate.run(home / "sticks.toml", home / "run", jobs=1, progress=False)
    return home / "run"


def test_the_verdict_comes_first_and_every_link_leads_to_a_file(pine_run):
    assert sections(pine_run) == [
        *("verdict", "ranking", "usefulness", "trees", "growth", "terms"),
        *("convergence", "fits", "diagnostics", "repeat"),
    ]
    text = text_of(pine_run)
    assert all(verdict in text for verdict in calibrate.compare(pine_run).verdicts.values())
    assert "Held out" in text
    assert "all simulated" in text
    sources = re.findall(r'source = "([^:]*)', text)
    assert sources == ["fitted in pines.toml, to simulated targets"] * 2
    linked = {pine_run / unquote(path) for path in re.findall(r'href="(\w+/[^"]+)"', text)}
    assert linked == {*pine_run.glob("figures/*"), *pine_run.glob("tables/*")}
    assert (
        len(list(pine_run.glob("figures/*.pdf"))) == len(list(pine_run.glob("figures/*.png"))) == 9
    )


def test_the_tables_hold_the_fit_that_the_run_saved(pine_run):
    first = pd.read_csv(pine_run / "ranking.csv").iloc[0]
    grown = calibrate.measure(calibrate.simulate(pine_run / first["best_file"]).tree)
    own = f"rules == '{first['rules']}' and weights == 'standard'"
    predictions = pd.read_csv(pine_run / "tables" / "predictions.csv").query(f"{own} and age == 6")
    for name, value in predictions.set_index("quantity")["simulated_value"].items():
        assert value == pytest.approx(grown[name])
    assert predictions["target"].str.startswith("'=").all()
    convergence = pd.read_csv(pine_run / "tables" / "convergence.csv").query(own)
    assert convergence["best_loss"].min() == pytest.approx(first["best_loss"])


def test_the_printed_experiment_is_the_one_that_was_run(pine_run):
    page = (pine_run / "report.html").read_text("utf-8")
    copy = pine_run.with_name("copy.toml")
    printed = re.search(r'<pre id="experiment"[^>]*>(.*?)</pre>', page, re.DOTALL)[1]
    copy.write_text(html.unescape(printed), encoding="utf-8")
    with run_folder.reading(pine_run) as run:
        assert plan_study(copy).settings == run.study.settings


@pytest.mark.slow
def test_a_run_that_is_still_going(pine_run, tmp_path, command):
    folder = shutil.copytree(pine_run, tmp_path / "run")
    with closing(sqlite3.connect(folder / run_folder.STORE)) as connection, connection:
        connection.execute("DELETE FROM evaluations WHERE search > 1 OR number > 3")
    with run_folder.writing(folder):
        assert command("report", folder).stdout.strip().endswith("report.html")
    assert "Provisional, since the run is unfinished" in text_of(folder)
    assert "trees" in sections(folder)
    assert "usefulness" not in sections(folder)


def test_a_run_without_an_evaluation(pine_run, tmp_path):
    experiment = pine_run.with_name("pines.toml")
    with run_folder.starting(plan_study(experiment), experiment, tmp_path):
        assert calibrate.write_report(tmp_path) == tmp_path / "report.html"
    assert sections(tmp_path) == ["verdict", "repeat"]
    assert "nothing to rank" in text_of(tmp_path)


@pytest.mark.slow
def test_least_squares_by_tree_on_a_model_without_geometry(tmp_path, monkeypatch):
    rows = [
        f"{tree},{age},1,{age * rate + 0.01 * (-1) ** age},{age * rate / 10}\n"
        for tree, rate in (("slow", 0.5), ("$fast_{$", 1.5))
        for age in range(1, 61)
    ]
    folder = run_sticks(
        tmp_path,
        "tree,age,position,height_m,ring_mm\n" + "".join(rows),
        """
        targets = [{ file = "sticks.csv" }]
        parameters = { per_tree = ["rate"], fixed = { lifespan = 100 } }
        search = { method = "least-squares", evaluations = 40, replicates = 1 }
        """,
    )
    assert "trees" not in sections(folder)
    assert "Standard error" in text_of(folder)
    assert (folder / "report.html").stat().st_size < 1e6
    estimates = pd.read_csv(folder / "tables" / "estimates.csv")
    np.testing.assert_allclose(estimates["estimate"], [0.5, 1.5], atol=1e-3)
    predictions = pd.read_csv(folder / "tables" / "predictions.csv")
    assert len(predictions) == 240
    np.testing.assert_allclose(
        predictions["simulated_value"], predictions["target_value"], atol=0.02
    )

    found, notes = calibrate.import_parameters(folder, out=tmp_path / "sets" / "slow.toml")
    assert (tmp_path / "sets" / found.plugins[0]).read_text() == PLUGIN
    assert "each has a set of its own" in notes[-1]

    # Without the model the errors cannot be found again, so those of the run must stay.
    monkeypatch.setattr("calibrate.models.registry._models", {})
    next(folder.glob("plugins/*")).write_text("pass")
    with pytest.warns(calibrate.InputWarning, match="unknown model 'stick'"):
        calibrate.write_report(folder)
    assert pd.read_csv(folder / "tables" / "estimates.csv").equals(estimates)


def test_a_dead_best_tree_and_then_a_missing_model(tmp_path, monkeypatch):
    folder = run_sticks(
        tmp_path,
        "height_m,dbh_cm\n2,4\n30,60\n",
        """
        targets = [{ file = "sticks.csv", age = "by-height" }]
        parameters.fixed.lifespan = 5
        search = { evaluations = 10, replicates = 2 }
        """,
    )
    assert "the best tree of stick is dead after year 5: <old age>" in text_of(folder)
    assert "&lt;old age&gt;" in (folder / "report.html").read_text("utf-8")
    assert "growth" in sections(folder)

    monkeypatch.setattr("calibrate.models.registry._models", {})
    next(folder.glob("plugins/*")).write_text("pass")
    with pytest.warns(calibrate.InputWarning, match="unknown model 'stick'"):
        calibrate.write_report(folder)
    assert "ranking" in sections(folder)
    assert "growth" not in sections(folder)
    assert not list(folder.glob("*/growth.*"))


@pytest.mark.parametrize(("lowest", "scale"), [(0.001, "log"), (0, "linear")])
def test_an_exact_fit_stays_on_the_axis_of_losses(lowest, scale):
    axes = panels.Sheet("ranking", 1).panel("")
    panels.scale_for_losses(axes, "x", [lowest, 1e-12 + lowest, 1, np.nan])
    assert axes.get_xscale() == scale


def test_packed_trees_keep_their_shape_and_their_budget(monkeypatch):
    tree = calibrate.simulate(years=6).tree
    views = [View("", [Pane(tree, "", "")] * 2)]
    (packed,) = scenes.scene_document(views)["trees"]
    numbers = np.frombuffer(base64.b64decode(packed["segments"]), "<i2").reshape(-1, 8)
    thickest_first = np.argsort(-tree.radius_m, kind="stable")
    tips = (tree.end - tree.start[0])[thickest_first]
    np.testing.assert_allclose(numbers[:, 3:6] * packed["unit"], tips, atol=1e-4)
    assert numbers[:, 7].sum() == (tree.needle_area_m2 > 0).sum()

    monkeypatch.setattr(scenes, "SEGMENT_BUDGET", 40)
    document = scenes.scene_document(views)
    assert len(base64.b64decode(document["trees"][0]["segments"])) == 40 * 16
    assert f"40 of {len(tree)} segments drawn" in document["views"][0][0]["detail"]

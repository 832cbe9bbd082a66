import errno
import random
import threading
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import calibrate
from calibrate import ModelContract, Parameter
from calibrate.models import registry
from calibrate.models.lignum.rules.baskets import RULES

EXPERIMENTS = Path(__file__).parents[2] / "experiments"
pytestmark = pytest.mark.usefixtures("forget_registrations")
RATE = [Parameter("rate", 0.3, (0.1, 1.0))]


class TestLignum(ModelContract):
    model = "lignum"


class TestGreenLab(ModelContract):
    model = "greenlab"
    years = 10


class TestPeach(ModelContract):
    model = "peach"
    years = 2


def fit(folder, name, **options):
    (folder / "simulated.csv").write_text("age,height_m\n4,2\n10,5")
    path = folder / "experiment.toml"
    path.write_text(
        f'{name}\n[[targets]]\nfile = "simulated.csv"\n[search]\nevaluations = 80\nreplicates = 2'
    )
    return calibrate.run(
        path, folder / "run", progress=False, **{"jobs": 1, "report": False} | options
    )


@pytest.mark.slow
def test_a_function_that_gives_a_table_is_fitted_in_workers_and_reported(tmp_path):
    def grow(values, years):
        ages = np.arange(1, years + 1)
        return pd.DataFrame({"age": ages, "height_m": values["rate"] * ages})

    calibrate.register_function("table", grow, RATE)
    assert fit(tmp_path, 'model = "table"', jobs=2, report=True).ranking["loss"][0] < 0.005
    assert (tmp_path / "run/report.html").exists()


def test_a_function_that_gives_a_tree_is_fitted_and_meets_the_contract(tmp_path):
    def grow(values, years):
        pole = {"parent": [-1], "order": 1, "start": (0, 0, 0), "axis": (0, 0, 1), "radius_m": 0.1}
        return calibrate.Tree.from_columns(length_m=values["rate"] * years, **pole)

    calibrate.register_function("pole", grow, RATE)
    fit(tmp_path, 'model = "pole"')
    tree = calibrate.simulate(tmp_path / "run/best/pole.toml").tree
    assert calibrate.measure(tree)["height_m"] == pytest.approx(5, rel=0.02)
    contract = type("Contract", (ModelContract,), {"model": "pole"})()
    contract.test_a_stage_does_not_depend_on_the_final_age()


def test_the_contract_catches_hidden_randomness():
    def grow(values, years):
        return {"age": range(1, years + 1), "height_m": [random.random()] * years}

    calibrate.register_function("dice", grow, RATE)
    contract = type("Contract", (ModelContract,), {"model": "dice"})()
    with pytest.raises(AssertionError, match="randomness"):
        contract.test_the_same_set_grows_the_same_tree()


@pytest.mark.slow
def test_a_rule_from_a_file_joins_the_ranking_and_regrows_on_request(tmp_path, command):
    plugin = EXPERIMENTS / "own_rule.py"
    keys = f"plugins = ['{plugin}']\nrules = ['acrotony+boost', 'lignum']"
    results = fit(tmp_path, keys, jobs=2)
    assert set(results.ranking["rules"]) == {"acrotony+boost", "lignum"}
    assert results.ranking["failed"].sum() == 0
    assert len(registry.find_model("lignum").combinations()) == 18
    arguments = ["simulate", "run/best/acrotony+boost.toml", "--out", "tree"]
    advice = command(*arguments, code=2, cwd=tmp_path).stderr.split("made with")[1]
    assert "age 10" in command(*arguments, *advice.split(), cwd=tmp_path).stdout
    calibrate.simulate(tmp_path / "run/best/lignum.toml", years=2, out=tmp_path / "built-in")
    del RULES["acrotony"], registry.REGISTRATIONS["rule acrotony"]
    with warnings.catch_warnings(action="error"):
        for saved in ("run/best/lignum.toml", "built-in/parameters.toml"):
            assert not calibrate.simulate(tmp_path / saved, years=2).parameters.plugins


def test_a_rule_that_a_run_does_not_use_does_not_keep_it_from_resuming(tmp_path):
    before = fit(tmp_path, 'rules = "lignum"').ranking["loss"][0]
    calibrate.register_elongation("idle", lambda shoots, _: shoots.light, RATE)
    assert fit(tmp_path, 'rules = "lignum"').ranking["loss"][0] == before


def test_the_scale_of_a_rule_does_not_matter():
    for name, scale in (("small", 2**-10), ("large", 2**10)):
        calibrate.register_elongation(name, lambda shoots, _, scale=scale: scale * shoots.light)
    small, large = (calibrate.simulate(rules=name, years=6).history for name in ("small", "large"))
    assert small.equals(large)


def test_a_rule_that_raises_is_one_message():
    calibrate.register_elongation("broken", lambda shoots, values: values["nothing"])
    with pytest.raises(calibrate.InputError, match=r"broken failed with KeyError.*test_own_models"):
        calibrate.simulate(rules="broken")


def test_monthly_rows_are_read_at_whole_years():
    months = np.arange(1, 61) / 12
    calibrate.register_function("monthly", lambda *_: {"age": months, "height_m": months}, [])
    assert calibrate.simulate(model="monthly", years=5).history["height_m"].tolist() == [
        1,
        2,
        3,
        4,
        5,
    ]


def wrapped_interruption():
    error = SystemError("returned a result with an exception set")
    error.__cause__ = KeyboardInterrupt()
    return error


@pytest.mark.parametrize(
    ("fault", "raised"),
    [
        (wrapped_interruption(), KeyboardInterrupt),
        (OSError(errno.ENOSPC, "disk full"), OSError),
        (ImportError("no such library"), calibrate.InputError),
    ],
)
def test_a_passing_fault_leaves_no_trace_but_changed_code_is_refused(tmp_path, fault, raised):
    state = {"fault": fault, "gain": 1}

    def grow(values, years):
        if state["fault"]:
            raise state["fault"]
        return {"age": [4, 10], "height_m": np.array([4, 10]) * values["rate"] * state["gain"]}

    calibrate.register_function("fickle", grow, RATE)
    with pytest.raises(raised):
        fit(tmp_path, 'model = "fickle"')
    state["fault"] = None
    assert fit(tmp_path, 'model = "fickle"').ranking["failed"][0] == 0
    state["gain"] = 2
    with pytest.raises(calibrate.InputError, match="its code has changed"):
        fit(tmp_path, 'model = "fickle"')


def test_a_model_that_cannot_travel_is_told_so(tmp_path):
    lock = threading.Lock()
    calibrate.register_function("locked", lambda values, years: lock, RATE)
    with pytest.raises(calibrate.InputError, match="cannot be sent"):
        fit(tmp_path, 'model = "locked"', jobs=2)


def test_an_entry_point_adds_a_model(tmp_path, monkeypatch):
    (tmp_path / "birch-1.dist-info").mkdir()
    (tmp_path / "birch-1.dist-info/METADATA").write_text("Name: birch\nVersion: 1")
    (tmp_path / "birch-1.dist-info/entry_points.txt").write_text(
        "[calibrate.plugins]\nbirch = birch"
    )
    (tmp_path / "birch.py").write_text(
        "import calibrate\n"
        "calibrate.register_function('birch', lambda v, y: {'age': [y], 'height_m': [7]}, [])"
    )
    monkeypatch.syspath_prepend(tmp_path)
    registry._load_entry_points.cache_clear()
    assert calibrate.simulate(model="birch").history["height_m"].tolist() == [7]


def test_a_broken_plugin_is_named_with_its_line(tmp_path):
    (tmp_path / "rule.py").write_text(
        "import calibrate\ncalibrate.register_elongation('ebh', print)"
    )
    with pytest.raises(calibrate.InputError, match=r"rule.py, line 2: .*built in"):
        registry.load_plugin(tmp_path / "rule.py")

import runpy
from pathlib import Path

import pytest

import calibrate
from calibrate.analysis.fit.estimates import UNDETERMINED
from calibrate.api.experiments import check_experiment
from calibrate.errors import InputError
from calibrate.models.greenlab.model import GreenLab
from calibrate.models.sets import load_set

ROOT = Path(__file__).parents[2]
TABLES = runpy.run_path(str(ROOT / "experiments" / "make_simulated_tables.py"))
SHARED = {
    "projection_scale": 0.015,
    "projection_exponent": 0.73,
    "ring_sink": 2.3,
    "ring_exponent": 2.95,
    "pressler_share": 0.13,
    "ring_weight_2": 0.1,
    "ring_weight_3": 0.05,
    "ring_weight_4": 0.01,
}
pytestmark = pytest.mark.filterwarnings("ignore::calibrate.errors.InputWarning")


def example(name, folder, changes):
    """A copy of a shipped experiment, with some text replaced."""
    text = (ROOT / "experiments" / f"{name}.toml").read_text(encoding="utf-8")
    for old, new in (changes | {"replicates = 3": "replicates = 1"}).items():
        assert old in text
        text = text.replace(old, new)
    path = folder / "experiment.toml"
    path.write_text(text.replace("../data", (ROOT / "data").as_posix()), encoding="utf-8")
    return path


def fit(experiment):
    folder = experiment.parent / "run"
    results = calibrate.run(experiment, folder, jobs=1, progress=False, report=False)
    return results.estimates.set_index("parameter")


def test_shipped_table_is_the_models_own(tmp_path):
    TABLES["write_with_error"](TABLES["beech_table"](), tmp_path / "table.csv")
    shipped = ROOT / "data" / "beech-simulated.csv"
    assert (tmp_path / "table.csv").read_text() == shipped.read_text()


@pytest.mark.slow
def test_ten_parameters_of_two_trees_are_recovered(tmp_path):
    TABLES["write_with_error"](TABLES["beech_table"](), tmp_path / "simulated.csv", error=0.002)
    free = ["site_production", *SHARED, "metamer_gain_34", "axis_gain_22"]
    changes = {
        "../data/beech-simulated.csv": "simulated.csv",
        "[parameters]": f"[parameters]\nfree = {free}",
        "evaluations = 4000": "evaluations = 1000",
    }
    estimates = fit(example("greenlab-recovery", tmp_path, changes))
    truth = {"site_production[tree-1]": 0.056, "site_production[tree-2]": 0.1, **SHARED}
    for name, value in truth.items():
        row = estimates.loc[name]
        assert row["estimate"] == pytest.approx(value, rel=0.05), name
        assert abs(row["estimate"] - value) < 4 * row["standard_error"] < 0.2 * value, name
    # Zone 34 is full at any higher gain, and zone 22 never has a metamer to bear an axis.
    low, high = estimates.loc["metamer_gain_34", ["interval_low", "interval_high"]]
    assert 0.5 < low < 1.5 and high == float("inf")
    assert estimates.loc["axis_gain_22", "note"].startswith(UNDETERMINED)
    second = load_set(tmp_path / "run" / "best" / "rounded.tree-2.toml")
    assert (second.years, second.values["trunk_branches"]) == (46, 81)


def test_whole_tree_masses_cannot_fix_how_rings_are_placed(tmp_path):
    changes = {
        '"ring_sink", "ring_exponent", "ring_weight_3", "long_slenderness"': '"pressler_share"',
        "bounds = { long_slenderness = [4.0, 10.0] }": "",
        "LH = 0.025, DBH = 0.05, trunk_mass_kg = 1, branch_mass_kg = 1, ": "",
        "evaluations = 1000": "evaluations = 60",
    }
    note = fit(example("greenlab-table-1", tmp_path, changes)).loc["pressler_share", "note"]
    assert note == f"{UNDETERMINED}: it changes nothing that was measured"


def test_parameters_without_effect_leave_the_others_errors_alone(tmp_path):
    # These only move wood about, so they change its sum by rounding alone.
    idle = ["pressler_share", "ring_weight_2", "ring_weight_3", "metamer_gain_20"]
    stages = GreenLab().grow(load_set("beech-2008-tree-1"), 21)
    rows = [f"{s.age},{s.observe('wood_mass_kg') * (1 + 0.01 * (-1) ** s.age)}" for s in stages]
    (tmp_path / "simulated.csv").write_text("\n".join(["age,wood_mass_kg", *rows[-4:]]))

    def fitted(free):
        experiment = tmp_path / str(len(free)) / "experiment.toml"
        experiment.parent.mkdir()
        experiment.write_text(f"""
            model = "greenlab"
            rules = "rounded"
            targets = [{{ file = "../simulated.csv" }}]
            parameters.free = {free}
            search = {{ method = "least-squares", evaluations = 150, replicates = 1 }}
            """)
        return fit(experiment)

    alone, together = fitted(["site_production"]), fitted(["site_production", *idle])
    assert together["standard_error"].iloc[0] == pytest.approx(
        alone["standard_error"].iloc[0], rel=0.05
    )
    assert set(together.loc[idle, "note"]) == {
        f"{UNDETERMINED}: it changes nothing that was measured"
    }


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"trees.tree-2": "trees.tree2"}, "did you mean 'tree-2'"),
        ({"tree-2.fixed": "tree-2.fixd"}, "did you mean 'fixed'"),
        ({"trunk_age = 46": "trunk_age = 4"}, "trees.tree-2: trunk_first_branching"),
        ({"trunk_age = 46": "ring_sink = 4"}, "trees.tree-2: ring_sink is fitted"),
    ],
)
def test_faulty_settings_of_a_tree_are_explained(tmp_path, changes, message):
    with pytest.raises(InputError, match=message):
        check_experiment(example("greenlab-table-1", tmp_path, changes))


def test_saplings_without_ages_are_matched_by_height(tmp_path, shared_data):
    experiment = tmp_path / "saplings.toml"
    experiment.write_text(f"""
        model = "greenlab"
        rules = "rounded"
        [[targets]]
        file = "{(shared_data / "tables" / "petritan2009_raw.csv").as_posix()}"
        age = "by-height"
        where = {{ Species = "Fagus sylvatica" }}
        columns.leaf_area_m2 = "Total.leaf.area..cm2."
        columns.basal_area_cm2 = "Area.of.total.stem.cross.section..basal.area..mm2."
        [parameters]
        free = ["site_production", "ring_sink", "long_slenderness"]
        bounds = {{ long_slenderness = [4.0, 20.0] }}
        [search]
        method = "least-squares"
        evaluations = 150
        replicates = 1
        """)
    targets = check_experiment(experiment)
    assert len(targets) == 40
    first = targets.loc[0, ["height_m", "leaf_area_m2", "basal_area_cm2"]].tolist()
    assert first == pytest.approx([1.7, 0.181967, 0.6362])
    results = calibrate.run(experiment, tmp_path / "run", jobs=1, progress=False, report=False)
    for name in ("leaf_area_m2", "basal_area_cm2"):  # Far better than the saplings' mean.
        about_mean = len(targets) * targets[name].var(ddof=0) / (targets[name] ** 2).mean()
        assert results.ranking[name][0] < about_mean / 2

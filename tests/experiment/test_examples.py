import subprocess
import sys
from pathlib import Path

import pytest

import calibrate
from calibrate.experiment.planning import plan_study


def test_init_writes_examples_that_are_valid_and_spares_edited_ones(tmp_path, forget_registrations):
    written = calibrate.init(tmp_path)
    examples = list((tmp_path / "experiments").glob("*.toml"))
    assert len(examples) >= 6 and set(examples) <= set(written)
    assert all(
        plan_study(path).spaces for path in examples if "[[targets]]" in path.read_text("utf-8")
    )
    examples[0].write_text("mine")
    with pytest.raises(calibrate.InputError, match="differs from the example"):
        calibrate.init(tmp_path)


def test_help_loads_no_numerical_library():
    program = "import sys, calibrate.cli; print(sorted({'numpy', 'pandas'} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == "[]"


def test_every_public_name_exists():
    assert all(getattr(calibrate, name).__doc__ for name in calibrate.__all__)


def fit(folder, rules, targets, settings="", **search):
    lines = [
        f"rules = {rules!r}",
        settings,
        "[search]",
        *(f"{key} = {value}" for key, value in search.items()),
    ]
    for file, keys in targets.items():
        lines += ["[[targets]]", f"file = '{file}'", keys]
    Path(folder, "experiment.toml").write_text("\n".join(lines))
    return calibrate.run(
        folder / "experiment.toml", folder / "run", jobs=1, progress=False, report=False
    )


def test_the_authors_own_values_fit_their_trees_better_than_other_rules_do(shared_data, tmp_path):
    targets = {
        shared_data / f"lignum/trees/lignum_budview_age{age}.xml": f"age = {age}" for age in (8, 16)
    }
    rules = ["vigor+budview", "ebh+budview", "lignum+budview"]
    as_grown = "parameters = { free = [], fixed = { forest_extinction = 0.184 } }"
    assert fit(tmp_path, rules, targets, as_grown).ranking["rules"][0] == rules[-1]


@pytest.mark.slow
def test_a_scan_is_segmented_once_and_serves_by_height(shared_data, tmp_path, monkeypatch):
    targets = {shared_data / "clouds/treels_pine.laz": 'age = "by-height"'}
    ranking = fit(tmp_path, ["lignum", "ebh"], targets, evaluations=8, replicates=1).ranking
    assert "LH" not in ranking and (ranking[["LA", "LAD", "CW", "BD"]] > 0).all(axis=None)
    monkeypatch.delattr("calibrate.scan.pipeline.segment_file")
    assert fit(tmp_path, ["lignum", "ebh"], targets, evaluations=8, replicates=1).ranking.equals(
        ranking
    )


@pytest.mark.slow
def test_a_run_on_a_scan_has_a_report_with_the_scans_quality(tmp_path):
    scan = Path(__file__).parents[2] / "data" / "pine-7-simulated.laz"
    ranking = fit(tmp_path, ["ebh"], {scan: "age = 7"}, evaluations=4, replicates=1).ranking
    assert (ranking[["LH", "LA", "LAD", "CW", "BD"]] > 0).all(axis=None)
    page = calibrate.write_report(tmp_path / "run").read_text(encoding="utf-8")
    assert "explained_share" in page and "targets are simulated" in page

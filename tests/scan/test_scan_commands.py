import json

import pytest

import calibrate
from calibrate.formats.clouds import write_simulated_cloud


@pytest.mark.slow
def test_a_bad_scan_does_not_stop_the_others(tmp_path, command, forked):
    calibrate.write_tree(forked, tmp_path / "true.csv")
    command("scan", "true.csv", "--out", "tree.laz", "--step-deg", 0.2, cwd=tmp_path)
    calibrate.scan_tree(forked, out=tmp_path / "tree.ply", step_deg=0.2)
    (tmp_path / "cut.laz").write_bytes((tmp_path / "tree.laz").read_bytes()[:2000])
    scans = ("cut.laz", "tree.laz", "tree.ply")
    result = command("segment", *scans, "--out", "out", "--jobs", 2, code=2, cwd=tmp_path)
    assert "error: cut.laz: the LAS file is truncated" in result.stderr
    assert result.stdout.count("(simulated)") == result.stdout.count("DBH 12.0 cm") == 2
    for name in ("tree_laz", "tree_ply"):
        record = json.loads((tmp_path / f"out/{name}.json").read_text())
        tree = calibrate.read_tree(tmp_path / f"out/{name}.csv")
        assert calibrate.measure(tree)["volume_l"] == pytest.approx(
            record["measurements"]["volume_l"]
        )
        assert record["quality"]["explained_share"] > 0.99
        assert (tmp_path / f"out/{name}.png").read_bytes().startswith(b"\x89PNG")


def test_results_are_replaced_only_by_those_of_the_same_scan(tmp_path, forked_scan):
    first, second, out = tmp_path / "a/tree.ply", tmp_path / "b/tree.ply", tmp_path / "out"
    write_simulated_cloud(forked_scan, first)
    write_simulated_cloud(2 * forked_scan, second)
    calibrate.segment(first, out=out)
    table = (out / "tree.csv").read_bytes()
    calibrate.segment(first, out=out)
    with pytest.raises(calibrate.InputError, match="--overwrite"):
        calibrate.segment(second, out=out)
    assert (out / "tree.csv").read_bytes() == table


def test_a_scan_is_never_replaced_by_its_tree(tmp_path, forked_scan):
    write_simulated_cloud(forked_scan, tmp_path / "tree.csv")
    with pytest.raises(calibrate.InputError, match="would be lost"):
        calibrate.segment(tmp_path / "tree.csv", out=tmp_path, overwrite=True)

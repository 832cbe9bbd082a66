"""No command replaces an input or a run's files, hides a full disk, or leaves parts behind."""

import errno
import os
import signal
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

import calibrate
from calibrate.atomic import write_text
from calibrate.cli import app
from calibrate.formats.clouds import write_simulated_cloud
from calibrate.formats.clouds.labelled import write_virtual_scan
from calibrate.formats.trees.writing import FORMATS
from calibrate.outputs import MANIFEST, RANKING, STORE
from calibrate.segmenting.scans import segment_into
from calibrate.segmenting.settings import Settings

POINTS = np.random.default_rng(1).random((60_000, 3))


@pytest.fixture(scope="module")
def pine():
    return calibrate.simulate(years=4).tree


@pytest.fixture
def folder(tmp_path, monkeypatch, pine):
    """The working folder, with inputs and the outline of a run."""
    monkeypatch.chdir(tmp_path)
    calibrate.write_tree(pine, "tree.csv")
    calibrate.import_parameters("pine-2018", out="grown/parameters.toml")
    for name in ("ranking.xyz", "cloud.csv", "a.laz", "run/targets/scan.laz"):
        write_simulated_cloud(POINTS[:300], Path(name))
    for name in (MANIFEST, STORE, RANKING, "best/lignum.toml"):
        write_text(Path("run", name), "")
    return tmp_path


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@contextmanager
def files_limited_to(size):
    resource = pytest.importorskip("resource")
    assert signal.getsignal(signal.SIGXFSZ) == signal.SIG_IGN  # So a write fails, and no more.
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    # A module that is first imported here would leave its bytecode cut short, for good.
    skips_bytecode, sys.dont_write_bytecode = sys.dont_write_bytecode, True
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
        sys.dont_write_bytecode = skips_bytecode


@pytest.mark.parametrize(
    "line",
    [
        "segment cloud.csv --out . --overwrite",
        "segment ranking.xyz --out run --overwrite",
        "segment a.laz --out run/targets",
        "segment --plot a.laz --out run/tables --jobs 1",
        "scan tree.csv --out tree.csv",
        "scan tree.csv --out run/targets/scan.laz",
        "convert tree.csv grown/../tree.csv",
        "convert tree.csv run/ranking.csv",
        "simulate grown/parameters.toml --years 2 --out grown --overwrite",
        "simulate --years 2 --out run/best --overwrite",
        "params import grown/parameters.toml --out grown/parameters.toml",
        "params import pine-2018 --out run/best/lignum.toml",
        "params export pine-2018 --out run/plugins",
    ],
)
def test_an_input_or_a_runs_file_is_never_replaced(folder, line):
    before = contents(folder)
    result = CliRunner().invoke(app, line.split())
    said = f"{result.stderr} {result.exception}"
    assert result.exit_code and ("would be lost" in said or "files of the run" in said)
    assert contents(folder) == before


def test_python_does_not_write_a_tree_over_a_runs_file(folder, pine):
    with pytest.raises(calibrate.InputError, match="files of the run"):
        calibrate.write_tree(pine, "run/ranking.csv")


def test_one_scans_results_do_not_replace_another_scan(folder):
    settings = Settings.checked(None, "auto", None)
    with pytest.raises(calibrate.InputError, match=r"cloud\.csv: is the file being read"):
        segment_into(Path("a.laz"), folder, "cloud", settings, True, [Path("cloud.csv")])


@pytest.mark.parametrize("other", ["a-labelled.laz", "a-002.csv"])
def test_a_plots_results_do_not_replace_another_plot(folder, other):
    write_simulated_cloud(POINTS[:10], Path(other))
    before = Path(other).read_bytes()
    line = f"segment --plot a.laz {other} --out . --overwrite --jobs 1"
    assert f"{other}: is the file being read" in CliRunner().invoke(app, line.split()).stderr
    assert Path(other).read_bytes() == before


@pytest.mark.parametrize("size", [100, 50_000])
@pytest.mark.parametrize("labels", [None, np.ones(len(POINTS), np.int32)], ids=["tree", "plot"])
@pytest.mark.parametrize("suffix", ["laz", "las", "ply", "xyz"])
def test_a_cloud_that_does_not_fit_is_named_with_the_reason(tmp_path, suffix, labels, size):
    path = tmp_path / f"cloud.{suffix}"
    with pytest.raises(OSError) as caught, files_limited_to(size):
        write_virtual_scan(POINTS, labels, path)
    assert (caught.value.errno, caught.value.filename) == (errno.EFBIG, str(path))
    assert not any(tmp_path.iterdir())


@pytest.mark.parametrize("suffix", FORMATS)
def test_a_tree_that_does_not_fit_is_named_with_the_reason(tmp_path, pine, suffix):
    path = tmp_path / f"tree.{suffix}"
    with pytest.raises(OSError) as caught, files_limited_to(1000):
        calibrate.write_tree(pine, path)
    assert (caught.value.errno, caught.value.filename) == (errno.EFBIG, str(path))
    assert not any(tmp_path.iterdir())


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs Linux's full device")
def test_results_printed_to_a_full_disk_are_one_error():
    environment = {name: text for name, text in os.environ.items() if name != "PYTHONUNBUFFERED"}
    with Path("/dev/full").open("w") as full:
        line = [sys.executable, "-m", "calibrate", "--version"]
        result = subprocess.run(
            line, stdout=full, stderr=subprocess.PIPE, text=True, env=environment
        )
    assert result.returncode == 1
    assert result.stderr == "error: standard output: No space left on device\n"


def test_writing_a_file_clears_what_a_killed_process_left_of_it(tmp_path):
    with subprocess.Popen([sys.executable, "-c", ""]) as ended:
        pass
    kept = {f".partial-{os.getppid()}-a.csv", f".partial-{ended.pid}-b-a.csv"}
    for name in (*kept, f".partial-{ended.pid}-a.csv"):
        (tmp_path / name).touch()
    write_text(tmp_path / "a.csv", "whole")
    assert {path.name for path in tmp_path.iterdir()} == {*kept, "a.csv"}

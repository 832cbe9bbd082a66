"""Segmenting on worker processes and on Dask, and when the machine fails or the user stops it."""

import errno
import json
import os
import signal
import subprocess
import sys
import time
from contextlib import closing
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from drawn_plots import rows_of_trees
from typer.testing import CliRunner

import calibrate
from calibrate.cli import app
from calibrate.formats.clouds import write_simulated_cloud
from calibrate.scan.batch import Job, WorkersError, run_jobs, segmenting_pool
from calibrate.segmenting import plot_tree
from calibrate.workers import CRASH, ERROR, Failure, Workers
from calibrate.workers.pools import InProcess

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
PLOT = ("segment", "--plot", "a.laz", "--out", "out")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """The working folder, with a plot of four trees and the scans of two of them."""
    soil, trees = rows_of_trees()
    write_simulated_cloud(np.vstack([soil, *trees]), tmp_path / "a.laz")
    for name, tree in zip("bc", trees, strict=False):
        write_simulated_cloud(tree, tmp_path / f"{name}.laz")
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def in_this_process(monkeypatch):
    """So that the workers meet a test's mocks."""
    monkeypatch.setattr(Workers, "pool", lambda _, task: closing(InProcess(task)))


def fail_on_tree_2(monkeypatch, number):
    def save(result, scan, out, name, *arguments, **more):
        if name == "a-002":
            raise OSError(number, os.strerror(number), str(out / f"{name}.csv"))
        return real(result, scan, out, name, *arguments, **more)

    real = plot_tree.save_tree
    monkeypatch.setattr(plot_tree, "save_tree", save)


@pytest.mark.slow
def test_a_killed_worker_costs_only_its_own_tree(tmp_path):
    kill = partial(signal.raise_signal, getattr(signal, "SIGKILL", signal.SIGTERM))
    works = {"b": partial(abs, -1), "c": kill, "d": partial(abs, -2), "e": partial(int, "x")}
    with segmenting_pool(Workers(1)) as pool:
        first, killed, after, faulty = run_jobs(pool, [Job(*e) for e in works.items()], tmp_path)
        assert (first, after) == (1, 2) and isinstance(faulty, Failure) and faulty.kind == ERROR
        assert killed.kind == CRASH and killed.message.startswith("c: was lost in a crash")
        with pytest.raises(WorkersError, match="a worker cannot see this folder"):
            run_jobs(pool, [Job("b", works["b"])], tmp_path / "elsewhere")


def test_a_disk_that_fills_among_the_trees_leaves_no_table(folder, in_this_process, monkeypatch):
    fail_on_tree_2(monkeypatch, errno.ENOSPC)
    with pytest.raises(OSError, match="No space left"):
        calibrate.segment_plot("a.laz", out="out")
    assert not (folder / "out/a-trees.csv").exists()


def test_a_tree_that_cannot_be_saved_is_no_success(folder, in_this_process, monkeypatch):
    fail_on_tree_2(monkeypatch, errno.EROFS)
    result = CliRunner().invoke(app, PLOT)
    assert result.exit_code == 1 and "1 of 4 trees are unfinished" in result.stderr
    assert pd.read_csv("out/a-trees.csv")["error"].notna().tolist() == [False, True, False, False]
    assert json.loads(Path("out/a.json").read_text())["unfinished"] == [2]


@pytest.mark.slow
@posix_only
@pytest.mark.parametrize("name", ["SIGKILL", "SIGHUP"])
def test_a_stopped_plot_leaves_nothing_behind_once_it_is_finished(folder, command, name):
    process = subprocess.Popen(
        [sys.executable, "-m", "calibrate", *PLOT, "--jobs", "1"],
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )
    while not any(folder.glob("out/.partial-*-a-00*")):
        assert process.poll() is None
        time.sleep(0.001)
    os.killpg(process.pid, getattr(signal, name))
    assert "Traceback" not in process.communicate(timeout=60)[1]
    if name == "SIGKILL":
        (folder / f"out/.partial-{process.pid}-a-099.png").touch()
        command(*PLOT, "--jobs", 1)
    else:
        assert process.returncode == 130
    assert not any(folder.glob("out/.*"))


@pytest.mark.slow
def test_scans_and_plots_give_the_same_files_on_dask(folder, command, monkeypatch):
    distributed = pytest.importorskip("distributed")
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    command("segment", "b.laz", "c.laz", "--out", "here", "--jobs", 1)
    here = calibrate.segment_plot("a.laz", out="here", jobs=1)
    monkeypatch.chdir(folder / "here")  # The workers begin in another folder than the command.
    with distributed.LocalCluster(n_workers=2, **options) as cluster:
        monkeypatch.chdir(folder)
        address = cluster.scheduler_address
        scans = ("b.laz", "c.laz", "missing.laz")
        result = command("segment", *scans, "--out", "there", "--scheduler", address, code=2)
        there = calibrate.segment_plot("a.laz", out="there", scheduler=address)
        assert any("calibrate-" in str(each) for each in cluster.scheduler.transition_log)
    assert "error: missing.laz" in result.stderr and there.equals(here)
    for path in (folder / "here").glob("*.csv"):
        assert path.read_bytes() == (folder / "there" / path.name).read_bytes()


@pytest.mark.slow
def test_segmenting_leaves_the_exit_code_to_the_program_that_called_it(folder):
    program = (
        "from typer.testing import CliRunner; from calibrate.cli import app; "
        "result = CliRunner().invoke(app, ['segment', 'b.laz', '--out', 'out']); "
        "raise SystemExit(7 + result.exit_code)"
    )
    assert subprocess.run([sys.executable, "-c", program]).returncode == 7

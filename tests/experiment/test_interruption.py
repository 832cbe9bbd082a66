"""A run that is stopped in any way ends, when run again, as an unbroken one does."""

import os
import signal
import subprocess
import sys
import time

import psutil
import pytest

import calibrate

pytestmark = pytest.mark.slow
posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and limits")


@pytest.fixture
def launch(tmp_path, stored):
    """Start a slowed run, and return it once some of its evaluations are stored."""
    processes = []

    def start(path, *options, evaluations=60, **popen):
        arguments = ["run", path, "--out", tmp_path / "broken", "--no-report", *options]
        process = subprocess.Popen(
            [sys.executable, "-m", "calibrate", *map(str, arguments)],
            env=os.environ | {"TOY_SECONDS": "0.02"},
            stdout=subprocess.DEVNULL,
            stderr=subprocess.PIPE,
            text=True,
            encoding="utf-8",
            **popen,
        )
        processes.append(process)
        while len(stored(tmp_path / "broken")) < evaluations:
            assert process.poll() is None, process.communicate()[1]
            time.sleep(0.05)
        return process

    yield start
    for process in processes:
        process.kill()
        process.communicate()


@pytest.fixture
def ends_as_unbroken(tmp_path, stored):
    def check(path, resume=True):
        for name in ["broken"] * resume + ["unbroken"]:
            calibrate.run(path, tmp_path / name, jobs=1, progress=False, report=False)
        broken, unbroken = tmp_path / "broken", tmp_path / "unbroken"
        assert stored(broken) == stored(unbroken)
        assert (broken / "ranking.csv").read_bytes() == (unbroken / "ranking.csv").read_bytes()

    return check


def survivors(processes):
    return [
        each
        for each in psutil.wait_procs(processes, timeout=20)[1]
        if each.status() != psutil.STATUS_ZOMBIE
    ]


@pytest.mark.parametrize("method", ["ga", "annealing", "cma"])
def test_killed_half_way_and_resumed_with_other_jobs(
    experiment, launch, ends_as_unbroken, tmp_path, method
):
    path = experiment({"method": method, "evaluations": 80})
    process = launch(path, "--jobs", 2, evaluations=140)
    workers = psutil.Process(process.pid).children(recursive=True)
    process.kill()
    process.communicate(timeout=60)  # Ends only when no worker holds its pipe.
    assert len(workers) >= 2 and not survivors(workers)
    assert "unfinished" in calibrate.compare(tmp_path / "broken").verdicts["standard"]
    ends_as_unbroken(path)


@posix_only
@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM"])
def test_a_signal_stops_it_cleanly(experiment, launch, ends_as_unbroken, name):
    path = experiment()
    process = launch(path, "--jobs", 2, start_new_session=True)
    workers = psutil.Process(process.pid).children(recursive=True)
    (os.killpg if name == "SIGINT" else os.kill)(process.pid, getattr(signal, name))
    error = process.communicate(timeout=60)[1]
    assert process.returncode == 130 and "carries on" in error and "Traceback" not in error
    assert not survivors(workers)
    ends_as_unbroken(path)


def test_a_killed_worker_is_replaced_and_a_second_process_refused(
    experiment, launch, ends_as_unbroken, tmp_path
):
    path = experiment()
    process = launch(path, "--jobs", 2)
    psutil.Process(process.pid).children()[0].kill()
    with pytest.raises(calibrate.InputError, match="in use by another process"):
        calibrate.run(path, tmp_path / "broken")
    error = process.communicate(timeout=120)[1]
    assert process.returncode == 0 and "Traceback" not in error
    ends_as_unbroken(path, resume=False)


@posix_only
def test_a_full_disk_loses_nothing(experiment, launch, ends_as_unbroken, tmp_path, stored):
    def limit_file_size():
        import resource

        resource.setrlimit(resource.RLIMIT_FSIZE, (200_000, 200_000))

    path = experiment()
    process = launch(path, "--jobs", 1, evaluations=0, preexec_fn=limit_file_size)
    error = process.communicate(timeout=120)[1]
    assert process.returncode == 1 and "evaluations.sqlite" in error and "Traceback" not in error
    assert stored(tmp_path / "broken")
    ends_as_unbroken(path)


@pytest.fixture
def cluster(monkeypatch):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setenv("TOY_SECONDS", "0.02")
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with distributed.LocalCluster(**options) as local, distributed.Client(local) as client:
        monkeypatch.delenv("TOY_SECONDS")
        yield client


def test_a_cluster_survives_a_killed_worker_and_refuses_another_version(
    experiment, launch, ends_as_unbroken, cluster, command, tmp_path
):
    path = experiment({"evaluations": 80, "time_limit_s": 60})
    address = cluster.scheduler.address
    process = launch(path, "--scheduler", address, evaluations=150)
    psutil.Process(min(cluster.run(os.getpid).values())).kill()
    error = process.communicate(timeout=120)[1]
    assert process.returncode == 0, error
    ends_as_unbroken(path, resume=False)

    def pretend_to_be_old(dask_worker):
        import calibrate.version

        calibrate.version.package_version = lambda: "0.0.1"
        return dask_worker.name

    (name,) = cluster.run(pretend_to_be_old, workers=[min(cluster.nthreads())]).values()
    error = command("run", path, "--out", tmp_path / "other", "--scheduler", address, code=2).stderr
    assert f"worker {name} has calibrate 0.0.1" in error and not (tmp_path / "other").exists()


@pytest.mark.filterwarnings("ignore::calibrate.InputWarning")
def test_stands_run_on_a_cluster_and_resume_after_a_kill(
    experiment, launch, ends_as_unbroken, cluster, tmp_path
):
    table = tmp_path / "simulated.csv"
    table.write_text("stand,age,height_m\nA,8,4\nA,20,7.5\nB,9,5\nB,25,9")
    path = experiment({"evaluations": 30}, rules="curve", stands={}, loss={"weights": "errors"})
    address = cluster.scheduler.address
    process = launch(path, "--scheduler", address, evaluations=8)
    process.kill()
    process.communicate(timeout=60)
    ends_as_unbroken(path)
    there = calibrate.predict(tmp_path / "broken", table, draws=4, scheduler=address)
    assert there.equals(calibrate.predict(tmp_path / "unbroken", table, draws=4, jobs=1))


def test_an_unreachable_scheduler_is_one_message(experiment, command, tmp_path):
    import socket

    pytest.importorskip("distributed")
    with socket.socket() as reserved:  # Ours, and never listening.
        reserved.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
        error = command(
            "run", experiment(), "--out", tmp_path / "run", "--scheduler", address, code=2
        ).stderr
    assert error.count("\n") == 1 and "no scheduler answers" in error

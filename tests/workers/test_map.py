"""The supervised map, on tasks that are neither trees nor scans."""

import os
import time
import warnings

import pytest

from calibrate import InputWarning
from calibrate.workers import Isolation, Task, Workers, map_items, open_workers


def answers(workers, task, items):
    with workers.pool(task) as pool:
        return [answer for _, answer in sorted(map_items(pool, items))]


def test_a_worker_may_print_what_its_code_page_lacks(monkeypatch, capfd):
    monkeypatch.setenv("PYTHONIOENCODING", "cp1252")
    (answer,) = answers(Workers(1), Task(print, isolation=Isolation.ALWAYS), ["λ = 1"])
    assert answer.failure is None and "? = 1" in capfd.readouterr().err


def test_a_worker_has_the_threads_that_its_task_asks_for():
    task = Task(os.getenv, isolation=Isolation.ALWAYS, threads=3)
    found = answers(Workers(1), task, ["NUMBA_NUM_THREADS", "OPENBLAS_NUM_THREADS"])
    assert [answer.value for answer in found] == ["3", "1"]


def test_a_worker_that_starts_early_is_set_up_before_it_has_an_item(tmp_path):
    mark = tmp_path / "ready"
    task = Task(abs, set_up=[mark.touch], isolation=Isolation.ALWAYS, starts_early=True)
    with Workers(1).pool(task) as pool:
        deadline = time.monotonic() + 60
        while not mark.exists():
            assert time.monotonic() < deadline
            time.sleep(0.05)
        assert [answer.value for _, answer in map_items(pool, [-2])] == [2]


@pytest.mark.slow
def test_paused_dask_workers_are_named_once_and_waited_for(monkeypatch):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr("calibrate.workers.cluster._QUIET_S", 0.1)
    options = {"host": "127.0.0.1", "dashboard_address": None, "processes": False}
    with (
        distributed.LocalCluster(
            n_workers=1, protocol="tcp", memory_limit="1MiB", **options
        ) as local,
        open_workers(None, local.scheduler_address) as workers,
        workers.pool(Task(abs)) as pool,
    ):
        while local.workers[0].status.name != "paused":
            time.sleep(0.05)
        pool.submit("ticket", [-1])
        with warnings.catch_warnings(record=True, action="always") as caught:
            assert not any(pool.collect() for _ in range(4))
        (message,) = (str(each.message) for each in caught if each.category is InputWarning)
        assert "paused 1 of its 1 workers" in message and "limit of 1 MiB" in message
        local.workers[0].memory_manager.memory_limit = 2**50
        while not (finished := pool.collect()):
            pass
        assert finished[0][1][0].value == 1

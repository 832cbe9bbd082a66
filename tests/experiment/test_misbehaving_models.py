"""Models that crash, hang or share files. Their evaluations run in real worker processes."""

import os
import re
import sys
from functools import partial
from pathlib import Path

import psutil
import pytest

import calibrate
from calibrate import InputError, InputWarning
from calibrate.experiment.execution import tasks
from calibrate.experiment.run_folder.folder import reading
from calibrate.models.registry import find_model
from calibrate.workers import watch

run = partial(calibrate.run, progress=False, report=False)
MODEL = """
import os, subprocess, sys, time
import calibrate

def grow(values, years):
    rate = values["rate"]
{}
    return {{"age": [5, 15, 30], "height_m": [5 * rate, 15 * rate, 30 * rate]}}

calibrate.register_function("unruly", grow, [calibrate.Parameter("rate", 0.9, (0.1, 1.0))])
"""


@pytest.fixture(autouse=True)
def as_users_run_it(monkeypatch, forget_registrations):
    monkeypatch.delenv(tasks.SINGLE_PROCESS)


@pytest.fixture
def unruly(experiment, tmp_path):
    """An experiment that tries rate = 0.9 first, with these lines in its model."""

    def write(*lines, **search):
        (tmp_path / "unruly.py").write_text(MODEL.format("\n".join(f"    {x}" for x in lines)))
        settings = {"evaluations": 20, "replicates": 1, "from_start": True} | search
        return experiment(settings, model="unruly", plugins=["unruly.py"])

    return write


@pytest.fixture(scope="module")
def scheduler():
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
    with distributed.LocalCluster(
        n_workers=1, threads_per_worker=1, processes=False, **options
    ) as local:
        yield local.scheduler_address


@pytest.fixture(params=["one job", "two jobs", "Dask"])
def place(request):
    if request.param == "Dask":
        return {"scheduler": request.getfixturevalue("scheduler")}
    return {"jobs": 1 if request.param == "one job" else 2}


@pytest.mark.slow
def test_a_crash_costs_one_evaluation_as_an_exception_does(
    unruly, tmp_path, stored, place, monkeypatch
):
    with pytest.warns(InputWarning, match="unruly at rate=0.9 ended in a crash"):
        results = run(unruly("if rate == 0.9: os.abort()"), tmp_path / "crashed", **place)
    assert results.ranking["failed"][0] == 1
    assert "one was unruly at rate=0.9" in " ".join(results.notes)
    monkeypatch.setenv(tasks.SINGLE_PROCESS, "1")
    run(unruly("assert rate != 0.9"), tmp_path / "raised", jobs=1)
    assert stored(tmp_path / "crashed") == stored(tmp_path / "raised")
    for name, kind in (("crashed", "crash"), ("raised", "error")):
        with reading(tmp_path / name) as opened:
            assert opened.store.kinds_of_failure() == {kind: 1}


@pytest.mark.slow
def test_a_time_limit_stops_the_model_and_the_program_that_it_started(unruly, tmp_path):
    record = tmp_path / "pid"
    path = unruly(
        "if rate == 0.9:",
        "    program = subprocess.Popen([sys.executable, '-c', 'import time; time.sleep(600)'])",
        f"    print(program.pid, file=open({str(record)!r}, 'w'), flush=True)",
        "    program.wait()",
        time_limit_s=1,
    )
    with pytest.warns(
        InputWarning, match="rate=0.9 ended in no result within the time limit of 1 s"
    ):
        assert run(path, tmp_path / "run", jobs=1).ranking["failed"][0] == 1
    pid = int(record.read_text())
    assert not psutil.pid_exists(pid) or psutil.Process(pid).status() == psutil.STATUS_ZOMBIE


@pytest.mark.slow
def test_compiling_does_not_count_towards_the_time_limit(unruly, tmp_path):
    path = unruly(
        "from numba.core.compiler_lock import global_compiler_lock",
        "with global_compiler_lock: time.sleep(1.5 * (rate == 0.9))",
        time_limit_s=1,
    )
    assert run(path, tmp_path / "run", jobs=1).ranking["failed"][0] == 0


@pytest.mark.parametrize("where", ["here", "worker", "Dask"])
@pytest.mark.slow
def test_an_overdue_evaluation_is_named(unruly, tmp_path, monkeypatch, request, where):
    monkeypatch.setattr(watch, "_OVERDUE_WITHOUT_OTHERS_S", 0.2)
    if where == "here":
        monkeypatch.setenv(tasks.SINGLE_PROCESS, "1")
    address = request.getfixturevalue("scheduler") if where == "Dask" else None
    path = unruly("time.sleep(0.8 * (rate == 0.9))", evaluations=1)
    with pytest.warns(InputWarning, match="unruly at rate=0.9 has run for .*time_limit_s"):
        run(path, tmp_path / "run", jobs=1, scheduler=address)


def test_only_an_evaluation_far_slower_than_the_rest_is_overdue():
    named = []
    pace = watch.Pace(lambda request, *_: named.append(request))
    pace.record(2.0)
    for timing in 2 * [watch.Timing("slow", 30.0), watch.Timing("stuck", 41.0)]:
        pace.check(timing)
    assert named == ["stuck"]


@pytest.mark.parametrize("line", ["import only_here", "HELPER.one"])
def test_a_library_that_a_dask_worker_lacks_is_named(
    unruly, tmp_path, scheduler, monkeypatch, stored, line
):
    monkeypatch.setitem(sys.modules, "only_here", type(sys)("only_here"))
    monkeypatch.setattr(
        sys.modules["only_here"], "one", type("One", (), {"__module__": "only_here"}), raising=False
    )
    path = unruly(line)
    with (tmp_path / "unruly.py").open("a") as plugin:
        plugin.write("import only_here as HELPER")
    with pytest.raises(InputError, match=r"on tcp://.*No module named 'only_here'; install it"):
        run(path, tmp_path / "run", scheduler=scheduler)
    assert not stored(tmp_path / "run")


@pytest.mark.skipif(os.name != "posix", reason="the stand-in program is a shell script")
@pytest.mark.slow
def test_the_manuals_outside_program_is_fitted_by_two_workers(experiment, tmp_path, monkeypatch):
    manual = (Path(__file__).parents[2] / "docs/own-models.md").read_text(encoding="utf-8")
    (code,) = [x for x in re.findall(r"```python\n(.*?)```", manual, re.S) if "own_folder" in x]
    (tmp_path / "outside.py").write_text(code)
    program = tmp_path / "bin/my-simulator"
    program.parent.mkdir()
    program.write_text(
        '#!/bin/sh\nawk \'{ print "age,height_m"; for (age = 1; age <= $3; age++) '
        'printf "%d,%.9f\\n", age, $1 * (1 - exp(-$2 * age)) }\' input.txt >> output.csv'
    )
    program.chmod(0o755)
    monkeypatch.setenv("PATH", f"{program.parent}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.chdir(tmp_path)
    search = {"method": "least-squares", "replicates": 1, "evaluations": 200}
    results = run(experiment(search, model="outside", plugins=["outside.py"]), "run", jobs=2)
    values = calibrate.simulate("run/best/outside.toml").parameters.values
    assert (values["top"], values["rate"]) == pytest.approx((12, 0.05), rel=1e-3)
    assert results.ranking["failed"][0] == 0 and not (tmp_path / "input.txt").exists()


def test_a_model_class_keeps_its_folder_for_one_tree(tmp_path, monkeypatch):
    folders = []

    def pole():
        place = {"parent": [-1], "order": 1, "start": (0, 0, 0), "axis": (0, 0, 1)}
        length_m = len(Path("rings").read_text())
        return calibrate.Tree.from_columns(length_m=length_m, radius_m=0.1, **place)

    class Rings(calibrate.Model):
        name, own_folder = "rings", True

        def grow(self, parameters, years):
            folders.append(Path.cwd())
            for age in range(1, years + 1):
                with Path("rings").open("a") as file:
                    file.write("o")
                yield calibrate.Stage(age=age, tree=pole)

    monkeypatch.chdir(tmp_path)
    calibrate.register_model(Rings())
    heights_m = [calibrate.simulate(model="rings", years=y).tree.length_m[0] for y in (3, 2)]
    assert heights_m == [3, 2] and Path.cwd() == tmp_path
    assert len(set(folders)) == 2 and not any(folder.exists() for folder in folders)


def test_a_model_clears_up_in_its_own_folder_when_its_tree_is_abandoned(tmp_path, monkeypatch):
    class Tidy(calibrate.Model):
        name, own_folder = "tidy", True

        def grow(self, parameters, years):
            try:
                yield from (calibrate.Stage(age=age) for age in range(1, years + 1))
            finally:
                Path("notes").unlink(missing_ok=True)

    monkeypatch.chdir(tmp_path)
    Path("notes").touch()
    calibrate.register_model(Tidy())
    stages = find_model("tidy").grow(calibrate.ParameterSet(model="tidy"), 3)
    next(stages)
    stages.close()
    assert Path("notes").exists()


def test_workers_set_up_a_library_as_the_plugin_does(unruly, tmp_path, monkeypatch):
    (tmp_path / "simulator.py").write_text("SCALE = 1")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "simulator", raising=False)
    path = unruly("rate *= simulator.SCALE", method="least-squares")
    with (tmp_path / "unruly.py").open("a") as plugin:
        plugin.write("import simulator; simulator.SCALE = 2")
    run(path, tmp_path / "run", jobs=1)
    grown = calibrate.simulate(tmp_path / "run/best/unruly.toml")
    assert grown.history["height_m"].iloc[-1] == pytest.approx(10.3, abs=1)


def test_a_worker_need_not_have_a_file_that_the_plugin_has_read(unruly, tmp_path):
    (tmp_path / "scale").write_text("2")
    path = unruly("rate *= SCALE")
    with (tmp_path / "unruly.py").open("a") as plugin:
        plugin.write(f"name = {str(tmp_path / 'scale')!r}; SCALE = int(open(name).read())\n")
        plugin.write("os.remove(name)")
    assert run(path, tmp_path / "run", jobs=1).ranking["failed"][0] == 0


@pytest.mark.slow
def test_running_out_of_memory_costs_one_evaluation(unruly, tmp_path):
    with pytest.warns(InputWarning, match="rate=0.9 ended in a crash.*out of memory"):
        results = run(unruly("if rate == 0.9: raise MemoryError"), tmp_path / "run", jobs=1)
    assert results.ranking["failed"][0] == 1


def test_seeds_that_fail_do_not_leave_a_lucky_loss_unremarked(unruly, tmp_path, monkeypatch):
    monkeypatch.setenv(tasks.SINGLE_PROCESS, "1")
    # The search's seed works, and so does the first new one, with a tree that is twice as tall.
    path = unruly("SEEN[seed] = 1", "rate *= [1, 2][list(SEEN).index(seed)]")
    code = (tmp_path / "unruly.py").read_text().replace("years)", "years, seed)")
    (tmp_path / "unruly.py").write_text("SEEN = {}" + code.replace("))])", "))], stochastic=True)"))
    results = run(path, tmp_path / "run", jobs=1)
    assert results.ranking["loss"][0] > 5 * results.ranking["best_loss"][0]
    assert "failed in 7 of their trials" in results.notes[0]
    assert "may flatter them" in str(results.verdicts)


def test_a_dask_worker_that_lacks_the_program_stops_the_run(unruly, tmp_path, monkeypatch, stored):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setenv(tasks.SINGLE_PROCESS, "1")
    path = unruly("import distributed", "assert distributed.get_worker().name, 'no program'")
    options = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
    with (
        distributed.LocalCluster(n_workers=2, processes=False, **options) as two,
        pytest.raises(InputError, match="failed with AssertionError: no program, but it works on"),
    ):
        run(path, tmp_path / "run", scheduler=two.scheduler_address)
    assert all(row[-1] is not None for row in stored(tmp_path / "run"))


@pytest.mark.slow
def test_a_resumed_run_is_checked_under_its_new_time_limit(unruly, tmp_path, monkeypatch):
    line = "time.sleep(float(os.environ.get('SLOW_S', 0)))"
    run(unruly(line, time_limit_s=0.5, evaluations=1), tmp_path / "run", jobs=1)
    monkeypatch.setenv("SLOW_S", "0.7")
    results = run(unruly(line, time_limit_s=60, evaluations=1), tmp_path / "run", jobs=1)
    assert "TRUSTED" not in str(results.notes)


def test_a_mended_plugin_may_use_the_folder_in_which_it_never_worked(unruly, tmp_path, monkeypatch):
    monkeypatch.setenv(tasks.SINGLE_PROCESS, "1")
    with pytest.raises(InputError, match="all 20 evaluations of unruly failed"):
        run(unruly("mistyped"), tmp_path / "run", jobs=1)
    assert run(unruly("pass"), tmp_path / "run", jobs=1).ranking["failed"][0] == 0


@pytest.mark.slow
def test_a_crash_while_the_report_grows_its_trees_costs_only_those(unruly, tmp_path):
    path = unruly(
        "if years < 3: os.abort()",
        "place = {'parent': [-1], 'order': 1, 'start': (0, 0, 0), 'axis': (0, 0, 1)}",
        "return calibrate.Tree.from_columns(length_m=rate * years, radius_m=0.1, **place)",
    )
    with pytest.warns(InputWarning, match="could not be grown again.*a crash"):
        run(path, tmp_path / "run", jobs=1, report=True)
    assert (tmp_path / "run/report.html").exists()


@pytest.mark.slow
def test_the_emulator_grows_the_same_waves_on_dask(experiment, tmp_path, stored, scheduler):
    path = experiment({"method": "emulator", "evaluations": 200})
    run(path, tmp_path / "here", jobs=1)
    run(path, tmp_path / "cluster", scheduler=scheduler)
    assert stored(tmp_path / "cluster") == stored(tmp_path / "here")
    assert any(row[0] == "waves" for row in stored(tmp_path / "here"))

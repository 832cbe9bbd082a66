"""How a run scales: with cores, with its length, and with the workers of a cluster.

    python benchmarks/scaling.py [cores] [length] [cluster]

The baseline of each is stated in its line of output. All targets are simulated.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import psutil
import tomli_w

import calibrate
from calibrate.experiment.execution.jobs import search_job
from calibrate.experiment.execution.runner import run_jobs
from calibrate.experiment.execution.tasks import SINGLE_PROCESS, evaluation_task
from calibrate.experiment.planning import plan_study
from calibrate.experiment.run_folder.attempts import known_searches
from calibrate.experiment.run_folder.folder import starting
from calibrate.experiment.run_folder.store import Key
from calibrate.workers import open_workers

# Stands in for a tree, so that two cores can play hundreds of workers.
SLEEPER = """
import time, calibrate
def grow(values, years):
    time.sleep(0.025)
    return {"age": [years], "height_m": [sum(values.values())]}
parameters = [calibrate.Parameter(f"x{i}", 0, (0, 1)) for i in range(14)]
calibrate.register_function("sleeper", grow, parameters)
"""


def write_experiment(folder: Path, age: int, search: dict, **keys) -> Path:
    (folder / "simulated.csv").write_text(f"age,height_m,needle_area_m2\n{age},{0.4 * age},{age}")
    path = folder / "experiment.toml"
    path.write_text(
        tomli_w.dumps({"targets": [{"file": "simulated.csv"}], "search": search} | keys)
    )
    return path


def timed_searches(path: Path, out: Path, jobs=None, scheduler=None) -> tuple[float, float]:
    """Evaluations a second once the workers are up, and this process's CPU seconds for each."""
    with (
        open_workers(jobs, scheduler) as workers,
        starting(plan_study(path), path, out) as run,
        workers.pool(evaluation_task(run.study)) as pool,
    ):
        searches = [search_job(run, each) for each in known_searches(run)]
        warm_up = replace(searches[0], key=Key("warm-up", searches[0].key.rules), budget=40)
        run_jobs(run, pool, [warm_up], "", progress=False)
        began, cpu = time.perf_counter(), time.process_time()
        run_jobs(run, pool, searches, "", progress=False)
        seconds, cpu = time.perf_counter() - began, time.process_time() - cpu
    count = sum(job.budget for job in searches)
    return count / seconds, cpu / count


def cores(folder: Path) -> None:
    """Short runs in turn, and the best of each, since a shared machine's speed drifts."""
    path = write_experiment(
        folder, 33, {"evaluations": 100, "replicates": 4}, rules="lignum+budview"
    )
    rates = {1: [], 2: []}
    for turn, jobs in enumerate((1, 2) * 2):
        rates[jobs].append(timed_searches(path, folder / str(turn), jobs)[0])
    one, two = max(rates[1]), max(rates[2])
    print(f"One core: {one:.1f} evaluations/s. Two: {two:.1f}, or {two / one:.2f} times as many")


def length(folder: Path) -> None:
    """One search of 100,000 three-year trees, and then one more evaluation, which replays all."""
    for evaluations in (100_000, 100_001):
        path = write_experiment(
            folder, 3, {"evaluations": evaluations, "replicates": 1}, rules="lignum+budview"
        )
        arguments = ["run", path, "--out", folder / "run", "--jobs", "2", "--no-report"]
        began, samples = time.perf_counter(), []
        process = psutil.Popen(
            [sys.executable, "-m", "calibrate", *arguments], stdout=subprocess.DEVNULL
        )
        while process.poll() is None:
            with suppress(psutil.Error, ValueError):
                worker = max(child.memory_info().rss for child in process.children())
                samples.append((process.memory_info().rss // 2**20, worker // 2**20))
            time.sleep(0.5)
        assert process.returncode == 0
        print(f"{evaluations} evaluations: {time.perf_counter() - began:.0f} s")
        if evaluations == 100_000:
            shares = (0.2, 0.4, 0.6, 0.8, 0.95)
            chosen = [samples[int(share * len(samples))] for share in shares]
            print(f"  MiB (coordinator, worker) at {shares} of the way: {chosen}")


def cluster(folder: Path) -> None:
    import distributed

    os.environ[SINGLE_PROCESS] = "1"  # The sleeper stands in for a built-in model.
    (folder / "sleeper.py").write_text(SLEEPER)
    search = {"evaluations": 200, "replicates": 162}
    path = write_experiment(folder, 10, search, model="sleeper", plugins=["sleeper.py"])
    (folder / "simulated.csv").write_text("age,height_m\n10,4")

    def start(program: str, options: str) -> subprocess.Popen:
        shared = ["--host", "127.0.0.1", "--no-dashboard", "--scheduler-file", "scheduler.json"]
        arguments = [sys.executable, "-m", f"distributed.cli.{program}", *shared, *options.split()]
        return subprocess.Popen(arguments, cwd=folder, stderr=subprocess.DEVNULL)

    scheduler = start("dask_scheduler", "--port 0 --dashboard-address 127.0.0.1:0")
    worker = start("dask_worker", "--nthreads 200 --no-nanny --dashboard-address 127.0.0.1:0")
    try:
        with distributed.Client(scheduler_file=str(folder / "scheduler.json")) as client:
            client.wait_for_workers(1)
            before = client.run_on_scheduler(time.process_time)
            rate, cpu = timed_searches(path, folder / "run", scheduler=client.scheduler.address)
            routing = (client.run_on_scheduler(time.process_time) - before) / (162 * 200)
    finally:
        worker.kill()
        scheduler.kill()
    print(f"200 sleeping threads, all on this machine: {rate:.0f} evaluations/s")
    print(f"  By CPU time, the coordinator could take {1 / cpu:.0f}/s on a core of its own")
    print(f"  and Dask's scheduler {1 / routing:.0f}/s")


def main() -> None:
    parts = {"cores": cores, "length": length, "cluster": cluster}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    calibrate.measure(calibrate.simulate().tree)  # Compiles, if need be.
    for name in parser.parse_args().parts:
        with tempfile.TemporaryDirectory() as folder:
            parts[name](Path(folder))


if __name__ == "__main__":
    main()

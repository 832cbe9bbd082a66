"""Time GreenLab and L-PEACH on one core: python benchmarks/other_models.py"""

import time
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from statistics import median

from calibrate.formats.parameter_sets import ParameterSet
from calibrate.models.protocol import Stage
from calibrate.models.registry import find_model
from calibrate.models.sets import load_set


def cpu_seconds(work: Callable[[], object], repeats: int) -> float:
    """The median, after one run that loads the kernels."""
    work()
    times = []
    for _ in range(repeats):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return median(times)


def yardstick() -> None:
    total = 0.0
    for i in range(10_000_000):
        total += (i % 7) * 0.5


def last_stage(parameters: ParameterSet, years: int) -> Stage:
    return deque(find_model(parameters.model).grow(parameters, years), maxlen=1)[0]


def time_greenlab() -> None:
    print("GreenLab             years   metamers   factorised ms   with 3D expansion ms")
    for name in ("beech-2008-tree-1", "beech-2008-tree-2"):
        beech = load_set(name)
        stage = last_stage(beech, beech.years)
        growth = cpu_seconds(lambda beech=beech: last_stage(beech, beech.years), 200)
        whole = growth + cpu_seconds(stage.tree, 20)
        print(
            f"{name:20} {beech.years:5} {stage.history['segments']:10,} "
            f"{1000 * growth:15.2f} {1000 * whole:22.2f}"
        )


def time_peach() -> None:
    peach = load_set("peach")
    runs = [
        cpu_seconds(lambda seed=seed: last_stage(replace(peach, seed=seed), 3), 1)
        for seed in range(8)
    ]
    print(f"\nL-PEACH, three years, 8 seeds: median {median(runs):.2f} s, most {max(runs):.2f} s")
    print("year   segments   seconds   microseconds per segment and day")
    start = time.process_time()
    for stage in find_model("peach").grow(peach, 8):
        seconds = time.process_time() - start
        if stage.age:
            daily = [
                stage.observe(f"segments[{day}]")
                for day in range(
                    int(peach.values["bud_break_day"]), int(peach.values["leaf_fall_day"])
                )
            ]
            print(
                f"{stage.age:4} {stage.history['segments']:10,} {seconds:9.2f} "
                f"{1e6 * seconds / sum(daily):34.2f}"
            )
        start = time.process_time()


if __name__ == "__main__":
    print(f"yardstick: {cpu_seconds(yardstick, 3):.2f} s\n")
    time_greenlab()
    time_peach()

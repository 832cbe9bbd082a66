"""The cost of a LIGNUM tree on one core, beside the authors' C++ program.

    python benchmarks/lignum.py [--assembly]

Machines differ, so times are also given in yardsticks, timed in the same run. The authors'
program costs 24 for a 33-year lignum+budview tree, and 495 for the 18 combinations.
"""

import argparse
import re
import subprocess
import sys
import tempfile
import time
import timeit
from collections import Counter
from pathlib import Path
from unittest import mock

import numba
import pandas as pd
import tomli_w

import calibrate
from calibrate.loss.comparison import Comparison
from calibrate.loss.density import Density
from calibrate.loss.targets import Target, tree_values
from calibrate.models.lignum import light, pairwise_shading, voxel_shading, year
from calibrate.models.lignum.rules import budview
from calibrate.models.registry import find_model
from calibrate.models.sets import load_set, with_values
from calibrate.simulation.measuring import MeasuredStage

AUTHORS_ONE, AUTHORS_ALL = 24, 495
RULES, AGES = "lignum+budview", (8, 16, 25, 33)
REFERENCE = {"forest_extinction": 0.184, "boost_middle_position": 0.7, "boost_at_middle": 1.36}
STEPS = {
    "photosynthesise": "light",
    "respire": "respire",
    "age": "age",
    "flush_buds": "flush",
    "bend": "bend",
    "potential_lengths": "lengths",
    "balance_carbon": "balance",
    "make_buds": "buds",
    "shed_and_measure": "shed",
}
MODEL = find_model("lignum")

SECOND_START = """
import calibrate, psutil
from numba.core import event
with event.install_recorder("numba:compile") as compiled:
    for rules in ("lignum+budview", "vigor+space", "ebh+boost"):
        calibrate.measure(calibrate.simulate(rules=rules).tree)
print(len(compiled.buffer) // 2, psutil.Process().memory_info().rss // 2**20)
"""


def yardstick() -> None:
    total = 0
    for i in range(10_000_000):
        total += (i % 7) * 0.5


def best_seconds(function, repeat: int = 7) -> float:
    function()
    return min(timeit.repeat(function, number=1, repeat=repeat))


def grower(rules: str, **values: float):
    parameters = with_values(load_set(None, rules=rules), REFERENCE | values)
    return lambda: list(MODEL.grow(parameters, AGES[-1]))


def step_seconds(grow) -> Counter:
    spent = Counter()

    def timed(name, step):
        def call(*arguments, **keywords):
            began = time.perf_counter()
            result = step(*arguments, **keywords)
            spent[STEPS[name]] += time.perf_counter() - began
            return result

        return call

    with mock.patch.multiple(year, **{name: timed(name, getattr(year, name)) for name in STEPS}):
        grow()
    return spent


def combinations() -> pd.DataFrame:
    """Milliseconds for each tree and step, and for measuring and scoring it at 33 years."""
    goal = calibrate.simulate(rules="ebh").tree
    target = Target(label="simulated", age=33, values=tree_values(goal), tree=goal)
    comparison, rows = Comparison({0: target}, Density(), {}), {}

    def residuals(last) -> object:
        stage = MeasuredStage(last)
        return comparison.residuals({n: stage.value(n) for n in comparison.quantities}, stage.tree)

    for rules in MODEL.combinations():
        grow = grower(rules)
        last = grow()[-1]
        rows[rules] = {
            "tree": best_seconds(grow),
            **pd.DataFrame([step_seconds(grow) for _ in range(5)]).min(),
            "measure": best_seconds(lambda last=last: calibrate.measure(last.tree())),
            "loss": best_seconds(lambda last=last: residuals(last)),
        }
    return 1000 * pd.DataFrame(rows).T


def seconds_in_a_search(folder: Path, method: str, evaluations: int = 750) -> float:
    """The whole run over its evaluations: search, loss at four ages, storage and ranking."""
    targets = [{"file": f"simulated-{age}.csv"} for age in AGES]
    for age, target in zip(AGES, targets, strict=True):
        calibrate.write_tree(
            calibrate.simulate(rules="ebh", years=age).tree, folder / target["file"]
        )
    search = {"method": method, "evaluations": evaluations, "replicates": 1}
    path = folder / f"{method}.toml"
    path.write_text(tomli_w.dumps({"rules": RULES, "targets": targets, "search": search}))
    began = time.perf_counter()
    calibrate.run(path, folder / method, jobs=1, progress=False, report=False)
    return (time.perf_counter() - began) / evaluations


def print_growth_with_size() -> None:
    print("\nCost against size, in an ever thinner forest:")
    for extinction in (0.184, 0.03, 0.01, 0.0):
        grow = grower(RULES, forest_extinction=extinction, segment_limit=1e6)
        history = [stage.history["segments"] for stage in grow()[1:]]
        seconds = best_seconds(grow, repeat=3)
        print(
            f"  {history[-1]:6d} segments, {sum(history):7d} segment-years: "
            f"{1000 * seconds:6.1f} ms, {1e9 * seconds / sum(history):.0f} ns for each"
        )


def print_vector_instructions() -> None:
    print("\nFloating-point instructions on vectors, and on single numbers (x86):")
    for kernel in (
        voxel_shading.trace_grid,
        pairwise_shading.trace_pairs,
        light.absorb,
        budview.density_in_view,
    ):
        fresh = numba.njit(kernel.signatures[0], error_model="numpy")(kernel.py_func)
        assembly = fresh.inspect_asm(fresh.signatures[0])
        kinds = Counter(
            re.findall(r"\bv?(?:add|sub|mul|div|min|max|sqrt|gatherd)([ps])[sd]\b", assembly)
        )
        print(f"  {kernel.__name__}: {kinds['p']} and {kinds['s']}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--assembly", action="store_true", help="also count vector instructions")
    arguments = parser.parse_args()
    unit_s = best_seconds(yardstick, repeat=3)
    table = combinations()
    print(f"Milliseconds; one yardstick is {1000 * unit_s:.0f}\n{table.round(2).to_string()}\n")

    def compare(title: str, seconds: float, authors: float) -> None:
        yardsticks = seconds / unit_s
        faster = f"{authors / yardsticks:.0f} times faster"
        print(f"{title}: {1000 * seconds:.1f} ms, {yardsticks:.4f} yardsticks, {faster}")

    compare(RULES, table.loc[RULES, "tree"] / 1000, AUTHORS_ONE)
    compare("All 18", table["tree"].sum() / 1000, AUTHORS_ALL)
    with tempfile.TemporaryDirectory() as folder:
        for method in ("cma", "ga"):
            compare(
                f"An evaluation inside {method}",
                seconds_in_a_search(Path(folder), method),
                AUTHORS_ONE,
            )
    compiled, mebibytes = subprocess.check_output(
        [sys.executable, "-c", SECOND_START], text=True
    ).split()
    print(f"A second start compiles {compiled} functions, and holds {mebibytes} MiB")
    help_s = best_seconds(
        lambda: subprocess.check_output([sys.executable, "-m", "calibrate", "--help"])
    )
    print(f"calibrate --help: {help_s:.2f} s")
    print_growth_with_size()
    if arguments.assembly:
        print_vector_instructions()


if __name__ == "__main__":
    main()

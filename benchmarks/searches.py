"""Compare the search methods at equal budgets, on a table of felled pines and on 3D trees.

    python benchmarks/searches.py FOLDER [--jobs N] [--methods cma ga]

The runs are kept in FOLDER, so the comparison can be stopped and resumed.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
import tomli_w

import calibrate
from calibrate.experiment.run_folder.attempts import SEARCH
from calibrate.experiment.run_folder.folder import reading
from calibrate.experiment.run_folder.store import Key

RULES = "lignum+budview"
SEEDS = 10
BUDGETS = (100, 375, 750, 1500)
# The 3D targets are simulated, with other values than the defaults.
TRUTH = {"p1": 0.25, "p3": 0.72, "p4": 0.7, "p5": 0.4, "p15": 0.0007, "p17": 3.2, "p19": 1.0}


def experiments(folder: Path) -> dict[str, dict]:
    trees = []
    for age in (8, 16):
        trees.append({"file": f"simulated-{age}.csv", "age": age})
        grown = calibrate.simulate(rules=RULES, years=age, values=TRUTH)
        calibrate.write_tree(grown.tree, folder / trees[-1]["file"])
    table = Path(__file__).resolve().parents[1] / "data" / "calluna-pines.csv"
    return {
        "simulated-3d": {"targets": trees, "loss": {"weights": "standard"}},
        "table": {"targets": [{"file": str(table)}], "loss": {"weights": "balanced"}},
    }


def summarise(folder: Path) -> dict[str, float]:
    """Medians over the seeds of the best loss by each budget."""
    with reading(folder) as run:
        keys = [Key(SEARCH, RULES, *run.study.weights, seed + 1) for seed in range(SEEDS)]
        curves = [run.store.losses(key) for key in keys]
        abandoned = sum(run.store.statuses(key).get("abandoned", 0) for key in keys)
    medians = {
        str(budget): np.median([min(loss for n, loss in curve if n < budget) for curve in curves])
        for budget in BUDGETS
    }
    return medians | {"abandoned %": 100 * abandoned / (SEEDS * BUDGETS[-1])}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--jobs", type=int)
    parser.add_argument("--methods", nargs="+", default=["cma", "ga", "annealing", "random"])
    arguments = parser.parse_args()
    for target, experiment in experiments(arguments.folder).items():
        rows = {}
        for method in arguments.methods:
            search = {"method": method, "evaluations": BUDGETS[-1], "replicates": SEEDS}
            path = arguments.folder / f"{target}-{method}.toml"
            path.write_text(tomli_w.dumps(experiment | {"rules": RULES, "search": search}))
            calibrate.run(path, path.with_suffix(""), jobs=arguments.jobs, report=False)
            rows[method] = summarise(path.with_suffix(""))
        table = pd.DataFrame(rows).T.to_string(float_format="{:.3g}".format)
        print(f"{target}: median loss over {SEEDS} seeds, by evaluations\n{table}\n", flush=True)


if __name__ == "__main__":
    main()

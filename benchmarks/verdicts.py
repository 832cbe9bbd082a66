"""Whether verdicts and intervals hold as often as they claim.

    python benchmarks/verdicts.py FOLDER [--sets N] [--trees SCHEPASCHENKO.csv] [--jobs N]

A quick growth curve is fitted to many sets of simulated trees. With --trees, the table of felled
pines of Schepaschenko et al. (2017), LIGNUM is instead fitted to random halves of Sukhoy Log's.
"""

import argparse
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import tomli_w

import calibrate

TRUTH = {"top": 25.0, "rate": 0.06}
SCATTER_M = 0.6
# The first two miss the true shape, 2, about equally. The third has a parameter to spare, and
# the last misses by twice the scatter between trees.
SHAPES = {"flatter": 1.85, "steeper": 2.16, "spare": None, "right": 2.0, "wrong": 0.8}
TRIALS = {
    "equally wrong": ["flatter", "steeper"],
    "equally right": ["right", "spare"],
    "one clearly wrong": ["right", "wrong"],
}


def height_m(values: dict, shape: float, age: np.ndarray) -> np.ndarray:
    return values["top"] * (1 - np.exp(-values["rate"] * age)) ** shape


class Curves(calibrate.Model):
    name = "curves"
    parameters = (
        calibrate.Parameter("top", 20, (10, 60)),
        calibrate.Parameter("rate", 0.05, (0.01, 0.2)),
        calibrate.Parameter("shape", 2, (1, 4)),
    )

    def combinations(self) -> list[str]:
        return list(SHAPES)

    def uses(self, rules: str, name: str) -> bool:
        return name != "shape" or rules == "spare"

    def grow(self, parameters: calibrate.ParameterSet, years: int) -> Iterator[calibrate.Stage]:
        shape = SHAPES[parameters.rules] or parameters.values["shape"]
        for age, height in enumerate(height_m(parameters.values, shape, np.arange(years + 1))):
            yield calibrate.Stage(age=age, observe={"height_m": height}.get)


def run(folder: Path, trees: pd.DataFrame, jobs: int | None, **experiment) -> calibrate.Results:
    folder.mkdir(parents=True, exist_ok=True)
    trees.to_csv(folder / "trees.csv", index=False)
    path = folder / "experiment.toml"
    path.write_text(tomli_w.dumps({"targets": [{"file": "trees.csv"}]} | experiment))
    return calibrate.run(path, folder / "run", jobs=jobs, progress=False, report=False)


def simulated_sets(count: int) -> None:
    calibrate.register_model(Curves())
    ages, rows = np.arange(8, 48, 5).repeat(3), []
    search = {"method": "gauss-newton", "evaluations": 90, "replicates": 2}
    for seed in range(count):
        noise = np.random.default_rng(seed).normal(0, SCATTER_M, len(ages))
        trees = pd.DataFrame({"age": ages, "height_m": height_m(TRUTH, 2, ages) + noise})
        with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings(action="ignore"):
            for rules in SHAPES:
                run(Path(scratch, rules), trees, 1, model="curves", rules=rules, search=search)
            row = {}
            for name, pair in TRIALS.items():
                ranking = calibrate.compare(*(Path(scratch, each, "run") for each in pair)).ranking
                row[f"{name}: a winner is named"] = ranking["among_best"].sum() == 1
            row["the wrong one is that winner"] = ranking["rules"][0] == "wrong"
            right = Path(scratch, "right", "run")
            calibrate.predict(right, pd.DataFrame({"age": [20]}), jobs=1, progress=False)
            draws = pd.read_csv(next(right.glob("tables/draws*.csv")))
        for name, value in TRUTH.items():
            low, high = np.quantile(draws[name], [0.05, 0.95], method="weibull")
            row[f"the 90% interval covers {name}"] = low <= value <= high
        rows.append(row)
    shares = pd.DataFrame(rows).mean().to_string(float_format="{:.1%}".format)
    print(f"{count} sets of {len(ages)} simulated trees\n{shares}")


def real_halves(folder: Path, table: Path, jobs: int | None) -> None:
    trees = pd.read_csv(table).query("series == 'Sukhoy Log'")
    experiment = {"rules": ["lignum", "vigor", "ebh"], "stands": {}, "loss": {"weights": "errors"}}
    experiment["parameters"] = {"fixed": {"segment_limit": 8000}}  # Larger trees only cost time.
    for seed in range(1, 6):
        shuffled = trees.sample(frac=1, random_state=seed).sort_values("stand", kind="stable")
        for half in (0, 1):
            own, search = shuffled.iloc[half::2], {"replicates": 2, "descents": 1}
            ranking = run(folder / f"{seed}-{half}", own, jobs, search=search, **experiment).ranking
            chances = [
                f"{row.rules}{'*' * row.among_best} {row.chance_best:.0%}"
                for row in ranking.itertuples()
            ]
            print(f"split {seed}, half {half + 1}: {', '.join(chances)}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--sets", type=int, default=200)
    parser.add_argument("--trees", type=Path)
    parser.add_argument("--jobs", type=int)
    arguments = parser.parse_args()
    if arguments.trees:
        real_halves(arguments.folder, arguments.trees, arguments.jobs)
    else:
        simulated_sets(arguments.sets)


if __name__ == "__main__":
    main()

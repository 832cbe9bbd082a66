"""Does a calibration find the rules that really grew the trees? All targets here are simulated.

    python recovery.py FOLDER [--jobs N] [--seed N] [--cases direct scanned same-model]

Each of nine combinations grows a few trees, with values drawn at random. All nine are then fitted
to those trees as they are, and as they come back from a virtual scan and its segmentation.
The runs are kept in FOLDER, so the study can be stopped and resumed.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import tomli_w

import calibrate
from calibrate.models.registry import find_model

CANDIDATES = [
    elongation + density
    for elongation in ("lignum", "vigor", "ebh")
    for density in ("", "+space", "+budview")
]
AGES = (7, 11)
EVALUATIONS = {"direct": 3000, "scanned": 1500, "same-model": 1500}
# With bounds that no crown reaches, BUDVIEW never acts, and lignum+budview is lignum.
NEVER_CROWDED = {"p19": [60, 70], "p20": [75, 80], "p21": [85, 95]}


def true_values(rules: str, seed: int) -> dict[str, float]:
    """Draw until the tree keeps its leader and every one of its rules has acted."""
    model, random = find_model("lignum"), np.random.default_rng([seed, *rules.encode()])
    bounds = {each.name: each.bounds for each in model.parameters}
    while True:
        values = {name: random.uniform(*bounds[name]) for name in model.fitted(rules)}
        with warnings.catch_warnings(action="ignore"):
            grown = calibrate.simulate(rules=rules, years=max(AGES), values=values)
        leads = grown.status == "ok" and grown.history["height_m"].diff().min() > 0.1
        if leads and all(grown.acted.values()):
            return values


def run_case(folder: Path, case: str, truth: str, seed: int, jobs: int | None) -> dict:
    values, targets = true_values(truth, seed), []
    for age in AGES:
        path = folder / f"simulated-{truth}-{age}.{'laz' if case == 'scanned' else 'csv'}"
        targets.append({"file": path.name, "age": age})
        if not path.exists():
            tree = calibrate.simulate(rules=truth, years=age, values=values).tree
            if case == "scanned":
                calibrate.scan_tree(tree, out=path)
            else:
                calibrate.write_tree(tree, path)
    search = {"evaluations": EVALUATIONS[case], "replicates": 3}
    experiment = {"rules": CANDIDATES, "targets": targets, "search": search}
    if case == "same-model":
        experiment |= {
            "rules": ["lignum", "lignum+budview"],
            "parameters": {"bounds": NEVER_CROWDED},
        }
    path = folder / f"{case}-{truth}.toml"
    path.write_text(tomli_w.dumps(experiment))
    ranking = calibrate.run(path, path.with_suffix(""), jobs=jobs, report=False).ranking
    first, best = ranking["rules"][0], ranking.loc[ranking["among_best"], "rules"].tolist()
    return {
        "case": case,
        "truth": truth,
        "first": first,
        "elongation_first": first.split("+")[0] == truth.split("+")[0],
        "truth_among_best": truth in best,
        "among_best": len(best),
        "first_loss": ranking["loss"][0],
        "truth_loss": ranking.loc[ranking["rules"] == truth, "loss"].item(),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--jobs", type=int)
    parser.add_argument("--seed", type=int, default=1, help="of the true values")
    parser.add_argument("--cases", nargs="+", choices=EVALUATIONS, default=list(EVALUATIONS))
    arguments = parser.parse_args()
    folder = arguments.folder / f"seed-{arguments.seed}"
    cases = pd.DataFrame(
        run_case(folder, case, truth, arguments.seed, arguments.jobs)
        for case in arguments.cases
        for truth in (["lignum"] if case == "same-model" else CANDIDATES)
    )
    summary = {"truth": "count", "elongation_first": "sum", "truth_among_best": "sum"}
    print("Simulated targets", cases.to_string(index=False, float_format="{:.3g}".format), sep="\n")
    print(cases.groupby("case", sort=False).agg(summary | {"among_best": "median"}).to_string())


if __name__ == "__main__":
    main()

"""Does a calibration find the rules that really grew the stands? All stands here are simulated.

    python recovery.py FOLDER [--jobs N] [--seed N]

Each of the 18 combinations is the truth once, with values and stands of its own. The runs are kept
in FOLDER, so the study can be stopped and resumed.
"""

import argparse
import warnings
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import tomli_w

import calibrate
from calibrate.models.registry import find_model

MODEL = find_model("lignum")
ELONGATIONS = ("lignum", "vigor", "ebh")
AGES = (8, 10, 12, 14, 17, 25)
SITES, DENSITIES, EXTINCTIONS = (0.0005, 0.0009), (2000, 12_000), (0.1, 0.25)
SAMPLE_TREES = 10
# Standard deviations of logarithms: what a tree's size does to each measurement, and the rest.
SCATTER = {
    "height_m": (0.08, 0.05),
    "dbh_cm": (0.2, 0.08),
    "crown_length_m": (0.12, 0.1),
    "crown_radius_m": (0.15, 0.12),
    "needle_mass_kg": (0.42, 0.22),
}
SLOWEST_GROWTH_M, MOST_SEGMENTS = 0.2, 3000


class Rejected(Exception):
    """These values grow no plausible pine, or leave a rule idle."""


def grow_stand(rules: str, values: dict, age: int, random: np.random.Generator) -> tuple:
    density = round(np.exp(random.uniform(*np.log(DENSITIES))))
    own = values | {"light_use_efficiency": random.uniform(*SITES), "segment_limit": MOST_SEGMENTS}
    start = calibrate.ParameterSet(model="lignum", rules=rules, values=own)
    start = replace(start, curves={"stand_density": ((0, density), (1, density))})
    with warnings.catch_warnings(action="ignore"):
        grown = calibrate.simulate(start, years=age)
    if grown.status != "ok":
        raise Rejected(f"a tree was {grown.status}")
    if grown.history["height_m"].iloc[-1] < SLOWEST_GROWTH_M * age:
        raise Rejected("a tree lost its leader")
    return density, grown


def sample_trees(tree: calibrate.Tree, random: np.random.Generator) -> pd.DataFrame:
    mean = calibrate.measure(tree)
    mean["crown_length_m"] = mean["height_m"] - (mean["crown_base_m"] or 0.0)
    size, trees = random.normal(size=SAMPLE_TREES), {}
    for name, (shared, own) in SCATTER.items():
        logs = shared * size + random.normal(0, own, SAMPLE_TREES) - (shared**2 + own**2) / 2
        trees[name] = mean[name] * np.exp(logs)
    trees["crown_length_m"] = np.minimum(trees["crown_length_m"], trees["height_m"])
    return pd.DataFrame(trees).round(4)


def simulated_stands(rules: str, seed: int, rejections: Counter) -> pd.DataFrame:
    """Values are drawn evenly within the bounds until none of the stands is rejected."""
    random = np.random.default_rng([seed, *rules.encode()])
    bounds = {each.name: each.bounds for each in MODEL.parameters}
    while True:
        values = {name: random.uniform(*bounds[name]) for name in MODEL.fitted(rules)}
        values["forest_extinction"] = random.uniform(*EXTINCTIONS)
        try:
            stands = [grow_stand(rules, values, age, random) for age in AGES]
            if not all(any(g.acted[rule] for _, g in stands) for rule in rules.split("+")):
                raise Rejected("a rule never acted")
        except Rejected as reason:
            rejections[str(reason)] += 1
            continue
        return pd.concat(
            sample_trees(grown.tree, random).assign(stand=age, age=age, density_per_ha=density)
            for age, (density, grown) in zip(AGES, stands, strict=True)
        )


def candidates(truth: str) -> list[str]:
    """Each elongation rule with the truth's additions, and the truth with BOOST added or taken."""
    added = truth.removeprefix(truth.split("+")[0])
    switched = truth.removesuffix("+boost") if "boost" in truth else f"{truth}+boost"
    return [*(elongation + added for elongation in ELONGATIONS), switched]


def run_case(folder: Path, truth: str, stands: pd.DataFrame, jobs: int | None) -> dict:
    stands.to_csv(folder / f"simulated-{truth}.csv", index=False)
    experiment = {
        "rules": candidates(truth),
        "targets": [{"file": f"simulated-{truth}.csv"}],
        "stands": {},
        "parameters": {"fixed": {"segment_limit": MOST_SEGMENTS}},
        "loss": {"weights": "errors"},
        "search": {"replicates": 2, "descents": 1},
    }
    path = folder / f"{truth}.toml"
    path.write_text(tomli_w.dumps(experiment))
    ranking = calibrate.run(path, folder / truth, jobs=jobs, report=False).ranking
    first, best = ranking["rules"][0], ranking.loc[ranking["among_best"], "rules"].tolist()
    elongation = truth.split("+")[0]
    return {
        "truth": truth,
        "first": first,
        "truth_first": first == truth,
        "elongation_first": first.split("+")[0] == elongation,
        "elongation_among_best": any(each.split("+")[0] == elongation for each in best),
        "truth_among_best": truth in best,
        "among_best": len(best),
        "truth_loss": ranking.loc[ranking["rules"] == truth, "loss"].item(),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--jobs", type=int)
    parser.add_argument("--seed", type=int, default=1, help="of the true values and the stands")
    arguments = parser.parse_args()
    folder, rejections, rows = arguments.folder / f"seed-{arguments.seed}", Counter(), []
    folder.mkdir(parents=True, exist_ok=True)
    for truth in MODEL.combinations():
        stands = simulated_stands(truth, arguments.seed, rejections)
        rows.append(run_case(folder, truth, stands, arguments.jobs))
        print(rows[-1], flush=True)
    cases = pd.DataFrame(rows)
    print("Simulated stands", cases.to_string(index=False, float_format="{:.3g}".format), sep="\n")
    print(cases.select_dtypes(bool).sum().to_string())
    print(cases[["among_best", "truth_loss"]].describe().round(2).to_string())
    print("Rejected draws:", dict(rejections))


if __name__ == "__main__":
    main()

"""Do two trees from the LIGNUM authors' own program point to the rule that grew them?

    python authors_trees.py FOLDER TREE_AT_8.xml TREE_AT_16.xml [--jobs N]

Both are simulated trees of lignum+budview, grown with a forest extinction of 0.184. They are not
ours to ship: write them with the authors' program (lignumsystem/CrownDensity).
"""

import argparse
from pathlib import Path

import tomli_w

import calibrate

RULES = ["lignum+budview", "vigor+budview", "ebh+budview"]
SEEDS = range(1, 5)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("trees", type=Path, nargs=2)
    parser.add_argument("--jobs", type=int)
    arguments = parser.parse_args()
    arguments.folder.mkdir(parents=True, exist_ok=True)
    targets = [
        {"file": str(path.resolve()), "age": age, "simulated": True}
        for path, age in zip(arguments.trees, (8, 16), strict=True)
    ]
    for seed in SEEDS:
        experiment = {"rules": RULES, "targets": targets, "search": {"seed": seed}}
        experiment["parameters"] = {"fixed": {"forest_extinction": 0.184}}
        path = arguments.folder / f"seed-{seed}.toml"
        path.write_text(tomli_w.dumps(experiment))
        ranking = calibrate.run(
            path, path.with_suffix(""), jobs=arguments.jobs, report=False
        ).ranking
        print(f"Seed {seed}", ranking[["rules", "loss", "chance_best", "among_best"]], sep="\n")


if __name__ == "__main__":
    main()

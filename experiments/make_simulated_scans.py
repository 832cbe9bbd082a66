"""Make simulated scans of five stands of pines, and an experiment that fits their crowns.

The rule ebh grew them, so the right answer is known. No real tree was scanned.
"""

import argparse
from pathlib import Path

import calibrate

AGES, DENSITY_PER_HA, STEP_DEG = (10, 11, 12, 14, 16), 5000, 0.08
EXPERIMENT = """\
rules = ["lignum", "vigor", "ebh"]

[stands]

[loss]
weights = ["structure"]
"""
TARGET = """
[[targets]]
file = "{file}"
age = "from-whorls"
stand = "{stand}"
density_per_ha = {density}
"""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="a new folder for the scans and crowns.toml")
    parser.add_argument("--trees", type=int, default=5, help="in each stand")
    arguments = parser.parse_args()
    if (experiment := arguments.folder / "crowns.toml").exists():
        parser.error(f"{experiment} exists; choose another folder")
    arguments.folder.mkdir(parents=True, exist_ok=True)
    text, level = EXPERIMENT, {"stand_density": ((0, DENSITY_PER_HA), (1, DENSITY_PER_HA))}
    for stand, age in zip("ABCDE", AGES, strict=True):
        for number in range(arguments.trees):
            file, seed = f"simulated-{stand}{number + 1}.laz", arguments.trees * age + number
            own = calibrate.ParameterSet(
                model="lignum",
                rules="ebh",
                values={"length_randomness": 0.2},
                curves=level,
                seed=seed,
            )
            tree = calibrate.simulate(own, years=age).tree
            calibrate.scan_tree(tree, out=arguments.folder / file, step_deg=STEP_DEG, seed=seed)
            text += TARGET.format(file=file, stand=stand, density=DENSITY_PER_HA)
    experiment.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    main()

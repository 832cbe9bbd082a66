"""What it costs to rank three rules by the crowns of 25 scans. All of them are simulated.

    python benchmarks/structure_speed.py FOLDER

Five stands of five pines are grown by the rule ebh and scanned virtually. What is timed is one
`calibrate run` with the default settings, from the clouds to the report.
"""

import argparse
from pathlib import Path

import tomli_w
from timing import CALIBRATE, run

import calibrate

AGES, TREES = (10, 11, 12, 14, 16), 5
DENSITY_PER_HA = 5000
STEP_DEG = 0.08


def scanned_stands(folder: Path) -> list[dict]:
    targets, level = [], {"stand_density": ((0, DENSITY_PER_HA), (1, DENSITY_PER_HA))}
    for age in AGES:
        for seed in range(TREES * age, TREES * (age + 1)):
            path, values = folder / f"simulated-{seed}.laz", {"length_randomness": 0.2}
            if not path.exists():
                own = calibrate.ParameterSet(
                    model="lignum", rules="ebh", values=values, curves=level, seed=seed
                )
                tree = calibrate.simulate(own, years=age).tree
                calibrate.scan_tree(tree, out=path, step_deg=STEP_DEG, seed=seed)
            place = {"stand": f"aged {age}", "density_per_ha": DENSITY_PER_HA}
            targets.append({"file": path.name, "age": "from-whorls", **place})
    return targets


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    folder.mkdir(parents=True, exist_ok=True)
    experiment = {"rules": ["lignum", "vigor", "ebh"], "targets": scanned_stands(folder)}
    experiment |= {"stands": {}, "loss": {"weights": "structure"}}
    (folder / "scans.toml").write_text(tomli_w.dumps(experiment))
    cost = run([*CALIBRATE, "run", "scans.toml", "--out", "run", "--jobs", 2], folder)
    print(f"Three rules on {len(AGES)} stands of {TREES} simulated scans: {cost.wall_s:.0f} s")
    print(calibrate.compare(folder / "run"))


if __name__ == "__main__":
    main()

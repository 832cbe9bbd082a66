"""Make the simulated tables of the GreenLab and L-PEACH examples, in ../data.

Each value is the model's own with random measurement error. No real tree was measured.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from calibrate.models.registry import find_model
from calibrate.models.sets import load_set, with_values

ERROR = 0.02  # relative standard deviation
RING_DISCS = {1: (1, 8, 14), 2: (1, 12, 24, 36)}
PEACH_TRUTH = {"light_use": 0.34, "pipe_area": 2.0, "root_rate": 0.07}
PEACH_ORCHARD = range(100, 164)  # seeds; a search draws others


def beech_table() -> pd.DataFrame:
    """The kinds of measurement that Letort et al. (2008) took, on both of their fitted trees."""
    model, rows = find_model("greenlab"), []
    of_unit = [o.name for o in model.observables if o.name.startswith(("internode", "branch_"))]
    of_unit.remove("branch_mass_kg")
    for tree, discs in RING_DISCS.items():
        beech = load_set(f"beech-2008-tree-{tree}")
        for stage in model.grow(beech, beech.years):
            place = {"tree": f"tree-{tree}", "age": stage.age}
            asked = {unit: ["ring_diameter_cm"] for unit in discs if stage.age % 3 == 0}
            if stage.age == beech.years:
                asked = {unit: of_unit + asked.get(unit, []) for unit in range(1, stage.age + 1)}
                totals = ("trunk_mass_kg", "branch_mass_kg", "leaf_mass_kg")
                rows.append(place | {name: stage.observe(name) for name in totals})
            for unit, names in asked.items():
                values = {name: stage.observe(f"{name}[{unit}]") for name in names}
                if present := {name: value for name, value in values.items() if value}:
                    rows.append(place | {"position": str(unit)} | present)
    return pd.DataFrame(rows)


def peach_table() -> pd.DataFrame:
    """Means of an orchard at the end of each of its first two years."""
    peach = with_values(load_set("peach"), PEACH_TRUTH)
    names = ("leaf_area_m2", "basal_diameter_cm", "stem_mass_kg", "root_mass_kg", "storage_kg")
    trees = pd.DataFrame(
        {"age": stage.age} | {name: stage.observe(name) for name in names}
        for seed in PEACH_ORCHARD
        for stage in find_model("peach").grow(replace(peach, seed=seed), 2)
        if stage.age
    )
    return trees.groupby("age", as_index=False).mean()


def write_with_error(table: pd.DataFrame, path: Path, error: float = ERROR, seed: int = 1) -> None:
    measured = table.select_dtypes(float)
    noisy = measured * np.random.default_rng(seed).normal(1, error, measured.shape)
    table.assign(**noisy).to_csv(path, index=False, float_format="%.4g", lineterminator="\n")


if __name__ == "__main__":
    data = Path(__file__).parent.parent / "data"
    write_with_error(beech_table(), data / "beech-simulated.csv")
    write_with_error(peach_table(), data / "peach-simulated.csv")

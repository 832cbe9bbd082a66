"""How long a large simulated inventory takes to become targets: python benchmarks/table_size.py"""

import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from calibrate.api.experiments import check_experiment

ROWS = 50_000
EXPERIMENT = 'rules = "ebh"\ntargets.file = "simulated.csv"\nloss.weights = "errors"\n[stands]'


def inventory(stands: int) -> pd.DataFrame:
    random, stand = np.random.default_rng(1), np.arange(ROWS) % stands
    size, height_m = np.exp(random.normal(0, 0.25, ROWS)), 9 + stand % 10
    columns = {
        "stand": stand,
        "age": 15 + 2 * (stand % 10),
        "density_per_ha": 2000,
        "height_m": height_m * size**0.5 * random.normal(1, 0.04, ROWS),
        "dbh_cm": 1.1 * height_m * size,
        "crown_base_m": 0.4 * height_m * random.normal(1, 0.05, ROWS),
        "needle_mass_kg": (height_m * size) ** 2 / 30,
    }
    return pd.DataFrame(columns).round(1)


def as_cruised(trees: pd.DataFrame) -> pd.DataFrame:
    """Imperial units, dates, expansion factors, dead trees, and heights of the thick trees only."""
    is_thick = trees["dbh_cm"] > trees.groupby("stand")["dbh_cm"].transform("median")
    columns = {
        "Plot": trees["stand"],
        "Planted": (2020 - trees["age"]).astype(str) + "-04-01",
        "Measured": "2020-09-04",
        "Status": np.where(trees.index % 23, "live", "dead"),
        "EXPF (trees/acre)": np.where(is_thick, 6, 30),
        "DBH (in)": trees["dbh_cm"] / 2.54,
        "Ht (ft)": trees["height_m"].where(is_thick) / 0.3048,
    }
    return pd.DataFrame(columns).round(1)


def main() -> None:
    warnings.simplefilter("ignore")
    tables = {
        "500 stands": inventory(500),
        "5,000 stands": inventory(5000),
        "1,000 cruised plots": as_cruised(inventory(1000)),
    }
    with tempfile.TemporaryDirectory() as folder:
        (experiment := Path(folder, "large.toml")).write_text(EXPERIMENT)
        for name, table in tables.items():
            table.to_csv(Path(folder, "simulated.csv"), index=False)
            start = time.process_time()
            check_experiment(experiment)
            print(f"{ROWS:,} rows of {name}: {time.process_time() - start:.1f} s of CPU time")


if __name__ == "__main__":
    main()

"""Whether few stands give false confidence. All stands here are simulated.

    python benchmarks/small_samples.py [--sets N] [--stands N...] [--validation none]

A quick model is fitted with the default settings, beside itself with four needless parameters. A
false winner is named if the true one is ruled out.
"""

import argparse
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import tomli_w

import calibrate

TRUTH = {"stoutness": 1.1, "crowding": 0.25, "crown_share": 0.55, "leafiness": 1.0}
NEEDLESS = [f"wave_{number}" for number in range(4)]
SIZES = ("dbh_cm", "crown_base_m", "needle_mass_kg")
# The number of stands, and of those whose needles were weighed.
SAMPLES = ((2, 2), (3, 3), (6, 6), (21, 21), (12, 1))


def tree(values: dict, age: int) -> dict[str, float]:
    waves = [np.exp(values.get(name, 0) * np.sin((n + 1) * age)) for n, name in enumerate(NEEDLESS)]
    height_m = values["site"] * (1 - np.exp(-0.04 * age)) ** 1.3
    room = (2500 / values["density_per_ha"]) ** values["crowding"]
    return {
        "height_m": height_m,
        "dbh_cm": values["stoutness"] * height_m * room * waves[0] * waves[1],
        "crown_base_m": height_m * (1 - values["crown_share"] * waves[2] ** 0.5),
        "needle_mass_kg": values["leafiness"] * height_m**2 / 30 * waves[3],
    }


class Stands(calibrate.Model):
    name, site_parameter = "stands", "site"
    parameters = (
        calibrate.Parameter("site", 20.0, (5.0, 40.0)),
        calibrate.Parameter("density_per_ha", 2500.0),
        calibrate.Parameter("stoutness", 1.0, (0.5, 2.0)),
        calibrate.Parameter("crowding", 0.2, (0.0, 0.6)),
        calibrate.Parameter("crown_share", 0.5, (0.2, 0.8)),
        calibrate.Parameter("leafiness", 0.8, (0.2, 3.0)),
        *(calibrate.Parameter(name, 0.0, (-0.3, 0.3)) for name in NEEDLESS),
    )

    def combinations(self) -> list[str]:
        return ["true", "needless"]

    def uses(self, rules: str, name: str) -> bool:
        return rules == "needless" or name not in NEEDLESS

    def grow(self, parameters: calibrate.ParameterSet, years: int) -> Iterator[calibrate.Stage]:
        for age in range(1, years + 1):
            yield calibrate.Stage(
                age=age, observe=lambda n, a=age: tree(parameters.values, a).get(n)
            )


def sample_trees(random: np.random.Generator, stands: int, prefix: str) -> pd.DataFrame:
    """Ten trees a stand. One that is large for its stand is so in every measurement."""
    rows = []
    for number in range(stands):
        stand = {"age": random.integers(12, 30), "density_per_ha": 10 ** random.uniform(3, 4)}
        mean = tree(TRUTH | stand | {"site": random.uniform(14, 28)}, stand["age"])
        for size, *own in random.normal(size=(10, 5)):
            shares = size * np.array([0.06, 0.15, 0.04, 0.3]) + own * np.array(
                [0.04, 0.1, 0.1, 0.2]
            )
            sizes = np.array([*mean.values()]) * (1 + shares).clip(0.3)
            rows.append(
                {"stand": f"{prefix}{number}"} | stand | dict(zip(mean, sizes, strict=True))
            )
    return pd.DataFrame(rows)


def trial(stands: int, weighed: int, seed: int, search: dict) -> dict:
    calibrate.register_model(Stands())
    random = np.random.default_rng([stands, seed])
    fitted, new = sample_trees(random, stands, "S"), sample_trees(random, 4, "N")
    fitted.loc[10 * weighed :, "needle_mass_kg"] = np.nan
    experiment = {"model": "stands", "targets": [{"file": "simulated.csv"}], "stands": {}}
    with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings(action="ignore"):
        folder, quiet = Path(scratch), {"jobs": 1, "progress": False}
        fitted.to_csv(folder / "simulated.csv", index=False)
        (folder / "fit.toml").write_text(
            tomli_w.dumps(experiment | {"loss": {"weights": "errors"}, "search": search})
        )
        ranking = calibrate.run(folder / "fit.toml", folder / "run", report=False, **quiet).ranking
        table = calibrate.predict(folder / "run", new, rules="true", **quiet).set_index("stand")
        draws = pd.read_csv(folder / "run/tables/draws.true.errors.csv")[list(TRUTH)]
    low, high = np.quantile(draws, [0.05, 0.95], axis=0, method="weibull")
    is_covered = (low <= [*TRUTH.values()]) & (high >= [*TRUTH.values()])
    means = new.groupby("stand").mean()
    bands = [means[n].between(table[f"{n}_low"], table[f"{n}_high"]).mean() for n in SIZES]
    return {
        "stands": stands,
        "weighed": weighed,
        "false winner": not ranking.set_index("rules")["among_best"]["true"],
        "intervals cover": is_covered.mean(),
        "that of needles": is_covered[-1],
        "bands cover": np.mean(bands),
        "those of needles": bands[-1],
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=30)
    parser.add_argument("--stands", type=int, nargs="+", default=[n for n, _ in SAMPLES])
    parser.add_argument("--validation")
    arguments = parser.parse_args()
    search = {"validation": arguments.validation} if arguments.validation else {}
    rows = joblib.Parallel(-1)(
        joblib.delayed(trial)(*sample, seed, search)
        for sample in SAMPLES
        if sample[0] in arguments.stands
        for seed in range(arguments.sets)
    )
    shares = pd.DataFrame(rows).groupby(["stands", "weighed"], sort=False).mean()
    print(f"{arguments.sets} simulated sets each\n{shares.to_string(float_format='{:.0%}'.format)}")


if __name__ == "__main__":
    main()

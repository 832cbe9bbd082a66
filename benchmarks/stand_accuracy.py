"""How well a fit predicts real stands that it has not seen, beside a plain regression.

    python benchmarks/stand_accuracy.py FOLDER [--jobs N] [--physiology] [--without-width]

Half of the Aman-Karagai stands are fitted and the rest predicted, for five seeded splits. Then all
of them predict Sukhoy Log. The runs are kept in FOLDER, so it can be stopped and resumed.
--physiology also frees the parameters that experiments/pines.toml does.
"""

import argparse
import tomllib
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import tomli_w
from scipy import stats

import calibrate

STANDS = Path(__file__).resolve().parents[1] / "data" / "pine-stands.csv"
EXAMPLE = STANDS.parents[1] / "experiments" / "pines.toml"
WIDTH = "widest_crown_diameter_m"
SEEDS = range(1, 6)


def regression(seen: pd.DataFrame, unseen: pd.DataFrame, name: str) -> pd.DataFrame:
    """Of the logarithm on those of age, density and height, with its 90% prediction interval."""
    known, new = (
        np.column_stack([np.ones(len(rows)), np.log(rows[["age", "density_per_ha", "height_m"]])])
        for rows in (seen, unseen)
    )
    slopes, (squares,), *_ = np.linalg.lstsq(known, np.log(seen[name]))
    degrees = len(seen) - 4
    leverage = (new @ np.linalg.inv(known.T @ known) * new).sum(axis=1)
    half = stats.t.ppf(0.95, degrees) * np.sqrt(squares / degrees * (1 + leverage))
    logs = (new @ slopes)[:, None] + half[:, None] * [0, -1, 1]
    return pd.DataFrame(np.exp(logs), columns=["value", "low", "high"])


def trial(
    folder: Path, seen: pd.DataFrame, unseen: pd.DataFrame, arguments: argparse.Namespace
) -> list[dict]:
    folder.mkdir(parents=True, exist_ok=True)
    jobs, example = arguments.jobs, tomllib.loads(EXAMPLE.read_text(encoding="utf-8"))
    seen.to_csv(folder / "seen.csv", index=False)
    experiment = {
        "rules": "lignum",
        "targets": [{"file": "seen.csv"}],
        "stands": {},
        "loss": {"weights": "errors"},
        "search": {"replicates": 1, "validation": "none"},
        "parameters": example["parameters"] if arguments.physiology else {},
    }
    (folder / "experiment.toml").write_text(tomli_w.dumps(experiment))
    calibrate.run(folder / "experiment.toml", folder / "run", jobs=jobs, report=False)
    asked = unseen[["stand", "age", "density_per_ha", "height_m"]]
    with warnings.catch_warnings(action="ignore"):
        found = calibrate.predict(folder / "run", asked, folder / "predicted.csv", jobs=jobs)
    seen, unseen = (
        rows.assign(crown_length_m=rows["height_m"] - rows["crown_base_m"]).reset_index()
        for rows in (seen, unseen)
    )
    for end, other in (("", ""), ("_low", "_high"), ("_high", "_low")):
        found[f"crown_length_m{end}"] = unseen["height_m"] - found[f"crown_base_m{other}"]
    rows = []
    for name in ("dbh_cm", "crown_length_m", "needle_mass_kg", WIDTH):
        if name not in unseen or unseen[name].isna().any():
            continue
        ours = found[[name, f"{name}_low", f"{name}_high"]].set_axis(
            ["value", "low", "high"], axis=1
        )
        for method, own in (("lignum", ours), ("regression", regression(seen, unseen, name))):
            rows.append(
                {
                    "trial": folder.name,
                    "measurement": name,
                    "method": method,
                    "log_error": np.sqrt(np.mean(np.log(own["value"] / unseen[name]) ** 2)),
                    "covered": unseen[name].between(own["low"], own["high"]).mean(),
                    "band_width": (own["high"] - own["low"]).mean(),
                }
            )
    return rows


def show(title: str, table: pd.DataFrame) -> None:
    print(f"\n{title}\n{table.to_string(float_format='{:.3f}'.format)}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--jobs", type=int)
    parser.add_argument("--physiology", action="store_true")
    parser.add_argument("--without-width", action="store_true")
    arguments = parser.parse_args()
    table = pd.read_csv(STANDS).drop(columns=[WIDTH, f"{WIDTH}_sd"] * arguments.without_width)
    series = dict(list(table.groupby("series")))
    stands, rows = series["Aman-Karagai"], []
    for seed in SEEDS:
        order = np.random.default_rng(seed).permutation(len(stands))
        halves = stands.iloc[order[:11]], stands.iloc[order[11:]]
        rows += trial(arguments.folder / f"split-{seed}", *halves, arguments)
    splits = pd.DataFrame(rows)
    errors = splits.pivot_table("log_error", "trial", ["measurement", "method"])
    errors.loc["geometric mean"] = stats.gmean(errors)
    ratios = errors.xs("lignum", axis=1, level=1) / errors.xs("regression", axis=1, level=1)
    errors["ratio", ""] = stats.gmean(ratios, axis=1)
    show("Root mean square error of the logarithm", errors)
    show("90% bands", splits.pivot_table(["covered", "band_width"], "measurement", "method"))
    far = trial(arguments.folder / "sukhoy-log", stands, series["Sukhoy Log"], arguments)
    show("Sukhoy Log from Aman-Karagai", pd.DataFrame(far).drop(columns="trial"))


if __name__ == "__main__":
    main()

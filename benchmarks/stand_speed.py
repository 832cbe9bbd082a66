"""What fitting real stands costs, and what each method gets for it.

    python benchmarks/stand_speed.py FOLDER [one] [all] [sizes] [stands] [methods] [seeds]

`one` times a whole default fit of one combination to the 21 Aman-Karagai stands, with its held-out
errors, bands and report, and then a prediction. `all` does that for the 18 combinations, and
`sizes` for more and more stands. `stands` times one evaluation of them. `methods` sets the methods
side by side, by the trees that they grow and by their best set's loss when it is grown again.
`seeds` ranks three rules from three seeds. Runs are kept in FOLDER, and resume.
"""

import argparse
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import tomli_w

import calibrate
from calibrate.analysis.fit.best import best_fit
from calibrate.experiment.execution.evaluation import Request, evaluate
from calibrate.experiment.planning import plan_study, with_targets
from calibrate.experiment.run_folder.folder import reading

TABLE = pd.read_csv(Path(__file__).resolve().parents[1] / "data" / "pine-stands.csv")
STANDS = TABLE[TABLE["series"] == "Aman-Karagai"]


def experiment(folder: Path, stands: pd.DataFrame, rules: str | list, **search) -> Path:
    folder.mkdir(parents=True, exist_ok=True)
    stands.to_csv(folder / "stands.csv", index=False)
    document = {"rules": rules, "targets": [{"file": "stands.csv"}], "stands": {}, "search": search}
    (folder / "experiment.toml").write_text(
        tomli_w.dumps(document | {"loss": {"weights": "errors"}})
    )
    return folder / "experiment.toml"


@contextmanager
def measured(title: str) -> Iterator[None]:
    """Wall time, and the CPU time and largest memory of the processes that it started."""
    done, seconds, peak = threading.Event(), {}, [0]

    def watch() -> None:
        while not done.wait(0.5):
            for child in psutil.Process().children(recursive=True):
                with suppress(psutil.Error):
                    seconds[child.pid] = sum(child.cpu_times()[:2])
                    peak[0] = max(peak[0], child.memory_info().rss)

    threading.Thread(target=watch, daemon=True).start()
    began, own = time.perf_counter(), time.process_time()
    yield
    done.set()
    cpu_s = time.process_time() - own + sum(seconds.values())
    print(
        f"{title}: {time.perf_counter() - began:.0f} s, {cpu_s:.0f} s of CPU, "
        f"largest worker {peak[0] / 2**20:.0f} MiB",
        flush=True,
    )


def fit(
    folder: Path, title: str, stands: pd.DataFrame, rules: str | list, **search
) -> calibrate.Results:
    with measured(title), warnings.catch_warnings(action="ignore"):
        results = calibrate.run(experiment(folder, stands, rules, **search), folder / "run", jobs=2)
    columns = ["rules", "loss", "held_out_loss", "among_best", "converged", "trees"]
    print(results.ranking.filter([*columns, "emulator_error"]).to_string(), flush=True)
    return results


def one(folder: Path) -> None:
    fit(folder, "One combination on 21 stands", STANDS, "lignum")
    with measured("Predicting those stands"), warnings.catch_warnings(action="ignore"):
        calibrate.predict(folder / "run", STANDS, jobs=2)


def everything(folder: Path) -> None:
    print(fit(folder, "18 combinations on 21 stands", STANDS, "all").verdicts["errors"])


def sizes(folder: Path) -> None:
    for copies in (1, 10):
        stands = repeated(copies)
        fit(folder / str(copies), f"One combination on {len(stands)} stands", stands, "lignum")


def regrown_loss(folder: Path, rules: str) -> float:
    """The mean loss of a run's best set, with each fitted value shaken by 0.2% of its range."""
    random = np.random.default_rng(1)
    with reading(folder / "run") as run:
        study, best = run.study, best_fit(run, rules, "errors")
    space = study.spaces[rules]
    points = space.point_of(best.evaluation.values) + random.normal(0, 0.002, (12, len(space.free)))
    request = Request(rules, (), study.weights["errors"], 0)
    values = space.values_at(points.clip(0, 1)).tolist()
    return float(np.mean([evaluate(study, request._replace(values=v)).loss for v in values]))


def regrown(title: str, folder: Path, row: pd.Series) -> None:
    """A tree counts once, however many sites it was tried on."""
    trees = row.get("trees", row["evaluations"] * len(STANDS))
    loss = regrown_loss(folder, row["rules"])
    print(f"{row['rules']}, {title}: {trees} trees, regrown to a loss of {loss:.2f}", flush=True)


def searched(folder: Path, rules: list[str], method: str, **search) -> None:
    path = experiment(folder, STANDS, rules, method=method, **search)
    with warnings.catch_warnings(action="ignore"):
        results = calibrate.run(path, folder / "run", report=False, progress=False)
    for _, row in results.ranking.iterrows():
        regrown(method, folder, row)


def methods(folder: Path) -> None:
    """The emulator's folds and replicates share their trees, so its default is one search."""
    compared = ["lignum", "vigor", "ebh", "lignum+space", "lignum+budview"]
    searched(folder / "emulator", compared, "emulator")
    for rules in compared:
        searched(folder / f"{rules}-gauss-newton", [rules], "gauss-newton", replicates=1)
    for method in ("cma", "ga", "annealing", "random"):
        searched(folder / f"lignum-{method}", ["lignum"], method, evaluations=150, replicates=1)


def seeds(folder: Path) -> None:
    for seed in (1, 2, 3):
        results = fit(
            folder / str(seed), f"Seed {seed}", STANDS, ["lignum", "vigor", "ebh"], seed=seed
        )
        print(results.verdicts["errors"], flush=True)
        for _, row in results.ranking.iterrows():
            regrown(f"seed {seed}", folder / str(seed), row)


def repeated(copies: int) -> pd.DataFrame:
    """The real stands are repeated with simulated changes of height and density."""
    random = np.random.default_rng(1)
    stands = pd.concat([STANDS] * copies).assign(stand=range(copies * len(STANDS)))
    stands["height_m"] *= random.uniform(0.9, 1.1, len(stands))
    stands["density_per_ha"] *= random.uniform(0.7, 1.4, len(stands))
    return stands


def more_stands(folder: Path) -> None:
    for copies in (1, 3, 10):
        stands = repeated(copies)
        path = experiment(folder / str(copies), stands, "lignum")
        study = with_targets(plan_study(path), path)
        space = study.spaces["lignum"]
        values = [space.base.values[name] for name in space.names]
        request = Request("lignum", values, study.weights["errors"], 0)
        solved = evaluate(study, request)
        began = time.process_time()
        for _ in range(3):
            evaluate(study, request)
        evaluation_s, began = (time.process_time() - began) / 3, time.process_time()
        for (name, stand), site in zip(study.stands.items(), solved.sites, strict=True):
            own = space.set_for(values, name, 0)
            own.values["light_use_efficiency"] = site
            list(study.model.grow(own, stand.oldest_age))
        growths = evaluation_s / (time.process_time() - began)
        print(
            f"{len(stands)} stands: {evaluation_s:.2f} s an evaluation, the cost of {growths:.1f} "
            f"growths of each; {psutil.Process().memory_info().rss / 2**20:.0f} MiB"
        )


def main() -> None:
    parts = {"one": one, "all": everything, "sizes": sizes, "stands": more_stands}
    parts |= {"methods": methods, "seeds": seeds}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("parts", nargs="*", default=["one", "stands"])
    arguments = parser.parse_args()
    for part in arguments.parts:
        parts[part](arguments.folder / part)


if __name__ == "__main__":
    main()

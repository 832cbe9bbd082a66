"""What fitting real stands costs, beside growing each stand three times for its site.

    python benchmarks/stand_speed.py FOLDER [one] [stands] [methods] [all]

`one` times a search of the 21 Aman-Karagai stands and its bands, and `all` the 18 combinations
with three replicates. `stands` times an evaluation of more and more stands. `methods` sets the
default search beside CMA-ES.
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
from calibrate.experiment.execution.evaluation import Request, evaluate
from calibrate.experiment.planning import plan_study, with_targets

TABLE = pd.read_csv(Path(__file__).resolve().parents[1] / "data" / "pine-stands.csv")
STANDS = TABLE[TABLE["series"] == "Aman-Karagai"]


def experiment(folder: Path, stands: pd.DataFrame, rules: str, **search) -> Path:
    folder.mkdir(parents=True)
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


def fit(folder: Path, title: str, stands: pd.DataFrame, rules: str, **search) -> calibrate.Results:
    with measured(title):
        results = calibrate.run(
            experiment(folder, stands, rules, **search), folder / "run", jobs=2, report=False
        )
    print(results.ranking[["rules", "loss", "among_best", "converged", "evaluations"]].to_string())
    return results


def one(folder: Path) -> None:
    fit(folder, "One search of 21 stands", STANDS, "lignum", replicates=1)
    with measured("Its bands, for the same stands"), warnings.catch_warnings(action="ignore"):
        calibrate.predict(folder / "run", STANDS, jobs=2)


def everything(folder: Path) -> None:
    print(fit(folder, "18 combinations, three replicates", STANDS, "all", replicates=3).verdicts)


def methods(folder: Path) -> None:
    for method, budget in (("gauss-newton", 1500), ("cma", 400)):
        results = fit(
            folder / method, method, STANDS[::2], "lignum", method=method, evaluations=budget
        )
        print(results.replicates[["loss", "evaluations", "converged"]].to_string())


def more_stands(folder: Path) -> None:
    """The real stands are repeated with simulated changes of height and density."""
    random = np.random.default_rng(1)
    for copies in (1, 3, 10):
        stands = pd.concat([STANDS] * copies).assign(stand=range(copies * len(STANDS)))
        stands["height_m"] *= random.uniform(0.9, 1.1, len(stands))
        stands["density_per_ha"] *= random.uniform(0.7, 1.4, len(stands))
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
    parts = {"one": one, "stands": more_stands, "methods": methods, "all": everything}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("parts", nargs="*", default=["one", "stands"])
    arguments = parser.parse_args()
    for part in arguments.parts:
        parts[part](arguments.folder / part)


if __name__ == "__main__":
    main()

"""Does a calibration find the rules that really grew the stands? All stands here are simulated.

    python recovery.py FOLDER [tables] [scans] [outsider] [advice] [--truths RULES...] [--jobs N]

Each of the 18 combinations is the truth once, with values and stands of its own, and meets the
three elongation rules. `tables` measures its branches as on felled trees, and `scans` scans them.
`outsider` lets a rule be the truth that is none of those. `advice` fits the trees' sizes alone, and
then either follows the verdict's advice or measures as many more trees. The runs are kept in
FOLDER, so the study can be stopped and resumed.
"""

import argparse
import json
import warnings
from collections.abc import Iterator
from itertools import accumulate, product
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import tomli_w

import calibrate
from calibrate.models.registry import find_model

MODEL = find_model("lignum")
ELONGATIONS = ("lignum", "vigor", "ebh")
AGES, TREES = (10, 12, 13, 14, 16, 18), 5
SITES, DENSITIES, EXTINCTIONS = (0.0006, 0.0009), (2000, 8000), (0.1, 0.25)
RANDOMNESS, NOISE, HEIGHT_NOISE = 0.2, 0.15, 0.03  # between trees; in a measurement; in a height
WHORLS, SAMPLE_BRANCHES = (1, 2, 3, 5, 7), 2
SIZES = ("dbh_cm", "crown_base_m", "needle_mass_kg", "widest_crown_diameter_m")
OF_WHORLS = ("shoot_m", "branches", "stem_diameter_cm")
OF_BRANCHES = ("branch_length_m", "branch_diameter_cm", "branch_angle_deg")
OF_BRANCHES += ("tip_shoot_m", "side_shoot_m", "side_shoots")
MOST_SEGMENTS, STEP_DEG = 6000, 0.08
# What a young pine in a plantation is like. The last three are shares of its height.
PINE = {
    "yearly growth": (0.2, 0.6),
    "branches in a whorl": (3, 8),
    "DBH": (0.006, 0.02),
    "crown length": (0.35, 0.97),
    "crown width": (0.15, 0.6),
}
LEAST_EFFECT = 0.1  # A rule acts if some size of a tree changes by this share without it.
REDRAWN_SHARE = 0.25  # of a truth's values, in each try for one that is more like a pine


class NotGrown(Exception):
    """A tree died, or outgrew its limit."""


class Stand(NamedTuple):
    age: int
    density: float
    values: dict

    def grow(self, rules: str, seed: int) -> calibrate.Tree:
        level = {"stand_density": ((0, self.density), (1, self.density))}
        own = calibrate.ParameterSet(
            model="lignum", rules=rules, values=self.values, curves=level, seed=seed
        )
        grown = calibrate.simulate(own, years=self.age)
        if grown.status != "ok":
            raise NotGrown(grown.status)
        return grown.tree


def shape(tree: calibrate.Tree, age: int) -> np.ndarray:
    size = calibrate.measure(tree)
    height = size["height_m"]
    lengths = [(size["dbh_cm"] or 0) / 100, height - (size["crown_base_m"] or height)]
    lengths.append(size["widest_crown_diameter_m"])
    branches = calibrate.whorls(tree)["branches"][:3].mean()
    amounts = size["needle_mass_kg"], size["segments"]
    return np.array([height / age, branches, *np.divide(lengths, height), *amounts])


def faults(rules: str, stands: list[Stand]) -> Iterator[float]:
    """By what shares the trees are unlike pines, and then their added rules too idle."""
    low, high = np.transpose([*PINE.values()])
    shapes = np.array([shape(stand.grow(rules, 0), stand.age) for stand in stands])
    sizes = shapes[:, : len(PINE)]
    yield (np.maximum(1 - sizes / low, sizes / high - 1).clip(0)).sum()
    for simpler in MODEL.simpler(rules):
        without = [shape(stand.grow(simpler, 0), stand.age) for stand in stands]
        effect = abs(np.mean(np.divide(without, shapes) - 1, axis=0)).max()
        yield max(1 - effect / LEAST_EFFECT, 0)


def unfitness(rules: str, stands: list[Stand], most: float) -> float:
    """The sum of their faults, as far as it is below `most`. All their sample trees must live."""
    try:
        for total in accumulate(faults(rules, stands)):
            if total > most:
                break
        for stand, seed in product(stands, range(2 * TREES)) if total == 0 else ():
            stand.grow(rules, seed)
    except NotGrown:
        return np.inf
    return total


def true_stands(rules: str, seed: int) -> list[Stand]:
    """Values are drawn evenly within their bounds, and a few at a time anew until all is well."""
    random = np.random.default_rng([seed, *rules.encode()])
    bounds = {each.name: each.bounds for each in MODEL.parameters}
    bounds = {name: bounds[name] for name in MODEL.fitted(rules)}
    bounds |= {"forest_extinction": EXTINCTIONS} | dict.fromkeys(AGES, SITES)
    densities = np.exp(random.uniform(*np.log(DENSITIES), len(AGES))).round().tolist()
    fixed = {"length_randomness": RANDOMNESS, "segment_limit": MOST_SEGMENTS}
    kept, least = {}, np.inf
    while least > 0:
        drawn = {name: random.uniform(*ends) for name, ends in bounds.items()}
        drawn |= {name: value for name, value in kept.items() if random.random() > REDRAWN_SHARE}
        values = {name: value for name, value in drawn.items() if name not in AGES} | fixed
        stands = [
            Stand(age, density, values | {"light_use_efficiency": drawn[age]})
            for age, density in zip(AGES, densities, strict=True)
        ]
        if (found := unfitness(rules, stands, least)) < least:
            kept, least = drawn, found
    return stands


def noisy(table: pd.DataFrame, names: tuple, random: np.random.Generator) -> pd.DataFrame:
    values = table.set_index("whorl")[list(names)].astype(float)
    return (values * (1 + random.normal(0, NOISE, values.shape))).reset_index()


def field_sheet(rules: str, stands: list[Stand], seeds: range, whorls=WHORLS) -> pd.DataFrame:
    """A row for each sample branch of some whorls, beside the sizes of its whorl and tree."""
    sheets = []
    for stand in stands:
        for seed in seeds:
            tree, random = stand.grow(rules, seed), np.random.default_rng([stand.age, seed])
            sizes, branches = calibrate.measure(tree), calibrate.branches(tree)
            sample = branches.sample(frac=1, random_state=random).groupby("whorl")
            rows = noisy(calibrate.whorls(tree), OF_WHORLS, random).merge(
                noisy(sample.head(SAMPLE_BRANCHES), OF_BRANCHES, random), on="whorl"
            )
            rows = rows[rows["whorl"].isin(whorls)]
            own = {name: sizes[name] * (1 + random.normal(0, NOISE)) for name in SIZES}
            height = sizes["height_m"] * (1 + random.normal(0, HEIGHT_NOISE))
            own |= {"height_m": height, "crown_base_m": min(own["crown_base_m"], height)}
            labels = {"stand": stand.age, "age": stand.age, "density_per_ha": stand.density}
            sheets.append(rows.assign(tree=seed, **labels, **own))
    return pd.concat(sheets).round(4)


def saved(table: pd.DataFrame, path: Path) -> list[dict]:
    table.to_csv(path, index=False)
    return [{"file": path.name}]


def scans(folder: Path, rules: str, stands: list[Stand]) -> list[dict]:
    targets = []
    for stand in stands:
        for seed in range(TREES):
            path = folder / f"simulated-{stand.age}-{seed}.laz"
            if not path.exists():
                calibrate.scan_tree(stand.grow(rules, seed), out=path, step_deg=STEP_DEG, seed=seed)
            place = {"stand": str(stand.age), "density_per_ha": stand.density}
            targets.append({"file": path.name, "age": "from-whorls", **place})
    return targets


def fit(folder: Path, name: str, truth: str, targets: list, jobs, weights="structure") -> dict:
    """The candidates are each elongation rule with the truth's additions, and the truth without."""
    elongation, *added = truth.split("+")
    rules = ["+".join([each, *added]) for each in ELONGATIONS]
    experiment = {
        "rules": rules + [elongation] * (name == "tables" and bool(added)),
        "targets": targets,
        "stands": {},
        "parameters": {"fixed": {"segment_limit": MOST_SEGMENTS}},
        "loss": {"weights": weights},
    }
    (folder / f"{name}.toml").write_text(tomli_w.dumps(experiment))
    results = calibrate.run(folder / f"{name}.toml", folder / name, jobs=jobs, report=False)
    ranking = results.ranking
    best = ranking.loc[ranking["among_best"], "rules"].tolist()
    return {
        "case": name,
        "truth": truth,
        "first": ranking["rules"][0],
        "loss": round(ranking["loss"][0], 2),
        "fits": "does not fit" not in results.verdicts[weights],
        "named_alone": {each.split("+")[0] for each in best} == {elongation},
        "additions_needed": len(ranking) > len(rules) and elongation not in best,
        "rivals_ruled_out": len({*ELONGATIONS} - {elongation, *(r.split("+")[0] for r in best)}),
        "truth_ruled_out": truth in rules and truth not in best,
    }


def advice(folder: Path, truth: str, stands: list[Stand], jobs) -> list[dict]:
    """The same number of trees is measured once more, for their sizes or as advised."""

    def sizes(sheet: pd.DataFrame) -> pd.DataFrame:
        columns = ["stand", "age", "density_per_ha", "tree", "height_m", *SIZES]
        return sheet[columns].drop_duplicates(["stand", "tree"])

    first, more = (field_sheet(truth, stands, range(n, n + TREES), range(1, 9)) for n in (0, TREES))
    means = saved(sizes(first), folder / "simulated-means.csv")
    cases = [fit(folder, "means", truth, means, jobs, "errors")]
    events = folder / "means" / "events.json"
    given = events.exists() and json.loads(events.read_text()).get("follow-ups", [{}])[0]
    if not cases[0]["named_alone"]:
        again = saved(sizes(more), folder / "simulated-more-means.csv")
        cases.append(fit(folder, "more means", truth, means + again, jobs, "errors"))
        if (asked := given and given.get("advice")) and asked["whorls"]:
            rows = more[more["whorl"].isin(asked["whorls"])]
            rows = rows[["stand", "age", "tree", "whorl", *OF_WHORLS, *OF_BRANCHES]]
            advised = saved(rows, folder / "simulated-advised.csv")
            cases.append(fit(folder, "as advised", truth, means + advised, jobs))
    return cases


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("parts", nargs="*", default=["tables"])
    parser.add_argument("--truths", nargs="+", default=MODEL.combinations())
    parser.add_argument("--jobs", type=int)
    parser.add_argument("--seed", type=int, default=1, help="of the true values and the stands")
    arguments, rows = parser.parse_args(), []
    cases = [(part, truth) for part in arguments.parts for truth in arguments.truths]
    cases = [case for case in cases if case[0] != "outsider"]
    for part, truth in cases + [("outsider", "light")] * ("outsider" in arguments.parts):
        folder = arguments.folder / f"seed-{arguments.seed}" / truth
        folder.mkdir(parents=True, exist_ok=True)
        if not (kept := folder / "truth.json").exists():
            kept.write_text(json.dumps(true_stands(truth, arguments.seed)))
        stands = [Stand(*each) for each in json.loads(kept.read_text())]
        if part == "advice":
            found = advice(folder, truth, stands, arguments.jobs)
        elif part == "scans":
            found = [fit(folder, part, truth, scans(folder, truth, stands), arguments.jobs)]
        else:
            sheet = saved(field_sheet(truth, stands, range(TREES)), folder / "simulated.csv")
            found = [fit(folder, part, truth, sheet, arguments.jobs)]
        rows += found
        print(*found, sep="\n", flush=True)
    table = pd.DataFrame(rows)
    print("Simulated stands", table.to_string(index=False), sep="\n")
    print(table.assign(cases=True).groupby("case").sum(numeric_only=True).drop(columns="loss"))


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore"):
        main()

"""Errors of `calibrate segment` on virtual scans of simulated trees, sparse or with dead limbs.

python benchmarks/segment_truth.py
"""

import warnings
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

import calibrate

TREES = (
    ("lignum+budview", 8),
    ("lignum+budview", 16),
    ("ebh+budview+boost", 11),
    ("vigor+space", 13),
    ("lignum+boost", 18),
)
STEPS_DEG = (0.04, 0.08, 0.16, 0.32)
FOREST_SCANNERS = (
    {"step_deg": 0.08},
    {"step_deg": 0.08, "beam_m": 0.004},
    {"step_deg": 0.16, "beam_m": 0.008, "noise_m": 0.005},
)
RELATIVE = ("height_m", "dbh_cm", "volume_l", "crown_radius_m", "needle_area_m2")


def needle_height_m(tree: calibrate.Tree) -> float:
    middle_m = (tree.start[:, 2] + tree.end[:, 2]) / 2 - tree.start[0, 2]
    return float(np.average(middle_m, weights=tree.needle_area_m2))


def errors(tree: calibrate.Tree, step_deg: float, needles: bool, seed: int) -> dict[str, float]:
    if not needles:
        tree = replace(tree, needle_area_m2=np.full(len(tree), np.nan))
    found = calibrate.segment(calibrate.scan_tree(tree, step_deg=step_deg, seed=seed)).tree
    true, seen = calibrate.measure(tree), calibrate.measure(found)
    row = {f"{key} %": 100 * ((seen[key] or 0) / true[key] - 1) for key in RELATIVE if true[key]}
    for order in (1, 2, 3):
        row[f"share {order}"] = seen["length_share"][order - 1] - true["length_share"][order - 1]
    if needles and seen["needle_area_m2"]:
        row["needle height m"] = needle_height_m(found) - needle_height_m(tree)
        row["crown base m"] = seen["crown_base_m"] - true["crown_base_m"]
    row["foliage misjudged"] = float(needles != bool(seen["needle_area_m2"]))
    return row


def dead_limb_errors(tree: calibrate.Tree, scanner: dict[str, Any], seed: int) -> dict[str, float]:
    result = calibrate.segment(calibrate.scan_tree(tree, dead_limbs=True, seed=seed, **scanner))
    true, seen = calibrate.measure(tree), calibrate.measure(result.tree)
    whorls_m = np.unique(tree.start[tree.order == 1, 2].round(3))
    whorls = [abs(whorls_m - each["crown_base_m"]).argmin() for each in (seen, true)]
    return {
        "crown base m": seen["crown_base_m"] - true["crown_base_m"],
        "crown base whorls": whorls[0] - whorls[1],
        "needle_area_m2 %": 100 * (seen["needle_area_m2"] / true["needle_area_m2"] - 1),
        "warned": float(bool(result.quality["warnings"])),
    }


def show(title: str, rows: Iterable[dict[str, float]]) -> None:
    table = pd.DataFrame(rows)
    worst = table.apply(lambda column: column[column.abs().idxmax()])
    summary = pd.DataFrame({"mean": table.mean(), "worst": worst}).T
    print(f"\nSimulated, {title}\n{summary.round(3).to_string()}", flush=True)


def main() -> None:
    warnings.simplefilter("ignore", calibrate.InputWarning)
    trees = [calibrate.simulate(rules=rules, years=years).tree for rules, years in TREES]
    for needles in (False, True):
        for step_deg in STEPS_DEG:
            title = f"{'in needle' if needles else 'bare'}, {step_deg} degrees"
            show(title, (errors(t, step_deg, needles, i) for i, t in enumerate(trees)))
    risen = [tree for tree in trees if calibrate.measure(tree)["crown_base_m"] > 1]
    for scanner in FOREST_SCANNERS:
        rows = (dead_limb_errors(tree, scanner, i) for i, tree in enumerate(risen))
        show(f"{len(risen)} pines with dead limbs, {scanner}", rows)


if __name__ == "__main__":
    main()

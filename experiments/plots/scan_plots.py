"""Grow three stands of pines and scan them with the virtual scanner. All of it is SIMULATED.

python experiments/plots/scan_plots.py
"""

from dataclasses import replace
from pathlib import Path

import numpy as np

import calibrate

RULES = "ebh+budview"
TREES = 9
SPACING_M_BY_AGE = {10: 1.6, 14: 2.0, 18: 2.4}
SITE_SPREAD = 0.05  # Trees of one stand differ in their light-use efficiency by about this share.


def main() -> None:
    random = np.random.default_rng(1)
    usual = calibrate.simulate(rules=RULES, years=1).parameters
    for age, spacing_m in SPACING_M_BY_AGE.items():
        density = ((0.0, 10_000 / spacing_m**2),)
        stand = replace(usual, curves={**usual.curves, "stand_density": density})
        sites = usual.values["light_use_efficiency"] * random.normal(1, SITE_SPREAD, TREES)
        trees = [
            calibrate.simulate(stand, years=age, values={"light_use_efficiency": site}).tree
            for site in sites
        ]
        out = Path(__file__).with_name(f"plot-{age}-simulated.laz")
        points = calibrate.scan_tree(
            trees, spacing_m=spacing_m, positions=5, step_deg=0.25, ground=True, seed=age, out=out
        )
        print(f"{out}: {len(points):,} simulated points")


if __name__ == "__main__":
    main()

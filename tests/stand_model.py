"""A plugin with a quick model of a stand's mean tree, and simulated stands to fit it to."""

import math

import numpy as np
import pandas as pd

import calibrate

TRUTH = {"stoutness": 1.1, "crowding": 0.25, "crown_share": 0.55}


def tree(values, age, rules="crowded"):
    height = values["site"] * (1 - math.exp(-0.04 * age)) ** 1.3
    room = (2500 / values["density_per_ha"]) ** (values["crowding"] * (rules != "alone"))
    dbh = values["stoutness"] * height * room
    if rules == "wavy":
        dbh *= 1 + values["wave"] * math.sin(age) + values["ripple"] * math.cos(2 * age)
    base = height * (1 - values["crown_share"])
    return {"height_m": height, "dbh_cm": dbh, "crown_base_m": base, "needle_mass_kg": dbh**2 / 40}


class Stands(calibrate.Model):
    name = "stands"
    site_parameter = "site"
    parameters = (
        calibrate.Parameter("site", 20.0, (5.0, 40.0)),
        calibrate.Parameter("density_per_ha", 2500.0),
        calibrate.Parameter("stoutness", 1.0, (0.5, 2.0)),
        calibrate.Parameter("crowding", 0.2, (0.0, 0.6)),
        calibrate.Parameter("crown_share", 0.5, (0.2, 0.9)),
        calibrate.Parameter("wave", 0.0, (-0.3, 0.3)),
        calibrate.Parameter("ripple", 0.0, (-0.3, 0.3)),
        calibrate.Parameter("dies_above", 1e9),
    )

    def combinations(self):
        return ("crowded", "alone", "wavy")

    def uses(self, rules, name):
        return rules == "wavy" or name not in ("wave", "ripple", *["crowding"] * (rules == "alone"))

    def grow(self, parameters, years):
        values = parameters.values
        for age in range(1, years + 1):
            if age > 3 and values["density_per_ha"] > values["dies_above"]:
                raise calibrate.GrowthEnded("dead", "it was smothered")

            def observe(name, age=age):
                known = tree(values, age, parameters.rules)
                return (known | {"needle_area_m2": 10 * known["needle_mass_kg"]}).get(name)

            yield calibrate.Stage(age=age, observe=observe)


def simulated_trees(seed, stands=12, trees=10, scatter=1.0):
    """Simulated sample trees. A tree that is large for its stand is so in every measurement."""
    random, rows = np.random.default_rng(seed), []
    for number in range(stands):
        stand = {
            "site": random.uniform(14, 28),
            "density_per_ha": round(10 ** random.uniform(3, 4)),
        }
        age = int(random.integers(12, 30))
        mean = tree(TRUTH | stand, age)
        for size, *own in scatter * random.normal(size=(trees, 5)):
            shares = (
                np.array([0.06, 0.18, 0.04, 0.35]) * size + np.array([0.05, 0.1, 0.2, 0.25]) * own
            )
            sample = dict(
                zip(mean, np.array([*mean.values()]) * (1 + shares).clip(0.05), strict=True)
            )
            sample["crown_base_m"] = min(sample["crown_base_m"], sample["height_m"])
            rows.append({"stand": f"S{seed}-{number}", "age": age} | stand | sample)
    return pd.DataFrame(rows).rename(columns={"site": "true_quality"})


calibrate.register_model(Stands())

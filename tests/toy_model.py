"""A plugin with a quick model of no geometry, whose behaviour a test can steer."""

import math
import os
import time

import numpy as np

import calibrate


class Toy(calibrate.Model):
    name = "toy"
    site_parameter = "rate"
    parameters = (
        calibrate.Parameter("rate", 0.5, (0.1, 1.0)),
        calibrate.Parameter("ceiling", 20.0, (5.0, 30.0)),
        calibrate.Parameter("noise", 0.0),
        calibrate.Parameter("fails_above", 9.0),
        calibrate.Parameter("nan_above", 9.0),
    )
    observables = (calibrate.Observable("cones"),)

    def combinations(self):
        return ("line", "curve")

    def grow(self, parameters, years):
        time.sleep(float(os.environ.get("TOY_SECONDS", 0)))
        values, random = parameters.values, np.random.default_rng(parameters.seed)
        if values["rate"] > values["fails_above"]:
            raise RuntimeError("the rate is too high")
        for age in range(1, years + 1):
            height = values["rate"] * age + values["noise"] * random.normal()
            if parameters.rules == "curve":
                height = values["ceiling"] * (1 - math.exp(-height / values["ceiling"]))
            if values["rate"] > values["nan_above"]:
                height = math.nan
            known = {"height_m": height, "cones": 10 * height, "cones[top]": height}
            yield calibrate.Stage(age=age, history={"height_m": height}, observe=known.get)


calibrate.register_model(Toy())

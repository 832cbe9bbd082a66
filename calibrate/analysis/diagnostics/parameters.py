"""What a diagnosis says of each parameter."""

import numpy as np
import pandas as pd

from calibrate.analysis.diagnostics import profiles
from calibrate.analysis.diagnostics.probing import Noise, Probe
from calibrate.arrays import Floats
from calibrate.models.sets import find_parameter

AT_BOUND = 0.02  # As a share of the bounds.


def parameter_table(
    probe: Probe, equal: Floats, profile_table: pd.DataFrame, noise: Noise, scales: dict[str, str]
) -> pd.DataFrame:
    rows = []
    for axis, (free, place) in enumerate(zip(probe.space.free, probe.centre, strict=True)):
        parameter = find_parameter(probe.run.study.model, free.parameter)
        profile = profile_table.loc[profile_table["parameter"] == free.name, "loss"]
        rows.append(
            {
                "parameter": free.name,
                "symbol": parameter.symbol,
                "unit": parameter.unit,
                "value": probe.fit.evaluation.values[axis],
                "low": equal[:, axis].min(),
                "high": equal[:, axis].max(),
                "lower_bound": free.low,
                "upper_bound": free.high,
                "share_of_bounds": np.ptp(equal[:, axis]) / (free.high - free.low),
                "at_bound": "lower" * int(place <= AT_BOUND) + "upper" * int(place >= 1 - AT_BOUND),
                "flat": profiles.is_flat(profile, noise),
                "absorbed_by": scales[free.parameter],
            }
        )
    return pd.DataFrame(rows)

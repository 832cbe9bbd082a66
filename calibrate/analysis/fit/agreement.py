"""How near a fit comes to each measurement, in that measurement's own unit."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from calibrate.arrays import Floats
from calibrate.experiment.study import Study
from calibrate.tree.quantities import split_position, unit_of

MEAN_COLUMNS = ["stand", "age", "measurement", "trees", "measured", "sampling_error"]
ERROR_COLUMNS = [
    "measurement",
    "unit",
    "means",
    "measured_mean",
    "error",
    "error_percent",
    "bias",
    "bias_percent",
    "sampling_error",
    "sampling_percent",
    "error_in_sampling_errors",
]


def mean_table(study: Study, fitted: Floats, held_out: Floats | None = None) -> pd.DataFrame:
    """A row for each measured mean, with the simulated value beside it.

    `size` is what a miss is a share of, and `usual_error` is the standard error, if need be an
    assumed one. `sampling_error` is that only where the sample shows it. `scan_error` is the part
    of either that more stands would not average away.
    """
    rows = [
        {
            "stand": cell.individual,
            "age": cell.age,
            "measurement": split_position(cell.name)[0],
            "trees": mean.trees,
            "measured": mean.value,
            "sampling_error": np.nan if mean.is_assumed else mean.error,
            "fitted": fitted[number],
            "held_out": np.nan if held_out is None else held_out[number],
            "size": mean.size,
            "usual_error": mean.error,
            "scan_error": mean.scan_error,
            "position": split_position(cell.name)[1],
        }
        for number, cell in enumerate(study.loss.cells)
        if (mean := cell.mean)
    ]
    others = ["fitted", "held_out", "size", "usual_error", "scan_error", "position"]
    return pd.DataFrame(rows, columns=[*MEAN_COLUMNS, *others])


def root_mean_square(values: Floats | pd.Series | Sequence[float]) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def error_table(means: pd.DataFrame) -> pd.DataFrame:
    """For each measurement: the root mean square miss, the mean miss, and the sampling error.

    Per cents are of the measured mean. A tree that died has no value, and is left out.
    """
    rows = []
    for name, own in means.dropna(subset="fitted").groupby("measurement", sort=False):
        misses, level = (own["fitted"] - own["measured"]).to_numpy(), own["measured"].mean()
        sampling = root_mean_square(own["sampling_error"].to_numpy())
        sizes = [root_mean_square(misses), misses.mean(), sampling]
        both = [each for size in sizes for each in (size, 100 * size / (abs(level) or np.nan))]
        times = root_mean_square(misses / own["sampling_error"].to_numpy())
        rows.append([name, unit_of(name), len(own), level, *both, times])
    return pd.DataFrame(rows, columns=ERROR_COLUMNS)

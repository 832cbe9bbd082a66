"""The loss along each parameter's bounds, while the others stay at the fit."""

import numpy as np
import pandas as pd

from calibrate.analysis.probing import Noise, Probe, Probed
from calibrate.arrays import Floats

STRETCHES = 9
POINTS_PER_STRETCH = 5
_POINTS = STRETCHES * POINTS_PER_STRETCH
_TREND_RISK = 0.001


def profile_points(probe: Probe) -> Floats:
    """The others are jittered, so that no profile runs along a lucky spike."""
    count = len(probe.centre)
    points = probe.jittered("profiles", count * _POINTS).reshape(count, _POINTS, count)
    for axis in range(count):
        points[axis, :, axis] = np.linspace(0, 1, _POINTS)
    return points.reshape(-1, count)


def profile_table(probe: Probe, found: Probed) -> pd.DataFrame:
    axes = np.repeat(np.arange(len(probe.centre)), _POINTS)
    return pd.DataFrame(
        {
            "parameter": np.array(probe.space.names)[axes],
            "value": found.values[np.arange(len(axes)), axes],
            "loss": np.where(np.isfinite(found.losses), found.losses, np.nan),
            "status": found.statuses,
        }
    )


def stretch_medians(column: pd.Series) -> Floats:
    """One profile's trend. A failed evaluation counts as an infinite loss."""
    return np.median(column.fillna(np.inf).to_numpy().reshape(STRETCHES, -1), axis=1)


def is_flat(losses: pd.Series, noise: Noise) -> bool:
    """Whether the stretches are equally good, or differ no more than the points within them."""
    from scipy.stats import kruskal

    medians = stretch_medians(losses)
    if not np.isfinite(medians).all():
        return False
    if np.ptp(medians) <= noise.limit - noise.level:
        return True
    stretches = losses.fillna(np.inf).to_numpy().reshape(STRETCHES, -1)
    return bool(kruskal(*stretches).pvalue > _TREND_RISK)

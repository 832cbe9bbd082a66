"""The loss along each parameter's bounds, while the others stay at the fit."""

import numpy as np
import pandas as pd

from calibrate.analysis.diagnostics.probing import Noise, Probe, Probed
from calibrate.arrays import Floats

STRETCHES = 9
POINTS_PER_STRETCH = 5
_POINTS = STRETCHES * POINTS_PER_STRETCH
_CHANCE_RANGE = 3.5  # Nine medians of five points rarely span more deviations of one point.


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
    """Whether the stretches are equally good, or differ no more than the roughness explains."""
    medians, margin = stretch_medians(losses), noise.limit - noise.level
    if not np.isfinite(medians).all():
        return False
    if np.ptp(medians) <= margin:
        return True
    floor = max(margin, 1e-300)
    # The median step between neighbours is 0.954 deviations of normal noise.
    roughness = np.log(losses.clip(lower=floor)).diff().abs().median() / 0.954
    return bool(np.ptp(np.log(medians.clip(min=floor))) <= _CHANCE_RANGE * roughness)

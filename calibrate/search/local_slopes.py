"""The slopes of residuals, regressed on a cloud of points, and the steps that they suggest.

A difference between two points of a chaotic model is mostly noise. A regression over many points
sees the trend, as in an iterative ensemble smoother (Chen and Oliver 2013).
"""

import numpy as np
from scipy.optimize import lsq_linear

from calibrate.arrays import Floats

_RIDGE = 1e-3  # as a share of each dimension's spread; it keeps a thin cloud from inventing slopes
# A point with more than this many times the usual loss has met something else, such as a death.
_OUTLYING_LOSS_RATIO = 3.0
_REWEIGHTINGS = 2


def regress(points: Floats, residuals: Floats, weights: Floats) -> tuple[Floats, Floats, Floats]:
    """The weighted mean point, the residuals there, and their Jacobian. Outliers count less."""
    losses = np.square(residuals).sum(axis=1)
    usual = np.median(losses[weights >= 0.1 * weights.max()])
    weights = weights * np.minimum(1, _OUTLYING_LOSS_RATIO * usual / (losses + 1e-300)) ** 2
    shares = weights + 1e-300
    for _ in range(_REWEIGHTINGS + 1):
        shares = shares / shares.sum()
        centre, level = shares @ points, shares @ residuals
        offsets = points - centre
        moments = (offsets.T * shares) @ offsets
        moments += np.diag(_RIDGE * np.diag(moments) + 1e-30)
        jacobian = np.linalg.solve(moments, (offsets.T * shares) @ (residuals - level)).T
        unexplained = np.square(residuals - level - offsets @ jacobian.T).sum(axis=1)
        shares = weights / (1 + unexplained / (2 * shares @ unexplained + 1e-300)) + 1e-300
    return centre, level, jacobian


def damped_step(point: Floats, residuals: Floats, jacobian: Floats, damping: float) -> Floats:
    """Where Levenberg's step from `point` leads, within the unit cube."""
    size = float(np.linalg.norm(jacobian)) or 1.0
    matrix = np.vstack([jacobian, damping**0.5 * np.eye(len(point))]) / size
    wanted = np.concatenate([-residuals, np.zeros(len(point))]) / size
    step = lsq_linear(matrix, wanted, bounds=(-point, 1 - point), method="bvls", tol=1e-14).x
    return np.clip(point + step, 0, 1)

"""The points that an emulator finds plausible, and the one that it finds best."""

import emcee
import numpy as np
from scipy.optimize import least_squares
from scipy.special import ndtr, ndtri

from calibrate.arrays import Floats
from calibrate.emulation.emulator import Emulator

# Beyond this squared distance from its wave, where 1 is usual, an emulator is not believed.
_TRUSTED_DISTANCE = 2.0
# A move of one spread must gain this many measurements' worth of the loss. A fold has fewer trees
# to learn from, so more of what its emulator promises is noise.
_PULL, _PULL_IN_A_FOLD = 0.7, 3.0
_STARTS = 2
_SLOPE_STEP = 1e-4  # of a wave's spread
_INSET = 0.2  # likewise
_EDGE = 1e-12


def best_point(emulator: Emulator, points: Floats) -> Floats:
    """The lowest loss near the emulator's wave, sought from the best of its `points`.

    A weak pull to the wave's centre keeps what the data do not hold from following the noise.
    """
    region, losses = emulator.region, emulator.losses(points)
    strength = _PULL_IN_A_FOLD if emulator.aims.is_fold else _PULL

    def misses(offsets: Floats, pull: float) -> Floats:
        places = (region.centre + offsets * region.spread).clip(0, 1)
        return np.hstack([emulator.residuals(places), pull * offsets, pull * _beyond(offsets)])

    def slopes(offsets: Floats, pull: float) -> Floats:
        steps = np.where(offsets > 0, -_SLOPE_STEP, _SLOPE_STEP)
        found = misses(offsets + np.vstack([0 * steps, np.diag(steps)]), pull)
        return (found[1:] - found[0]).T / steps

    def descend(start: Floats, loss: float) -> tuple[float, Floats]:
        found = least_squares(
            lambda offsets, pull: misses(offsets[None], pull)[0],
            region.offsets(start.clip(_EDGE, 1 - _EDGE)),
            slopes,
            bounds=region.offsets(np.array([[0.0], [1.0]])),
            args=[(strength * loss / emulator.aims.measurements) ** 0.5],
            ftol=1e-4,
            gtol=None,
            max_nfev=30,
        )
        return found.cost, (region.centre + found.x * region.spread).clip(0, 1)

    starts = [region.centre, *points[np.argsort(losses)[:_STARTS]]]
    _, point = min((descend(start, losses.min()) for start in starts), key=lambda end: end[0])
    return descend(point, emulator.losses(point[None])[0])[1]


def plausible_points(
    emulator: Emulator,
    starts: Floats,
    variances: Floats | float,
    steps: int,
    random: np.random.Generator,
) -> Floats:
    """Move a walker from each start, by differential evolution (ter Braak 2006).

    They tend to the posterior of residuals with those `variances`, under a prior that is even
    within the bounds. They walk on the normal scale of that prior, which has no edges.
    """

    def log_probability(normal: Floats) -> Floats:
        points = ndtr(normal)
        squares = (np.square(emulator.residuals(points)) / variances).sum(axis=1)
        beyond = _beyond(emulator.region.offsets(points))[:, 0]
        return -0.5 * (squares + np.square(normal).sum(axis=1) + beyond**2)

    # A walker on a bound would be infinitely far out, and two in one place would never part.
    room = _INSET * emulator.region.spread * random.random(starts.shape)
    inside = (starts + np.where(starts < 0.5, room, -room)).clip(_EDGE, 1 - _EDGE)
    move = emcee.moves.DEMove(sigma=0.5, live_dangerously=True)
    sampler = emcee.EnsembleSampler(*starts.shape, log_probability, moves=move, vectorize=True)
    state = emcee.State(
        ndtri(inside),
        random_state=np.random.RandomState(random.integers(2**31)).get_state(),
    )
    return ndtr(sampler.run_mcmc(state, steps, store=False, skip_initial_state_check=True).coords)


def _beyond(offsets: Floats) -> Floats:
    """A wall round the region in which the emulator is believed."""
    excess = np.square(offsets).sum(axis=1) - _TRUSTED_DISTANCE * (offsets.shape[1] + 2)
    return excess.clip(0)[:, None]

import numpy as np

from calibrate.analysis.fit.draws import ROUNDS
from calibrate.search.refits import Refits

TRUTH, PLACES = np.array([0.4, 0.6, 0.5]), np.linspace(0, 1, 20)


def curve(points):
    """The last parameter does nothing."""
    return np.exp(points[:, :1] + 2 * points[:, 1:2] * PLACES)


class Misses:
    def __init__(self, measured):
        self.measured = measured

    def residuals(self, points):
        self.last = points
        return list(np.log(curve(points)) - np.log(self.measured))


def test_intervals_cover_as_claimed_and_an_idle_parameter_fills_its_bounds():
    random, covered, spans = np.random.default_rng(1), [], []
    design = np.column_stack([np.ones(20), 2 * PLACES])
    for seed in range(60):
        # Two measurements of a stand share most of their error, and larger stands have more.
        noise = 0.05 * (random.normal(size=10).repeat(2) + random.normal(0, 0.3, 20)) * (1 + PLACES)
        misses = Misses(curve(TRUTH[None])[0] * np.exp(noise))
        centre = np.append(np.linalg.lstsq(design, np.log(misses.measured))[0], 0.9)
        Refits(
            centre=centre,
            groups=np.arange(20) // 2,
            measurements=20,
            least_loss=1e-9,
            members=30,
            rounds=ROUNDS,
            seed=seed,
        )(misses)
        low, high = np.quantile(misses.last, [0.05, 0.95], axis=0, method="weibull")
        covered += list(((low < TRUTH) & (high > TRUTH))[:2])
        spans.append(high - low)
    assert 0.8 <= np.mean(covered) <= 0.97
    assert (np.median(spans, axis=0)[:2] < 0.2).all() and np.median(spans, axis=0)[2] > 0.8

"""Refitting many resampled versions of the data at once, to see which values they allow.

Each member of an ensemble gets its own version of the data, by the wild bootstrap (Wu 1986): the
residuals of each group, such as a stand, are scaled by one random factor. It also gets its own
random point within the bounds, towards which it drifts wherever the data do not hold it. All
members then take Gauss-Newton steps on slopes that they find together. This is ensemble
randomised maximum likelihood (Chen and Oliver 2013).
"""

from dataclasses import dataclass

import numpy as np

from calibrate.arrays import Floats, Integers
from calibrate.search.interface import Evaluate
from calibrate.search.local_slopes import damped_step, regress

_FIRST_SCATTER = 0.04  # of each range
_LONGEST_STEP = 0.25  # of each range, as a root mean square
_UNIFORM_PRECISION = 12.0  # One over the variance of a value that is anywhere within its range.
_EARLIER_ROUND_WEIGHT = 0.05
# A step stands unless it makes the member's fit this much worse, since a chaotic loss jumps.
_TOLERATED_RISE = 1.2
_FEWEST_GROUPS = 5


@dataclass(frozen=True, eq=False, kw_only=True)
class Refits:
    """A search whose last `members` evaluations are the refits, after so many `rounds` of them.

    `groups` numbers each residual's group, and `measurements` is how many of them count.
    However well `centre` fits, the data are taken to be as noisy as `least_loss` says.
    """

    centre: Floats
    groups: Integers
    measurements: int
    least_loss: float
    members: int
    rounds: int
    seed: int

    def __call__(self, evaluate: Evaluate) -> None:
        random, shape = np.random.default_rng(self.seed), (self.members, len(self.centre))
        (fitted,) = evaluate.residuals(self.centre[None])
        if fitted is None:
            return
        noise, variance = self._resampled(fitted, random)
        strata = random.permuted(np.indices(shape)[0], axis=0)
        anchors = (strata + random.random(shape)) / self.members
        pull = np.sqrt(_UNIFORM_PRECISION * variance)

        def misfits(points: Floats, residuals: Floats) -> Floats:
            return np.hstack([residuals + noise, pull * (points - anchors)])

        points, residuals = np.tile(self.centre, (shape[0], 1)), np.tile(fitted, (shape[0], 1))
        tried = abs((points + random.normal(0, _FIRST_SCATTER, shape) + 1) % 2 - 1)
        reach, clouds = np.ones(self.members), [(points[:1].copy(), residuals[:1].copy())]
        for _ in range(self.rounds - 1):
            scored = evaluate.residuals(tried)
            found = np.array([np.full(len(fitted), np.nan) if r is None else r for r in scored])
            before, after = (
                np.square(misfits(*each)).sum(1) for each in ((points, residuals), (tried, found))
            )
            is_kept = after <= _TOLERATED_RISE * before
            points[is_kept], residuals[is_kept] = tried[is_kept], found[is_kept]
            if len(clouds) > 1:
                reach = np.where(is_kept, np.minimum(1.5 * reach, 1), reach / 3)
            clouds.append((tried[np.isfinite(after)], found[np.isfinite(after)]))
            jacobian = np.vstack([_slopes(*clouds[-2:]), pull * np.eye(shape[1])])
            ends = [
                damped_step(p, m, jacobian, 0.0)
                for p, m in zip(points, misfits(points, residuals), strict=True)
            ]
            steps = np.array(ends) - points
            lengths = np.sqrt(np.square(steps).mean(axis=1)) + 1e-300
            tried = points + (reach * np.minimum(_LONGEST_STEP / lengths, 1))[:, None] * steps
        evaluate.residuals(points)

    def _resampled(self, fitted: Floats, random: np.random.Generator) -> tuple[Floats, float]:
        """What each member adds to the residuals, and their variance."""
        loss, count = float(fitted @ fitted), self.measurements
        # A fit has used up part of the noise, though seldom as much as it has parameters.
        unspent = max(1 - len(self.centre) / count, 0.5)
        groups = np.unique(self.groups[fitted != 0]).size
        if groups >= _FEWEST_GROUPS:
            factors = random.standard_normal((self.members, self.groups.max() + 1))[:, self.groups]
            noise, degrees, missing = factors * fitted, groups - 1, max(self.least_loss - loss, 0)
        else:
            noise, degrees = np.zeros((self.members, len(fitted))), max(round(unspent * count), 2)
            missing = max(self.least_loss, loss)
        noise += random.normal(0, (missing / count) ** 0.5, noise.shape)
        # The size of the noise is itself only estimated.
        noise *= np.sqrt(degrees / random.chisquare(degrees, (self.members, 1)) / unspent)
        return noise - noise.mean(axis=0), max(loss, self.least_loss) / count / unspent


def _slopes(earlier: tuple[Floats, Floats], latest: tuple[Floats, Floats]) -> Floats:
    weights = np.repeat([_EARLIER_ROUND_WEIGHT, 1.0], [len(earlier[0]), len(latest[0])])
    return regress(np.vstack([earlier[0], latest[0]]), np.vstack([earlier[1], latest[1]]), weights)[
        2
    ]

"""Stored evaluations round one fit, and what counts as an equally good loss."""

from dataclasses import dataclass

import numpy as np

from calibrate.analysis.fit.best import Fit
from calibrate.arrays import Flags, Floats
from calibrate.experiment.run_folder.attempts import JITTER, digest, seed_for
from calibrate.experiment.run_folder.run import Run
from calibrate.experiment.run_folder.store import Key
from calibrate.experiment.space import Space
from calibrate.loss.score import ABANDONED, OK

JITTERED_FITS = 32
EQUAL_SHARE = 0.1
MEASUREMENT_ERROR = 0.01


@dataclass(frozen=True)
class Probed:
    """What was found: a row of `values`, a loss and a status for each evaluation."""

    values: Floats
    losses: Floats
    statuses: list[str]

    @property
    def grown(self) -> Flags:
        return np.array([status == OK for status in self.statuses], dtype=bool)

    def no_worse_than(self, limit: float) -> Flags:
        """The loss of an abandoned evaluation is only a lower bound, so it never counts."""
        whole = np.array([status != ABANDONED for status in self.statuses], dtype=bool)
        return whole & (self.losses <= limit)


@dataclass(frozen=True)
class Noise:
    """The median loss of a fit under jitter, its spread, and the highest equally good loss."""

    level: float
    spread: float
    limit: float


@dataclass(frozen=True)
class Probe:
    """Chooses points round a fit, and reads what the run has stored of them."""

    run: Run
    fit: Fit

    @property
    def space(self) -> Space:
        return self.run.study.spaces[self.fit.key.rules]

    @property
    def centre(self) -> Floats:
        return self.space.point_of(self.fit.evaluation.values)

    def seed(self, purpose: str) -> int:
        return seed_for(self.run.study, purpose)

    def jittered(self, purpose: str, count: int) -> Floats:
        random = np.random.default_rng(self.seed(purpose))
        return self.centre + random.normal(0, JITTER, (count, len(self.centre)))

    def key(self, purpose: str, design: Floats) -> Key:
        """Named by a hash of `design`, all that decides its points: a new fit gets a new key."""
        return self.fit.key._replace(purpose=purpose, detail=digest(design))

    def read(self, *keys: Key) -> Probed:
        found = [each for key in keys for each in self.run.store.evaluations(key)]
        return Probed(
            np.array([each.values for each in found]).reshape(len(found), len(self.space.free)),
            np.array([each.score.loss for each in found]),
            [each.score.status for each in found],
        )

    def noise(self, jittered: Probed) -> Noise:
        """A loss is equally good within 10%, or the noise, or a 1% error in every measurement."""
        usable = jittered.grown if jittered.grown.any() else np.isfinite(jittered.losses)
        losses = jittered.losses[usable] if usable.any() else [self.fit.evaluation.score.loss]
        lower, level, upper = np.quantile(losses, [0.25, 0.5, 0.75])
        spread = (upper - lower) / 1.349  # A normal distribution's quartiles, as its deviation.
        no_tree = self.run.study.loss.of_no_tree(self.run.weights()[self.fit.key.weights])
        margin = max(EQUAL_SHARE * level, 2 * spread, MEASUREMENT_ERROR**2 * no_tree)
        return Noise(float(level), float(spread), float(level + margin))

"""How far the mean of a few replicate searches can be trusted.

Losses are positive, skewed and spread in proportion to their size, so everything is done on
their logarithms: a combination's level is the geometric mean of its replicates.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from calibrate.arrays import Flags, Floats

CONFIDENCE = 0.95
# However precisely it is known, a smaller gap in log loss names no winner.
NEGLIGIBLE_GAP = 0.01
_DRAWS = 10_000
_FLOOR = 1e-12
_MOST_BORROWED_DEGREES = 4.0


@dataclass(frozen=True)
class Levels:
    """Each combination's mean log loss, its standard error and that error's degrees of freedom."""

    mean: Floats
    error: Floats
    degrees: Floats
    total_degrees: float  # of all replicates together

    def interval(self) -> tuple[Floats, Floats]:
        half = special.stdtrit(self.degrees, (1 + CONFIDENCE) / 2) * self.error
        ends = np.exp(np.minimum(self.mean + np.stack([-half, half]), 700))
        low, high = np.where(ends < 1.001 * _FLOOR, 0.0, ends)
        return low, high

    @cached_property
    def draws(self) -> Floats:
        """Rows of log levels that the replicates leave plausible, always the same ones."""
        random = np.random.default_rng(0)
        return self.mean + self.error * random.standard_t(self.degrees, (_DRAWS, len(self.mean)))

    def chance_best(self) -> Floats:
        draws = self.draws
        is_lowest = draws == draws.min(axis=1, keepdims=True)
        return (is_lowest / is_lowest.sum(axis=1, keepdims=True)).mean(axis=0)

    def among_best(self) -> Flags:
        """Those that no other beats, after Gupta (1965); the truly best is one of them."""
        variance = self.error**2
        pair = variance[:, None] + variance
        # Welch's degrees of freedom. A combination without any spread adds nothing to them.
        parts = variance**2 / self.degrees
        degrees = np.divide(pair**2, parts[:, None] + parts, out=np.ones_like(pair), where=pair > 0)
        degrees = np.minimum(degrees, self.total_degrees)  # What both borrow counts only once.
        # Two-sided, so that of two equal models neither is named; Bonferroni over the rivals.
        risk = (1 - CONFIDENCE) / (2 * max(len(self.mean) - 1, 1))
        margin = special.stdtrit(degrees, 1 - risk) * np.sqrt(pair)
        return (self.mean[:, None] - self.mean <= np.maximum(margin, NEGLIGIBLE_GAP)).all(axis=1)


def estimate_levels(samples: Sequence[Sequence[float]]) -> Levels | None:
    """None if no combination has two replicates."""
    logs = [np.log(np.maximum(sample, _FLOOR)) for sample in samples]
    counts = np.array([len(sample) for sample in logs])
    degrees = counts - 1.0
    if not degrees.any():
        return None
    variance = np.array([sample.var(ddof=1) if len(sample) > 1 else 0.0 for sample in logs])
    varied = variance > 1e-24
    variance *= varied
    if varied.any():
        prior, borrowed = _common_spread(variance[varied], degrees[varied])
        alone = degrees == 0  # A single search can only be as uncertain as the others are.
        borrowed_by = np.where(alone, max(borrowed, 1.0), borrowed * varied)
        variance = (borrowed_by * prior + degrees * variance) / (borrowed_by + degrees)
        degrees = degrees + borrowed_by
    means = np.array([sample.mean() for sample in logs])
    return Levels(
        means, np.sqrt(variance / counts), np.maximum(degrees, 1.0), float((counts - 1).sum())
    )


def _common_spread(variance: Floats, degrees: Floats) -> tuple[float, float]:
    """The typical variance, and the degrees of freedom that each combination may borrow of it.

    Three replicates say little of a spread, so they are moderated by those of all combinations,
    the more the more alike these are (Smyth 2004, section 6.2).
    """
    from scipy.optimize import brentq

    unbiased = np.log(variance) - special.digamma(degrees / 2) + np.log(degrees / 2)
    # The estimate of how alike they are is itself rough, so borrowing is capped.
    borrowed = min(_MOST_BORROWED_DEGREES, (degrees.sum() - degrees.max()) / 3)
    if not borrowed:
        return float(variance[0]), 0.0
    excess = unbiased.var(ddof=1) - special.polygamma(1, degrees / 2).mean()
    if excess > special.polygamma(1, borrowed / 2):
        borrowed = 2 * brentq(lambda half: special.polygamma(1, half) - excess, 1e-4, borrowed / 2)
    prior = np.exp(unbiased.mean() + special.digamma(borrowed / 2) - np.log(borrowed / 2))
    # Never below what the replicates show when simply pooled, if they are alike.
    pooled = np.average(variance, weights=degrees)
    return float(max(prior, min(pooled, np.median(variance)))), float(borrowed)

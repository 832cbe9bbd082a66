"""What the trees of finished waves propose: points to try as the fit, and draws."""

from typing import NamedTuple

import numpy as np
from scipy import special

from calibrate.arrays import Floats
from calibrate.emulation.aims import Aims, Trees
from calibrate.emulation.emulator import Emulator
from calibrate.emulation.posterior import best_point, plausible_points
from calibrate.emulation.regression import Region
from calibrate.emulation.waves import can_emulate, wave_size

_CANDIDATE_SPREAD = 0.3  # of the last wave's
_LAST_WAVES = 5  # Every other candidate lies amid one of so many.
_FEWEST_WALKERS, _STEPS, _ROUNDS = 128, 250, 3
_MARGIN = 1.3  # An emulator for the draws looks this much wider than they lie.
_STRAGGLING_SHARE = 0.1
_POOLED_RESIDUALS = 2  # A term's variance is joined with that of all, which counts as so many more.
_FEWEST_UNITS = 5  # Fewer do not show how far the misses of one unit go together.


class Proposal(NamedTuple):
    """Points to grow trees from, and any emulator that knows their likely sites."""

    points: Floats
    emulator: Emulator | None = None


def candidates(
    aims: Aims, trees: Trees, own: int, count: int, resample: bool, random: np.random.Generator
) -> Proposal:
    """The emulator's best point, and others near it, since real trees are rougher than it is.

    The last so many trees are of its `own` waves, and any before them are those of the folds.
    With `resample`, the trees get random weights (Rubin 1981), which shows the emulator's luck.
    """
    if not can_emulate(trees):
        return Proposal(np.tile(trees.points[trees.loss.argmin()], (count, 1)))
    points = trees.points[-wave_size(aims) :]
    shares = random.exponential(size=len(trees)) if resample else 1.0
    emulator = Emulator(aims, trees, Region.of(points), shares)
    best = best_point(emulator, points)
    offsets = points[random.integers(len(points), size=count - 1)] - points.mean(axis=0)
    # The waves may have gone on past a good fit, to where a few crowns collapse.
    waves = min(max(own // len(points), 1), _LAST_WAVES)
    centres = trees.points[-waves * len(points) :].reshape(waves, *points.shape).mean(axis=1)
    near = np.tile(best, (count - 1, 1))
    near[1::2] = centres[np.resize(random.permutation(waves), len(near) // 2)]
    near += _CANDIDATE_SPREAD * offsets
    if aims.units == 1:  # Each tree was then a whole evaluation.
        near[:1] = trees.points[np.where(trees.is_sound, trees.loss, np.inf).argmin()]
    return Proposal(np.vstack([best, near]).clip(0, 1), emulator)


def draws(aims: Aims, trees: Trees, count: int, random: np.random.Generator) -> Proposal:
    """Points from the posterior. The emulator is fitted anew as the walkers find their range."""
    if not can_emulate(trees):
        return Proposal(np.empty((0, aims.dimensions)))
    last = trees.points[-wave_size(aims) :]
    emulator = Emulator(aims, trees, Region.of(last))
    best = best_point(emulator, last)
    variances = _variances(emulator, best)
    walkers = trees.points[
        random.integers(len(trees) // 3, len(trees), max(count, _FEWEST_WALKERS))
    ]
    for done in range(_ROUNDS):
        if done:  # Those that are caught far from the rest would widen the region for good.
            order = np.argsort((np.square(emulator.residuals(walkers)) / variances).sum(axis=1))
            walkers = walkers[np.resize(order[: -int(_STRAGGLING_SHARE * len(order))], len(order))]
        region = Region.of(walkers)
        emulator = Emulator(aims, trees, Region(region.centre, _MARGIN * region.spread))
        # The excess is there to keep them from where trees die, and not from where they are rough.
        excess = emulator.excesses(best[None])[0]
        variances[-1] = max(excess, np.median(variances[:-1]))
        walkers = plausible_points(emulator, walkers, variances, _STEPS, random)
    return Proposal(random.permutation(walkers)[:count], emulator)


def _variances(emulator: Emulator, best: Floats) -> Floats:
    """Of each residual: that of its term's misses, but no less than the data are known to have."""
    aims, is_counted = emulator.aims, emulator.aims.factor > 0
    misses = emulator.residuals(best[None])[0, :-1]
    squares = np.bincount(aims.term, misses**2 + aims.scatter)
    # A fit has used up part of the noise, though seldom as much as it has parameters.
    unspent = max(1 - aims.dimensions / aims.measurements, 0.5)
    counts = unspent * np.bincount(aims.term, aims.residuals * is_counted)
    pooled = squares.sum() / (unspent * aims.measurements)
    found = (squares + _POOLED_RESIDUALS * pooled) / (counts + _POOLED_RESIDUALS)
    if aims.least_loss <= aims.exact_loss:  # The noise is itself only estimated.
        found *= (special.stdtrit(np.maximum(counts, 2), 0.95) / special.ndtri(0.95)) ** 2
    variances = np.maximum(found, aims.least_loss / aims.measurements)[aims.term]
    standard = misses / variances**0.5
    if aims.units >= _FEWEST_UNITS and standard.any():  # Kish's design effect.
        variances *= max(
            np.square(np.bincount(aims.unit, standard)).sum() / (standard @ standard), 1
        )
    return np.append(variances, variances.max())

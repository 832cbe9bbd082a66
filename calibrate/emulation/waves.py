"""Waves of trees that close in on the values that fit, as in history matching (Vernon et al. 2010).

Each wave is drawn from what an emulator of the earlier ones finds plausible, and so also tests that
emulator on trees that it has not seen.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.stats import qmc

from calibrate.arrays import Floats, Integers, reflected
from calibrate.emulation.aims import Aims, Trees
from calibrate.emulation.emulator import FEWEST_SOUND_TREES, Emulator
from calibrate.emulation.posterior import best_point, plausible_points
from calibrate.emulation.regression import Region

_FEWEST_TREES = 40
# The posterior's variance is widened by these factors, wave by wave: an early emulator errs alike
# for all stands, and would steer into the wrong basin. Each wave after those lies round the best
# point, and is narrower than the one before by at least the next factor.
_TEMPERATURES, _NARROWING = (30.0, 10.0, 4.0, 2.0, 1.0), 0.8
_STEPS = 100
_SHAKE = 0.3  # of the walkers' spread, so that a wave also shows what lies beside a ridge
# Narrower waves cannot mend an error that is the model's own chance.
_MOST_EXTRA_WAVES, _MOST_EXTRA_WAVES_IF_POOR = 2, 4
_MORE_IF_TWINNED = 4  # Twins have taken chance out of the error, so what is left may still mend.
_MOST_BARREN_WAVES = 4
_SETBACK = 1.5  # A wave whose usual tree fits so many times worse than the last one's went astray.
_TWINNED_SHARE = 0.2  # of a wave's trees; they show which part of an error is chance

# Grows a tree from each point, for the units in turn. It is given every unit's likely site, if any.
Grow = Callable[[Floats, Floats | None], Trees]


class _Effort(NamedTuple):
    trees_per_axis: int  # in a wave
    most_trees: int  # likewise
    fewest_narrowings: int
    least_gain: float  # of the loss
    good_error: float  # likewise, so 0.25 is half the size of the fit's own misses


# The last few per cent of a fit are particular to its targets, and do not help it to predict.
_OF_A_FIT, _OF_A_FOLD = _Effort(25, 260, 4, 0.03, 0.25), _Effort(14, 150, 1, 0.08, 0.4)


class Check(NamedTuple):
    """The squared error of an emulator on a wave that it had not seen, over that of the data.

    That of the data is their sampling error, or the fit's own misses if those are larger.
    """

    error: float
    has_converged: bool


def wave_size(aims: Aims) -> int:
    axes, effort = aims.axes.shape[1], _OF_A_FOLD if aims.is_fold else _OF_A_FIT
    size = min(max(effort.trees_per_axis * axes, _FEWEST_TREES), effort.most_trees)
    return size * aims.dimensions // axes


def spread_evenly(aims: Aims, random: np.random.Generator) -> Floats:
    return qmc.LatinHypercube(aims.dimensions, seed=random).random(wave_size(aims))


def run_waves(
    aims: Aims,
    points: Floats,
    known: Trees | None,
    first_stage: int,
    grow: Grow,
    random: np.random.Generator,
) -> Iterator[Check]:
    """Yield after each wave. The first is at `points`, unless `known` trees already lie there.

    `first_stage` counts the waves that it would have taken to close in as far as those points.
    """
    effort, barren = _OF_A_FOLD if aims.is_fold else _OF_A_FIT, 0
    if known is not None:  # After the folds, a slight gain is the emulator's own noise.
        effort = effort._replace(least_gain=_OF_A_FOLD.least_gain)
    emulator: Emulator | None = None
    best: Floats | None = None
    usual_loss, centred_on = math.inf, points
    for stage in itertools.count(first_stage):
        wave = None
        if emulator or known is None or not can_emulate(known) or barren:
            points = _with_twins(aims, points)
            wave = grow(points, emulator.sites(points) if emulator and aims.has_sites else None)
            known = wave if known is None else known + wave
            points = wave.points  # They differ where a parameter takes only whole numbers.
        assert known is not None
        if not can_emulate(known):
            barren += 1
            yield Check(math.inf, barren >= _MOST_BARREN_WAVES)
            points = spread_evenly(aims, random)
            continue
        error = _unseen_error(emulator, wave) if emulator and wave else math.inf
        is_astray = bool(wave and np.median(wave.loss) > _SETBACK * usual_loss)
        if is_astray:  # The emulator learns from it, and tries again from where it was.
            points = centred_on
        elif wave:
            usual_loss = float(np.median(wave.loss))
        emulator, centred_on = Emulator(aims, known, Region.of(points)), points
        before, best = best, best_point(emulator, points)
        loss = float(emulator.losses(best[None])[0])
        # An emulator that has run wild must not measure its error by its own huge loss.
        grown = wave.loss.mean() * aims.units if wave else math.inf
        level = max(min(loss, grown), aims.exact_loss)
        gain = math.inf if before is None else (emulator.losses(before[None])[0] - loss) / level
        extra = stage - barren - len(_TEMPERATURES) - effort.fewest_narrowings
        is_poor = error > aims.poor_error**2 * max(level, aims.least_loss)
        if_poor = _MOST_EXTRA_WAVES_IF_POOR + _MORE_IF_TWINNED * (aims.trees_averaged > 1)
        most_extra = if_poor if is_poor else _MOST_EXTRA_WAVES
        is_good = (error <= effort.good_error * level and not is_astray) or extra >= most_extra
        # Chance alone makes a rough emulator seem to gain, so each extra wave must gain more.
        has_converged = extra >= 0 and is_good and gain <= effort.least_gain * (1 + extra) ** 2
        if wave:
            yield Check(error / max(level, aims.least_loss), has_converged)
        points = _next_points(emulator, points, best, level, stage - barren, random)


def can_emulate(trees: Trees) -> bool:
    return bool(trees.is_sound.sum() >= FEWEST_SOUND_TREES)


def _twins(aims: Aims, count: int) -> tuple[Integers, Integers]:
    """Pairs of a wave's trees that differ only in their seeds, if a score averages over seeds."""
    apart = int((1 - _TWINNED_SHARE) * count) // aims.units * aims.units
    first = np.arange(min(count - apart, apart) if aims.trees_averaged > 1 else 0)
    return first, first + apart


def _with_twins(aims: Aims, points: Floats) -> Floats:
    (first, second), points = _twins(aims, len(points)), points.copy()
    points[second] = points[first]
    return points


def _unseen_error(emulator: Emulator, wave: Trees) -> float:
    """What twins share of an error is the emulator's. The rest is chance, which averaging cuts."""
    aims = emulator.aims
    if not len(sound := wave[wave.is_sound]):
        return math.inf
    whole = own = np.square(emulator.errors(sound)).sum() / len(sound)
    first, second = _twins(aims, len(wave))
    if (both := wave.is_sound[first] & wave.is_sound[second]).any():
        shared = emulator.errors(wave[first[both]]) * emulator.errors(wave[second[both]])
        own = np.clip(shared.sum() / both.sum(), 0, whole)
    return float((own + (whole - own) / aims.trees_averaged) * aims.units)


def _next_points(
    emulator: Emulator,
    points: Floats,
    best: Floats,
    loss: float,
    stage: int,
    random: np.random.Generator,
) -> Floats:
    aims = emulator.aims
    variance = _TEMPERATURES[min(stage, len(_TEMPERATURES) - 1)] * loss / aims.measurements
    starts = points[np.resize(random.permutation(len(points)), wave_size(aims))]
    walkers = plausible_points(emulator, starts, variance, _STEPS, random)
    walkers += _SHAKE * walkers.std(axis=0) * random.normal(size=walkers.shape)
    if stage < len(_TEMPERATURES):
        return reflected(walkers)
    share = min(_NARROWING * emulator.region.spread.mean() / walkers.std(axis=0).mean(), 1)
    return (best + share * (walkers - walkers.mean(axis=0))).clip(0, 1)  # A fit may be on a bound.

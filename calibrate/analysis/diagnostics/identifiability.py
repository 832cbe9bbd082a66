"""The fits that are as good as the best: how far they range, and which parameters trade off.

A search crowds round its best point, so its own evaluations understate that range. Walkers
therefore start from those and from the ridges, and accept any move that stays equally good.
"""

from functools import partial
from itertools import combinations

import numpy as np
import pandas as pd

from calibrate.analysis.diagnostics.probing import Probe, Probed
from calibrate.arrays import Floats
from calibrate.experiment.execution.runner import Job
from calibrate.search.interface import Evaluate

WALKERS = 32
STEPS = 24
TRADE_OFF = 0.7  # The rank correlation from which a pair is reported.
_FEWEST_MOVES = 2 * WALKERS


def walk_job(probe: Probe, known: Floats, limit: float) -> Job:
    """`known` holds the values of equally good fits, one in each row."""
    seed = probe.seed("walk")
    starts = _spread_out(np.array([probe.space.point_of(values) for values in known]))
    search = partial(_walk, starts, limit, seed)
    return probe.job("walk", search, WALKERS * STEPS, np.append(starts, [limit, seed, STEPS]))


def trade_offs(names: list[str], walked: Probed, limit: float) -> pd.DataFrame:
    """Pairs that move together, both between the walkers and along each one's own path.

    Walkers that sit in two separate optima would correlate every pair by themselves.
    """
    numbers = np.flatnonzero(walked.no_worse_than(limit))
    numbers = numbers[numbers >= len(walked.losses) // 3]  # They have left their starts by then.
    rows = []
    if len(numbers) >= _FEWEST_MOVES:
        ranks = pd.DataFrame(walked.values[numbers]).rank()
        between = ranks.corr().to_numpy()
        within = (ranks - ranks.groupby(numbers % WALKERS).transform("mean")).corr().to_numpy()
        rows = [
            (names[first], names[second], between[first, second])
            for first, second in combinations(range(len(names)), 2)
            if abs(between[first, second]) >= TRADE_OFF
            and within[first, second] * np.sign(between[first, second]) >= TRADE_OFF / 2
        ]
    rows.sort(key=lambda row: -abs(row[2]))
    return pd.DataFrame(rows, columns=["first", "second", "correlation"])


def _spread_out(points: Floats) -> Floats:
    """A start for each walker: the point that is farthest from the starts before it."""
    chosen, distances = [0], np.full(len(points), np.inf)
    while len(chosen) < WALKERS:
        distances = np.minimum(distances, np.linalg.norm(points - points[chosen[-1]], axis=1))
        chosen.append(int(distances.argmax()))
    return points[chosen]


def _walk(starts: Floats, limit: float, seed: int, evaluate: Evaluate) -> None:
    random, points = np.random.default_rng(seed), starts.copy()
    walkers, dimensions = points.shape
    for _ in range(STEPS):
        # The difference of two walkers points along a ridge, if they lie on one.
        differences = points[random.permutation(walkers)] - points[random.permutation(walkers)]
        changed = random.random(points.shape) < random.choice([0.5, 1.0], (walkers, 1))
        moves = differences * changed * random.uniform(0.2, 1.2, (walkers, 1))
        # A move along one axis reaches where no walker has been yet.
        alone = (random.random((walkers, 1)) < 0.4) | ~moves.any(axis=1, keepdims=True)
        axes = np.eye(dimensions)[random.integers(dimensions, size=walkers)]
        sizes = random.normal(0, random.choice([0.02, 0.1, 0.4], (walkers, 1)))
        proposals = points + np.where(alone, axes * sizes, moves)
        proposals = abs((proposals + 1) % 2 - 1)  # Reflected at the bounds.
        accepted = evaluate(proposals, np.full(walkers, limit)) <= limit
        points[accepted] = proposals[accepted]

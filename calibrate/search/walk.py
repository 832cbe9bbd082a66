"""Walking among the points whose loss is no worse than a limit.

A search crowds round its best point, so its own evaluations understate how far those range.
Walkers therefore start far apart, and accept any move that stays within the limit.
"""

import numpy as np

from calibrate.arrays import Floats, reflected
from calibrate.search.interface import Evaluate


def spread_out(points: Floats, walkers: int) -> Floats:
    """A start for each walker: the point that is farthest from the starts before it."""
    chosen, distances = [0], np.full(len(points), np.inf)
    while len(chosen) < walkers:
        distances = np.minimum(distances, np.linalg.norm(points - points[chosen[-1]], axis=1))
        chosen.append(int(distances.argmax()))
    return points[chosen]


def walk(starts: Floats, limit: float, steps: int, seed: int, evaluate: Evaluate) -> None:
    random, points = np.random.default_rng(seed), starts.copy()
    walkers, dimensions = points.shape
    for _ in range(steps):
        # The difference of two walkers points along a ridge, if they lie on one.
        differences = points[random.permutation(walkers)] - points[random.permutation(walkers)]
        changed = random.random(points.shape) < random.choice([0.5, 1.0], (walkers, 1))
        moves = differences * changed * random.uniform(0.2, 1.2, (walkers, 1))
        # A move along one axis reaches where no walker has been yet.
        alone = (random.random((walkers, 1)) < 0.4) | ~moves.any(axis=1, keepdims=True)
        axes = np.eye(dimensions)[random.integers(dimensions, size=walkers)]
        sizes = random.normal(0, random.choice([0.02, 0.1, 0.4], (walkers, 1)))
        proposals = points + np.where(alone, axes * sizes, moves)
        proposals = reflected(proposals)
        accepted = evaluate(proposals, np.full(walkers, limit)) <= limit
        points[accepted] = proposals[accepted]

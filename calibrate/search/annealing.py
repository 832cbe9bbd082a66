"""Simulated annealing, with several chains that step side by side."""

import numpy as np

from calibrate.arrays import reflected
from calibrate.search.convergence import Progress
from calibrate.search.interface import Evaluate, Problem

CHAINS = 4
_SCOUTS_PER_CHAIN = 8
# Acceptance goes by the ratio of losses, so temperatures hold whatever the loss's scale.
_HOT, _COLD = 0.3, 0.02
_LONG_STEP, _SHORT_STEP = 0.3, 0.04
_FIRST_COOLING_STEPS = 50
_SELECTION_STEPS = 10


def search(problem: Problem, evaluate: Evaluate) -> None:
    """Cool again and again, each time twice as slowly, since the budget is not known."""
    random = np.random.default_rng(problem.seed)
    chains = problem.population or CHAINS
    scouts = random.random((_SCOUTS_PER_CHAIN * chains, problem.dimensions))
    if problem.start is not None:
        scouts[0] = problem.start
    losses = evaluate(scouts)
    best = np.argsort(losses, kind="stable")[:chains]
    points, losses = scouts[best], losses[best]

    steps, progress = _FIRST_COOLING_STEPS, Progress(problem, patience=1)
    while True:
        for step in range(steps):
            cooled = step / steps
            temperature = _HOT * (_COLD / _HOT) ** cooled
            step_size = _LONG_STEP * (_SHORT_STEP / _LONG_STEP) ** cooled
            moved = random.random(points.shape) < 0.4
            moved[np.arange(chains), random.integers(problem.dimensions, size=chains)] = True
            proposals = reflected(points + moved * random.normal(0, step_size, points.shape))
            # Metropolis's draw is made first, so that a tree sure to be rejected can be abandoned.
            cutoffs = losses * np.exp(temperature * random.exponential(size=chains))
            proposed = evaluate(proposals, cutoffs)
            accepted = proposed <= cutoffs
            points[accepted], losses[accepted] = proposals[accepted], proposed[accepted]
            if (step + 1) % _SELECTION_STEPS == 0:  # The worst chain joins the best.
                worst, leader = losses.argmax(), losses.argmin()
                points[worst], losses[worst] = points[leader], losses[leader]
        progress.add(losses.min())
        steps *= 2

"""CMA-ES, restarted with twice the population whenever it stalls (Auger and Hansen 2005).

A restart begins near the best place so far. It looks widest along the parameters that mattered
least there, since that is where a tree model's local minima differ.
"""

import warnings
from typing import NamedTuple

import numpy as np

from calibrate.arrays import Floats
from calibrate.search.interface import Evaluate, Problem

with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # It warns about plotting, which is not used.
    import cma

_FIRST_STEP = 0.15
_SCOUTS_PER_INDIVIDUAL = 4
_SCOUTS_AVERAGED = 4
_LARGEST_POPULATION = 512
_WIDENING = 8
_RESTART_STEPS = (0.08, 0.3)
_GENERATIONS_AVERAGED = 3
# A descent has stalled if it gains little in so many generations. Once its steps are as fine as
# the jitter of rescoring it must gain more, since it is then mostly fitting a model's chaos.
_PATIENCE = 10
_FINE_STEP = 0.005
_LEAST_GAIN, _LEAST_FINE_GAIN = 0.01, 0.15


class _Basin(NamedTuple):
    loss: float  # the lower quartile of a generation, which one lucky point does not move
    centre: Floats
    width: Floats


def search(problem: Problem, evaluate: Evaluate) -> None:
    random = np.random.default_rng(problem.seed)
    dimensions = max(problem.dimensions, 2)  # The library needs two; the spare one is idle.
    population = max(problem.population or 4 + int(3 * np.log(dimensions)), 4)

    # A first look round costs less than the generations that a poor centre would waste.
    scouts = random.random((_SCOUTS_PER_INDIVIDUAL * population, dimensions))
    if problem.start is not None:
        scouts[0, : problem.dimensions] = problem.start
    order = np.argsort(evaluate(scouts[:, : problem.dimensions]), kind="stable")
    is_start_best = problem.start is not None and order[0] == 0
    centre = scouts[0] if is_start_best else scouts[order[:_SCOUTS_AVERAGED]].mean(axis=0)
    steps, basins = np.full(dimensions, _FIRST_STEP), []
    while True:
        options = {
            "bounds": [0, 1],
            "popsize": population,
            "randn": lambda *shape: random.standard_normal(shape),
            "seed": np.nan,  # Leaves numpy's global generator alone.
            "CMA_stds": steps,
            "CMA_diagonal_decoding": 1,  # Learns each parameter's scale sooner.
            "tolx": 1e-4,
            "verbose": -9,
            "signals_filename": "",  # Or it would take options from a file in the working folder.
        }
        basins.append(_descend(cma.CMAEvolutionStrategy(centre, 1, options), problem, evaluate))
        problem.stalled()
        # Of equals the latest, so that it wanders off a plateau.
        best = min(reversed(basins), key=lambda basin: basin.loss)
        steps = np.clip(_WIDENING * best.width, *_RESTART_STEPS)
        centre = np.clip(random.normal(best.centre, steps), 0.02, 0.98)
        population = min(2 * population, max(_LARGEST_POPULATION, population))


def _descend(strategy: cma.CMAEvolutionStrategy, problem: Problem, evaluate: Evaluate) -> _Basin:
    generations, records = [], [np.inf] * _PATIENCE
    while True:
        points = strategy.ask()
        losses = np.minimum(evaluate(np.array(points)[:, : problem.dimensions]), 1e300)
        strategy.tell(points, losses.tolist())
        generations.append(points)
        recent = np.concatenate(generations[-_GENERATIONS_AVERAGED:])
        records.append(min(float(np.quantile(losses, 0.25)), records[-1]))
        basin = _Basin(records[-1], recent.mean(axis=0), recent.std(axis=0))
        wanted = _LEAST_FINE_GAIN if basin.width.min() < _FINE_STEP else _LEAST_GAIN
        if strategy.stop() or records[-1] > (1 - wanted) * records[-1 - _PATIENCE]:
            return basin

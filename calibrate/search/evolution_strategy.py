"""CMA-ES, restarted with twice the population whenever it stalls (Auger and Hansen 2005)."""

import warnings

import numpy as np

from calibrate.search.interface import Evaluate, Problem

with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # It warns about plotting, which is not used.
    import cma

_FIRST_STEP = 0.15
_SCOUTS_PER_INDIVIDUAL = 4
_SCOUTS_AVERAGED = 4
_LARGEST_POPULATION = 512


def search(problem: Problem, evaluate: Evaluate) -> None:
    random = np.random.default_rng(problem.seed)
    dimensions = max(problem.dimensions, 2)  # The library needs two; the spare one is idle.
    population = max(problem.population or 4 + int(3 * np.log(dimensions)), 4)
    start = problem.start
    while True:
        # A first look round costs less than the generations that a poor centre would waste.
        scouts = random.random((_SCOUTS_PER_INDIVIDUAL * population, dimensions))
        if start is not None:
            scouts[0, : problem.dimensions] = start
        best = np.argsort(evaluate(scouts[:, : problem.dimensions]), kind="stable")
        is_start_best = start is not None and best[0] == 0
        centre = scouts[0] if is_start_best else scouts[best[:_SCOUTS_AVERAGED]].mean(axis=0)
        options = {
            "bounds": [0, 1],
            "popsize": population,
            "randn": lambda *shape: random.standard_normal(shape),
            "seed": np.nan,  # Leaves numpy's global generator alone.
            "CMA_diagonal_decoding": 1,  # Learns each parameter's scale sooner.
            "tolx": 1e-4,
            "verbose": -9,
            "signals_filename": "",  # Or it would take options from a file in the working folder.
        }
        strategy = cma.CMAEvolutionStrategy(centre, _FIRST_STEP, options)
        while not strategy.stop():
            points = strategy.ask()
            losses = evaluate(np.array(points)[:, : problem.dimensions])
            strategy.tell(points, np.minimum(losses, 1e300).tolist())
        population = min(2 * population, max(_LARGEST_POPULATION, population))
        start = None

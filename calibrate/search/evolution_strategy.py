"""CMA-ES, restarted with twice the population whenever it stalls (Auger and Hansen 2005)."""

import warnings

import numpy as np

from calibrate.search.interface import Evaluate, Problem

with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # It warns about plotting, which is not used.
    import cma

_FIRST_STEP = 0.25
_LARGEST_POPULATION = 512


def search(problem: Problem, evaluate: Evaluate) -> None:
    random = np.random.default_rng(problem.seed)
    dimensions = max(problem.dimensions, 2)  # The library needs two; the spare one is idle.
    population = max(problem.population or 4 + int(3 * np.log(dimensions)), 4)
    centre = random.uniform(0.25, 0.75, dimensions)
    if problem.start is not None:
        evaluate(problem.start[None])
        centre[: problem.dimensions] = problem.start
    while True:
        options = {
            "bounds": [0, 1],
            "popsize": population,
            "randn": lambda *shape: random.standard_normal(shape),
            "seed": np.nan,  # Leaves numpy's global generator alone.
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
        centre = random.uniform(0.1, 0.9, dimensions)

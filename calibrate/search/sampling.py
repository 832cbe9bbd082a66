"""Uniform random sampling: the baseline that a search has to beat."""

import numpy as np

from calibrate.search.interface import Evaluate, Problem

BATCH = 50


def search(problem: Problem, evaluate: Evaluate) -> None:
    random = np.random.default_rng(problem.seed)
    best = np.inf if problem.start is None else evaluate(problem.start[None])[0]
    while True:
        points = random.random((problem.population or BATCH, problem.dimensions))
        best = min(best, evaluate(points, np.full(len(points), best)).min())

"""The search methods by name. Each is imported only when it is used."""

from importlib import import_module

from calibrate.search.interface import Problem, Search

METHODS = {
    "cma": "evolution_strategy",
    "ga": "genetic",
    "annealing": "annealing",
    "least-squares": "least_squares",
    "gauss-newton": "gauss_newton",
    "random": "sampling",
}
DEFAULT_METHOD = "cma"
EMULATOR = "emulator"  # It is no search of this package, but proposes points from waves of trees.
GAUSS_NEWTON = "gauss-newton"
_USUAL_ROUNDS = 13  # of that method, on real stands


def find_search(method: str) -> Search:
    return import_module(f"{__package__}.{METHODS[method]}").search


def usual_length(method: str, problem: Problem) -> int | None:
    """About how many evaluations a method takes, if it ends by itself."""
    size = (problem.population or problem.dimensions) + 4
    return _USUAL_ROUNDS * size * problem.descents if method == GAUSS_NEWTON else None

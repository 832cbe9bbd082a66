"""Searches. They know only vectors, bounds and losses."""

from importlib import import_module

from calibrate.search.interface import Search

METHODS = {
    "cma": "evolution_strategy",
    "ga": "genetic",
    "annealing": "annealing",
    "least-squares": "least_squares",
    "gauss-newton": "gauss_newton",
    "random": "sampling",
}
DEFAULT_METHOD = "cma"
METHOD_FOR_STANDS = "gauss-newton"


def find_search(method: str) -> Search:
    return import_module(f"{__name__}.{METHODS[method]}").search

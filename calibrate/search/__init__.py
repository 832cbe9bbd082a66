"""Searches. They know only vectors, bounds and losses."""

from importlib import import_module

from calibrate.search.interface import Search

METHODS = {
    "cma": "evolution_strategy",
    "ga": "genetic",
    "annealing": "annealing",
    "least-squares": "least_squares",
    "random": "sampling",
}
DEFAULT_METHOD = "cma"


def find_search(method: str) -> Search:
    return import_module(f"{__name__}.{METHODS[method]}").search

"""Searches. They know only vectors, bounds and losses."""

from calibrate.search.methods import (
    DEFAULT_METHOD,
    EMULATOR,
    GAUSS_NEWTON,
    METHODS,
    find_search,
    usual_length,
)

__all__ = ["DEFAULT_METHOD", "EMULATOR", "GAUSS_NEWTON", "METHODS", "find_search", "usual_length"]

"""Searches. They know only vectors, bounds and losses."""

from calibrate.search.methods import (
    DEFAULT_METHOD,
    METHOD_FOR_STANDS,
    METHODS,
    find_search,
    usual_length,
)

__all__ = ["DEFAULT_METHOD", "METHODS", "METHOD_FOR_STANDS", "find_search", "usual_length"]

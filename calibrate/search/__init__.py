"""Searches. They know only vectors, bounds and losses."""

"""Ranking, usefulness and diagnostics."""

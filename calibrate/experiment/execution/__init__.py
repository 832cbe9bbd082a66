"""Scheduling evaluations, and the workers that make them."""

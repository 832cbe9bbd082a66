"""The best fits, their errors in real units, and their predictions."""

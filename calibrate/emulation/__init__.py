"""Learning from single trees what a model gives for any values. It knows only arrays."""

"""Files: clouds, cylinder models, measurement tables and parameter sets."""

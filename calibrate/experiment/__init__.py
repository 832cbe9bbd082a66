"""The experiment file, the runner and the run folder."""

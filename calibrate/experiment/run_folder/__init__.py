"""The run folder, its manifest and its store of evaluations."""

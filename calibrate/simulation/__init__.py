"""Growing what a plan asks for. It knows nothing of targets or losses."""

"""Stage 5: how well the cylinders explain the cloud, and what makes them doubtful."""

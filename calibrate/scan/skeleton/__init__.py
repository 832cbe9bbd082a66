"""Stage 3: tracing the axes of the leader and the branches through the patches."""

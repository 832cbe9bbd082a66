"""Compiling kernels, keeping them on disk, and running them on vector lanes and threads."""

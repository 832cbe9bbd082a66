"""Segmenting files into a folder: batches of single trees, and plots."""

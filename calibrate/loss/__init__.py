"""Targets, the terms of the loss and their weights."""

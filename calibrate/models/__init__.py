"""The model protocol and the growth models."""

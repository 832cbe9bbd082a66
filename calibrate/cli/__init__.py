"""The command line: thin commands over the Python API.

A command imports what it needs when it runs, so that help answers at once.
"""

from importlib import import_module

from calibrate.cli.application import app, main

__all__ = ["app", "main"]

# Each module registers its commands; help lists them in this order.
for _module in ("experiments", "results", "simulate", "scans", "trees", "convert", "params"):
    import_module(f"calibrate.cli.{_module}")

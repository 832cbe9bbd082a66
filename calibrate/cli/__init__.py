"""The command line: thin commands over the Python API.

A command imports what it needs when it runs, so that help answers at once.
"""

# Importing a module registers its commands, and help lists them in this order.
from calibrate.cli import experiments as experiments  # isort: skip
from calibrate.cli import results as results  # isort: skip
from calibrate.cli import simulate as simulate  # isort: skip
from calibrate.cli import scans as scans  # isort: skip
from calibrate.cli import trees as trees  # isort: skip
from calibrate.cli import convert as convert  # isort: skip
from calibrate.cli import params as params  # isort: skip
from calibrate.cli.application import app, main

__all__ = ["app", "main"]

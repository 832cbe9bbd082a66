"""Find out which growth rules explain real trees.

What this module exports is the public interface. Names load on first use, so that
`calibrate --help` does not wait for the numerical libraries.
"""

from importlib import import_module
from typing import Any

_HOMES = {
    "InputError": "errors",
    "InputWarning": "errors",
    "Tree": "tree.table",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("tree-calibrate")
    if name not in _HOMES:
        raise AttributeError(f"module 'calibrate' has no attribute '{name}'")
    return getattr(import_module(f"calibrate.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(_HOMES)

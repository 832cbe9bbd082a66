"""A new, empty working folder for each tree of a model that uses fixed file names."""

import shutil
import tempfile
import weakref
from collections.abc import Callable, Generator, Iterator
from contextlib import chdir
from dataclasses import replace
from functools import partial
from typing import Any

from calibrate.formats.parameter_sets import ParameterSet
from calibrate.models.protocol import Stage


class _WorkingFolder:
    """A temporary folder, which lasts for as long as anything could still be called in it."""

    def __init__(self) -> None:
        self._path = tempfile.mkdtemp(prefix="calibrate-tree-")
        weakref.finalize(self, shutil.rmtree, self._path, ignore_errors=True)

    def call(self, function: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        with chdir(self._path):
            return function(*arguments, **options)


def call_in_own_folder(function: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    return _WorkingFolder().call(function, *arguments, **options)


def grow_in_own_folder(
    grow: Callable[[ParameterSet, int], Iterator[Stage]], parameters: ParameterSet, years: int
) -> Iterator[Stage]:
    """Enter the folder only while the model's code runs, so that the caller's paths stay valid."""
    folder = _WorkingFolder()
    stages = iter(folder.call(grow, parameters, years))
    try:
        while stage := folder.call(next, stages, None):
            tree = stage.tree and partial(folder.call, stage.tree)
            yield replace(stage, tree=tree, observe=partial(folder.call, stage.observe))
    finally:
        if isinstance(stages, Generator):  # A model that clears up must not do so elsewhere.
            folder.call(stages.close)

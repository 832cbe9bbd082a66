"""Whether a search has converged: its own method has found that it can gain no more."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np

from calibrate.arrays import Floats
from calibrate.search.interface import Problem, Search

LEAST_GAIN = 0.01  # as a share of the loss


class Progress:
    """For a method with no end of its own: it has stalled after `patience` rounds without gain."""

    def __init__(self, problem: Problem, patience: int) -> None:
        self._problem, self._records = problem, [math.inf] * patience

    def add(self, loss: float) -> None:
        self._records.append(min(loss, self._records[-1]))
        if self._records[-1] >= (1 - LEAST_GAIN) * self._records.pop(0) != math.inf:
            self._problem.stalled()


class _Decided(BaseException):
    """Unwinds a search. It is no Exception, so that no library catches it."""


class _Replay:
    def __init__(self, outcomes: Iterator[tuple[float, Floats | None]]) -> None:
        self._outcomes = outcomes

    def __call__(self, points: Floats, cutoffs: Floats | None = None) -> Floats:
        return np.array([loss for loss, _ in self._next(len(points))])

    def residuals(self, points: Floats) -> list[Floats | None]:
        return [residuals for _, residuals in self._next(len(points))]

    def _next(self, count: int) -> list[Any]:
        found = list(islice(self._outcomes, count))
        if len(found) < count:
            raise _Decided(False)
        return found


def has_converged(
    search: Search, problem: Problem, outcomes: Iterable[tuple[float, Floats | None]]
) -> bool:
    """Tell a search the losses and residuals that it was told before, and see if it stalls."""

    def stalled() -> None:
        raise _Decided(True)

    try:
        search(replace(problem, stalled=stalled), _Replay(iter(outcomes)))
    except _Decided as decided:
        return bool(decided.args[0])
    return True

"""Whether a search has converged: its own method has found that it can gain no more."""

import math

from calibrate.search.interface import Problem

LEAST_GAIN = 0.01  # as a share of the loss


class Progress:
    """For a method with no end of its own: it has stalled after `patience` rounds without gain."""

    def __init__(self, problem: Problem, patience: int) -> None:
        self._problem, self._records = problem, [math.inf] * patience

    def add(self, loss: float) -> None:
        self._records.append(min(loss, self._records[-1]))
        if self._records[-1] >= (1 - LEAST_GAIN) * self._records.pop(0) != math.inf:
            self._problem.stalled()

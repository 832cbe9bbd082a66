"""Turning a search inside out, so that its caller can ask for points and tell their losses.

pygad and scipy insist on calling the objective themselves. Each search therefore lives in a
thread of its own, which only ever runs while the caller waits for it.
"""

import threading
from collections.abc import Callable
from queue import SimpleQueue
from typing import Any, NamedTuple

import numpy as np

from calibrate.arrays import Floats


class Batch(NamedTuple):
    points: Floats
    cutoffs: Floats
    wants_residuals: bool


class _Closed(BaseException):
    """Unwinds a search. It is no Exception, so that no library catches it."""


class Stepper:
    """It is the search's `evaluate`. A search has converged once it has stalled, or ended."""

    def __init__(self, search: Callable[["Stepper"], object]) -> None:
        self.has_converged = False
        self._batches: SimpleQueue[Batch | BaseException | None] = SimpleQueue()
        self._answers: SimpleQueue[Any] = SimpleQueue()
        self._thread = threading.Thread(target=self._run, args=(search,), daemon=True)

    def step(self, answer: Any = None) -> Batch | None:
        """Answer the last batch, if there was one, and return the next; None at the end."""
        if self._thread.ident is None:
            self._thread.start()
        else:
            self._answers.put(answer)
        batch = self._batches.get()
        if isinstance(batch, BaseException):
            raise batch
        return batch

    def stall(self) -> None:
        self.has_converged = True

    def close(self) -> None:
        self._answers.put(_Closed)

    def __call__(self, points: Floats, cutoffs: Floats | None = None) -> Floats:
        return np.array(self._ask(points, cutoffs, wants_residuals=False), dtype=float)

    def residuals(self, points: Floats) -> list[Floats | None]:
        return self._ask(points, None, wants_residuals=True)

    def _ask(self, points: Floats, cutoffs: Floats | None, wants_residuals: bool) -> Any:
        limits = np.full(len(points), np.inf) if cutoffs is None else cutoffs
        self._batches.put(Batch(np.clip(points, 0.0, 1.0), limits, wants_residuals))
        answer = self._answers.get()
        if answer is _Closed:
            raise _Closed
        return answer

    def _run(self, search: Callable[["Stepper"], object]) -> None:
        try:
            search(self)
            self.stall()
            self._batches.put(None)
        except BaseException as error:
            self._batches.put(error)

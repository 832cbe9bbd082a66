"""What a search is.

A search is a function `search(problem, evaluate)` that proposes points in the unit cube until it
has no more to propose. It is not told its budget: `evaluate` ends it when that is spent. So a
longer search begins exactly as a shorter one did, and a stored one can be replayed and extended.
Its only source of randomness is `problem.seed`. It has converged once it calls `problem.stalled`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from calibrate.arrays import Floats


@dataclass(frozen=True, kw_only=True)
class Problem:
    dimensions: int
    seed: int
    start: Floats | None = None  # a point to try first
    stepwise: tuple[int, ...] = ()  # dimensions along which the loss has no slope
    population: int | None = None  # individuals or chains; None is the method's own choice
    descents: int = 1  # from different places, for a method that ends by itself
    stalled: Callable[[], None] = lambda: None  # called when a descent can gain no more


class Evaluate(Protocol):
    def __call__(self, points: Floats, cutoffs: Floats | None = None) -> Floats:
        """The loss of each row, which is infinite if its evaluation failed. Rows run in parallel.

        Where a loss is above its cutoff, any number above that cutoff may be returned instead.
        """

    def residuals(self, points: Floats) -> list[Floats | None]:
        """For each row, the vector whose squares sum to its loss, or None if it failed."""


Search = Callable[[Problem, Evaluate], None]

"""The outcome of one evaluation, and the labels of its arrays."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from calibrate.arrays import Floats
from calibrate.loss.means import Mean

OK, ABANDONED, FAILED = "ok", "abandoned", "failed"
# Losses below that of errors of this share in every measurement all count as exact.
EXACT_SHARE = 0.001
_SAME_LOSS_SHARE = 1e-6  # Far above the rounding of another processor.


class Score(NamedTuple):
    """The outcome of one evaluation.

    `status` is ok, dead, oversize, stunted (it never reached a target's height), abandoned (its
    loss was already past the cutoff, and is a lower bound) or failed (the loss is infinite).
    Stands are ok as long as one lives, and `message` names those that went wrong.
    """

    loss: float
    terms: tuple[float, ...]  # unweighted, in the order of `Loss.terms`
    status: str
    message: str = ""
    failure: str = ""  # its kind, such as "crash", if it failed
    residuals: Floats | None = None  # weighted
    target_losses: Floats | None = None  # each target's part of the loss
    simulated: Floats | None = None  # in the order of `Loss.cells`; NaN where there is none
    sites: Floats | None = None  # the solved site of each of `Loss.individuals`, or NaN

    def repeats(self, other: "Score") -> bool:
        return math.isclose(self.loss, other.loss, rel_tol=_SAME_LOSS_SHARE, abs_tol=1e-12)


class Cell(NamedTuple):
    """A simulated value that is recorded, and the measured mean that it is to match, if any."""

    individual: str
    age: int | None
    name: str
    targets: Sequence[int]
    mean: Mean | None = None

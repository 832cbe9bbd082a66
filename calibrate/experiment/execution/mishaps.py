"""Telling the user, while a run goes on, which values made the model crash or hang."""

from collections.abc import Sequence
from itertools import count

from calibrate.errors import warn
from calibrate.experiment.execution.evaluation import Request
from calibrate.experiment.execution.supervisor import CRASHED, TIMED_OUT
from calibrate.experiment.execution.watch import OnOverdue
from calibrate.experiment.study import Study
from calibrate.loss.scorer import Score

# A few examples show where the trouble lies; every failure is stored with its values.
_MOST_WARNINGS = 3


def named_values(study: Study, rules: str, values: Sequence[float]) -> str:
    pairs = zip(study.spaces[rules].names, values, strict=True)
    return f"{rules} at {', '.join(f'{name}={value:.6g}' for name, value in pairs) or 'its start'}"


def is_mishap(score: Score) -> bool:
    return score.message.startswith((CRASHED, TIMED_OUT))


class MishapWarner:
    def __init__(self, study: Study) -> None:
        self._study, self._seen = study, count()

    def __call__(self, request: Request, score: Score) -> None:
        if is_mishap(score) and next(self._seen) < _MOST_WARNINGS:
            warn(
                f"{named_values(self._study, request.rules, request.values)} ended in "
                f"{score.message}. That evaluation counts as failed, and the run goes on"
            )


def overdue_warner(study: Study) -> OnOverdue:
    seen = count()

    def on_overdue(request: Request, seconds: float, mean_s: float | None) -> None:
        others = "none has ended yet" if mean_s is None else f"the others take {mean_s:.2g} s"
        if next(seen) < _MOST_WARNINGS:
            warn(
                f"an evaluation of {named_values(study, request.rules, request.values)} has run "
                f"for {seconds:.0f} s, while {others}. If it hangs, stop the run, set "
                "time_limit_s under [search], and run the same command again"
            )

    return on_overdue

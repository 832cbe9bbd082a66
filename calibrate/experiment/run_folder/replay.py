"""What to do when a search, replayed, does not propose the points that are stored.

On one machine it always does. Another processor or library rounds differently, and while the
points agree but for rounding, the stored losses stand for them. Once they part, the search begins
again from its best point, with the rest of its budget.
"""

from typing import NamedTuple

import numpy as np

from calibrate.experiment.run_folder.events import add_event, read_events
from calibrate.experiment.run_folder.run import Run
from calibrate.experiment.run_folder.store import Evaluation, Key
from calibrate.experiment.space import Space
from calibrate.loss.score import FAILED
from calibrate.notes import Note

# As a share of a parameter's range: far above rounding, and far below any step of a search.
_ROUNDING_SHARE = 1e-9
_ROUNDED, _RESTARTED = "searches retraced but for rounding", "searches begun again"


class Restart(NamedTuple):
    """A search begins again at evaluation `first`, from `values` unless it has no best yet."""

    first: int
    values: list[float] | None


def stands_for(
    stored: Evaluation, values: list[float], wants_residuals: bool, space: Space
) -> bool:
    """Whether a stored evaluation answers what the search asks now."""
    if wants_residuals and stored.score.residuals is None and stored.score.status != FAILED:
        return False
    if stored.values == values:
        return True
    apart = space.point_of(stored.values) - space.point_of(values)
    return bool(np.abs(apart).max() <= _ROUNDING_SHARE)


def record_rounding(run: Run, key: Key) -> None:
    add_event(run.folder, _ROUNDED, {"search": list(key)})


def record_restart(run: Run, key: Key) -> None:
    best = run.store.best(key)
    restart = Restart(run.store.next_number(key), best.values if best else None)
    add_event(run.folder, _RESTARTED, {"search": list(key), **restart._asdict()})


def last_restart(run: Run, key: Key) -> Restart | None:
    own = [each for each in read_events(run.folder, _RESTARTED) if each["search"] == list(key)]
    return Restart(own[-1]["first"], own[-1]["values"]) if own else None


def notes_on_replay(run: Run) -> list[Note]:
    restarted, rounded = (
        {Key(*event["search"]) for event in read_events(run.folder, kind)}
        for kind in (_RESTARTED, _ROUNDED)
    )
    outcomes = (
        (restarted, "could not be retraced, and went on from the best fit so far"),
        (rounded - restarted, "could be retraced only to within rounding"),
    )
    return [
        Note(
            "not-retraced",
            f"when this run was resumed, {len(keys)} search{'es' * (len(keys) > 1)} of "
            f"{', '.join(sorted({key.rules for key in keys}))} {outcome}, as happens with "
            "another processor or version. Every evaluation was kept, but a fresh run may give "
            "other numbers",
        )
        for keys, outcome in outcomes
        if keys
    ]

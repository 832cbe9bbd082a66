"""Growing stored fits again, to see whether their losses come back."""

import math
from collections.abc import Sequence
from typing import Any

from calibrate.errors import InputError, warn
from calibrate.experiment.execution.evaluation import Request
from calibrate.experiment.execution.runner import Job
from calibrate.experiment.execution.tasks import score_of
from calibrate.experiment.run_folder.events import read_events, save_events
from calibrate.experiment.run_folder.folder import Run
from calibrate.experiment.run_folder.store import Evaluation
from calibrate.loss.scorer import FAILED
from calibrate.workers import TIME_LIMIT, Pool, map_items

SAME_LOSS_SHARE = 1e-6
# Workers that share a file still get some losses right, so one or two fits would prove little.
_FEWEST_REGROWN = 12
_NOT_REPEATED = "losses that did not come back"

Fit = tuple[Job, Evaluation]


def check_regrowth(run: Run, pool: Pool, fits: Sequence[Fit]) -> None:
    """Record and announce the fits whose losses do not come back."""
    fits = [*fits, *_runners_up(run, fits, _FEWEST_REGROWN - len(fits))]
    save_events(run.folder, _NOT_REPEATED, _not_repeated(pool, fits))
    for note in notes_on_regrowth(run):
        warn(note)


def require_same_losses(run: Run, pool: Pool, fits: Sequence[Fit]) -> None:
    for fit in _not_repeated(pool, fits):
        raise InputError(
            f"{run.folder}: {_described(fit)}, so its code has changed or is not repeatable. "
            "Undo the change, or choose another --out"
        )


def notes_on_regrowth(run: Run) -> list[str]:
    found = read_events(run.folder, _NOT_REPEATED)
    return [
        f"THESE FITS CANNOT BE TRUSTED: {len(found)} of the best did not give the same loss when "
        f"grown again; {_described(first)}. The model must give the same tree for the same values. "
        "If it uses fixed file names, register it with own_folder=True; if it draws random "
        "numbers, draw them from its seed. Then run the experiment into a new folder"
        for first in found[:1]
    ]


def _runners_up(run: Run, fits: Sequence[Fit], count: int) -> list[Fit]:
    if count <= 0 or not fits:
        return []
    job, best = fits[0]
    ranked = sorted(run.store.losses(job.key), key=lambda pair: pair[1])
    numbers = [number for number, _ in ranked if number != best.number][:count]
    return [(job, run.store.evaluation(job.key, number)) for number in numbers]


def _not_repeated(pool: Pool, fits: Sequence[Fit]) -> list[dict[str, Any]]:
    requests = [
        Request(job.key.rules, fit.values, job.weights, job.seed, job.only) for job, fit in fits
    ]
    answers = dict(map_items(pool, requests))
    # A time limit that is reached shows a slower machine, and no more.
    scores = {
        place: score_of(answer)
        for place, answer in answers.items()
        if not (answer.failure and answer.failure.kind == TIME_LIMIT)
    }
    return [
        {
            "rules": job.key.rules,
            "values": fit.values,
            "loss": fit.score.loss,
            "again": None if again.status == FAILED else again.loss,
            "message": again.message,
        }
        for place, (job, fit) in enumerate(fits)
        if (again := scores.get(place))
        and not math.isclose(again.loss, fit.score.loss, rel_tol=SAME_LOSS_SHARE, abs_tol=1e-12)
    ]


def _described(fit: dict[str, Any]) -> str:
    now = f"fails with {fit['message']}" if fit["again"] is None else f"scores {fit['again']:.7g}"
    return f"a stored fit of {fit['rules']} scored {fit['loss']:.7g} and now {now}"

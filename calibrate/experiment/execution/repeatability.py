"""Growing stored fits again, to see whether their losses come back."""

from collections.abc import Sequence
from typing import Any

from calibrate.errors import InputError, warn
from calibrate.experiment.execution.evaluation import Request
from calibrate.experiment.execution.jobs import request_for
from calibrate.experiment.execution.tasks import evaluation_task, score_of
from calibrate.experiment.run_folder.attempts import Best, known_searches
from calibrate.experiment.run_folder.run import Run
from calibrate.experiment.run_folder.unrepeated import (
    described,
    notes_on_unrepeated,
    record_unrepeated,
)
from calibrate.loss.score import FAILED
from calibrate.models.registry import REGISTRATIONS
from calibrate.workers import TIME_LIMIT, Pool, Workers, map_items

# Workers that share a file still get some losses right, so one or two fits would prove little.
_FEWEST_REGROWN = 12


def check_regrowth(run: Run, pool: Pool, fits: Sequence[Best]) -> None:
    """Record and announce the fits whose losses do not come back."""
    if _can_regrow(run):
        fits = [*fits, *_runners_up(run, fits, _FEWEST_REGROWN - len(fits))]
        record_unrepeated(run, _unrepeated(run, pool, fits))
    for note in notes_on_unrepeated(run):
        warn(note)


def verify_own_code(workers: Workers, run: Run) -> None:
    """Code registered from Python has no file to hash, so score a stored fit of each rule again."""
    fits: dict[str, Best] = {}
    for search in known_searches(run) if REGISTRATIONS and _can_regrow(run) else ():
        if search.key.rules not in fits and (best := run.store.best(search.key)):
            fits[search.key.rules] = Best(search, best)
    if fits:
        with workers.pool(evaluation_task(run.study)) as pool:
            for fit in _unrepeated(run, pool, list(fits.values())):
                raise InputError(
                    f"{run.folder}: {described(fit)}, so its code has changed or is not "
                    "repeatable. Undo the change, or choose another --out"
                )


def _can_regrow(run: Run) -> bool:
    """Before format 3 each seed had a site of its own, and only the first one's was stored."""
    study = run.study
    return not (study.predates_format_3 and study.site and study.settings.search.seeds > 1)


def _runners_up(run: Run, fits: Sequence[Best], count: int) -> list[Best]:
    if count <= 0 or not fits:
        return []
    search, best = fits[0]
    ranked = sorted(run.store.losses(search.key), key=lambda pair: pair[1])
    numbers = [number for number, _ in ranked if number != best.number][:count]
    return [Best(search, run.store.evaluation(search.key, number)) for number in numbers]


def _request(run: Run, fit: Best) -> Request:
    """On its stored sites, since a search for them ends elsewhere if it begins elsewhere."""
    request = request_for(run, fit.search.key, fit.evaluation.values, fit.search.fold)
    sites = fit.evaluation.score.sites
    return request if sites is None else request._replace(sites=sites.tolist())


def _unrepeated(run: Run, pool: Pool, fits: Sequence[Best]) -> list[dict[str, Any]]:
    answers = dict(map_items(pool, [_request(run, fit) for fit in fits]))
    return [
        {
            "rules": search.key.rules,
            "values": stored.values,
            "loss": stored.score.loss,
            "again": None if again.status == FAILED else again.loss,
            "message": again.message,
        }
        for place, (search, stored) in enumerate(fits)
        # A time limit that is reached shows a slower machine, and no more.
        if (again := score_of(answers[place])).failure != TIME_LIMIT
        and not again.repeats(stored.score)
    ]

"""The record of fits whose losses did not come back when they were grown again."""

from typing import Any

from calibrate.experiment.run_folder.events import read_events, save_events
from calibrate.experiment.run_folder.run import Run
from calibrate.notes import Note

NOT_REPEATABLE = "not-repeatable"
_EVENT = "losses that did not come back"


def record_unrepeated(run: Run, fits: list[dict[str, Any]]) -> None:
    save_events(run.folder, _EVENT, fits)


def notes_on_unrepeated(run: Run) -> list[Note]:
    found = read_events(run.folder, _EVENT)
    return [
        Note(
            NOT_REPEATABLE,
            f"THESE FITS CANNOT BE TRUSTED: {len(found)} of the best did not give the same loss "
            f"when grown again; {described(first)}. The model must give the same tree for the same "
            "values. If it uses fixed file names, register it with own_folder=True; if it draws "
            "random numbers, draw them from its seed. Then run the experiment into a new folder",
        )
        for first in found[:1]
    ]


def described(fit: dict[str, Any]) -> str:
    now = f"fails with {fit['message']}" if fit["again"] is None else f"scores {fit['again']:.7g}"
    return f"a stored fit of {fit['rules']} scored {fit['loss']:.7g} and now {now}"

"""Keeping a command from writing over what it reads, or over the files of a run."""

from collections.abc import Iterable
from pathlib import Path

from calibrate.errors import InputError

MANIFEST, STORE, RANKING = "experiment.json", "evaluations.sqlite", "ranking.csv"
# What a run writes into its folder. Anything else there is the user's own.
RUN_FILES = (STORE, RANKING, "report.html", "best", "targets", "plugins", "tables", "figures")
_ALSO_KEPT = (MANIFEST, "events.json", "diagnostics", f"{STORE}-wal", f"{STORE}-shm")


def refuse_replacing(out: Path, inputs: Iterable[Path] = ()) -> None:
    """Refuse an output that is one of the `inputs`, under any name, or that belongs to a run."""
    for source in inputs if out.exists() else ():
        if source.exists() and out.samefile(source):
            raise InputError(
                f"{out}: is the file being read, and would be lost; choose another name"
            )
    # A link may lead into a run, or be one of a run's files itself.
    for place in (out.resolve(), out.parent.resolve() / out.name):
        for part in (place, *place.parents):
            is_kept = part.name.casefold() in (*RUN_FILES, *_ALSO_KEPT)
            if is_kept and (part.parent / MANIFEST).is_file() and (part.parent / STORE).is_file():
                raise InputError(
                    f"{out}: is among the files of the run in {part.parent}; choose another name"
                )

"""What a reader should know of a run before trusting its results."""

from collections.abc import Iterator, Sequence

from calibrate.analysis.fit.misfit import on_bounds
from calibrate.analysis.ranking.replicates import Replicate
from calibrate.analysis.ranking.table import Candidate
from calibrate.experiment.run_folder.replay import notes_on_replay
from calibrate.experiment.run_folder.run import Run
from calibrate.experiment.run_folder.unrepeated import NOT_REPEATABLE, notes_on_unrepeated
from calibrate.experiment.species_notes import OTHER_SPECIES
from calibrate.experiment.study import Study
from calibrate.loss.score import OK
from calibrate.notes import Note
from calibrate.tree.quantities import NEEDLE_AREA, plain_name
from calibrate.words import listed

UNFINISHED, SIMULATED = "unfinished", "simulated"
_UNCHECKED = "check-failed"


def notes_on_run(run: Run, found: Sequence[Replicate]) -> Iterator[Note]:
    """The gravest first."""
    study, rows = run.study, [each.row for each in found]
    yield from notes_on_unrepeated(run)
    yield from _notes_on_checks(found)
    planned = len(study.spaces) * len(study.weights) * study.settings.search.replicates
    if (finished := sum(row["finished"] for row in rows)) != planned:
        yield Note(
            UNFINISHED, f"the run is unfinished: {finished} of {planned} searches have ended"
        )
    of_trees = {target.stand for target in study.targets if target.tree}
    given = [each for each in study.targets if each.tree or each.stand not in of_trees - {""}]
    if count := sum(target.simulated for target in given):
        yield Note(SIMULATED, f"{count} of {len(given)} targets are simulated, not measured")
    yield from study.notes
    if finished == planned and not all(row["rescored"] for row in rows):
        yield Note(
            "not-checked", "some best fits have not been grown a second time, to check their losses"
        )
    yield from _notes_on_scans(study)
    if lifeless := ", ".join(dict.fromkeys(r["rules"] for r in rows if r["best_status"] != OK)):
        yield Note(
            "no-living-tree", f"some searches of {lifeless} grew no tree that met every target"
        )
    if failed := sum(row["failed"] for row in rows):
        yield _note_on_failures(run, failed)
    yield from notes_on_replay(run)


def _notes_on_scans(study: Study) -> list[Note]:
    return [
        Note.from_record(record)._replace(about=scan)
        for scan, quality in study.scan_quality.items()
        for record in quality.get("doubts", ())
    ]


def _note_on_failures(run: Run, failed: int) -> Note:
    message, kinds = run.store.commonest_failure(), run.store.kinds_of_failure()
    example = run.study.named_values(*run.store.example_of_failure(message))
    by_kind = ", ".join(f"{kind} {count}" for kind, count in kinds.items())
    return Note(
        "evaluations-failed",
        f"{failed} evaluations failed, most often with {message}; one was {example}"
        + f". By kind, all failures of the run were: {by_kind}" * (len(kinds) > 1),
    )


def _notes_on_checks(found: Sequence[Replicate]) -> Iterator[Note]:
    if failures := [message for each in found for message in each.failed_checks]:
        whose = list(dict.fromkeys(each.row["rules"] for each in found if each.failed_checks))
        yield Note(
            _UNCHECKED,
            f"the best fits of {listed(whose)} failed in {len(failures)} of their trials with new "
            f"seeds or held-out targets, first with {failures[0]}. Their losses leave those trials "
            "out, and so may be too low",
        )


def notes_on_winner(winner: Candidate) -> Iterator[Note]:
    study, best = winner.best.run.study, winner.best.best.evaluation
    if study.stands and best.score.message:
        yield Note("stands-astray", f"in the best fit of {winner.name}, {best.score.message}")
    if bound := on_bounds(study.spaces[winner.rules], best.values):
        yield Note(
            "on-bound",
            f"the best fit of {winner.name} ended on a bound for {listed(bound)}; widen a bound "
            "if a value beyond it is plausible",
        )


def opening_warning(notes: Sequence[Note]) -> str:
    """The sentence that opens a verdict which is not to be relied on."""
    codes = {note.code for note in notes}
    if OTHER_SPECIES in codes:
        return "Do not rely on this: the trees were grown as another species; see the notes."
    if NOT_REPEATABLE in codes:
        return "Do not rely on this: the model does not repeat its own losses; see the notes."
    sentence = "Some best fits failed when they were grown again, which may flatter them."
    return sentence * (_UNCHECKED in codes)


def warning_on_scans(study: Study) -> str:
    """The sentence that closes a verdict: what the notes on its scans spoil in the loss."""
    measured = {name for target in study.targets for name in target.values} | {"length_share"}
    spoiled = [
        (n.about, name) for n in _notes_on_scans(study) for name in n.spoils if name in measured
    ]
    if not spoiled:
        return ""
    scans, names = map(dict.fromkeys, zip(*spoiled, strict=True))
    plain = [*map(plain_name, names), *["needle area density"] * (NEEDLE_AREA in names)]
    return (
        f"There are doubts about {listed(scans, most=3)}, which may spoil the terms for "
        f"{listed(plain)}; see the notes."
    )

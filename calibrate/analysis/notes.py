"""What a reader should know of a run before trusting its results."""

from collections.abc import Sequence

from calibrate.analysis.fit.misfit import on_bounds
from calibrate.analysis.ranking.replicates import Replicate
from calibrate.analysis.ranking.table import Candidate
from calibrate.experiment.execution.repeatability import notes_on_regrowth
from calibrate.experiment.execution.replay import notes_on_replay
from calibrate.experiment.execution.tasks import named_values
from calibrate.experiment.run_folder.folder import Run
from calibrate.experiment.study import Study
from calibrate.tree.quantities import plain_name
from calibrate.words import listed


def _planned_searches(run: Run) -> int:
    return len(run.study.spaces) * len(run.study.weights) * run.study.settings.search.replicates


def is_complete(run: Run, found: Sequence[Replicate]) -> bool:
    return sum(each.row["finished"] for each in found) == _planned_searches(run)


def notes_on_run(run: Run, found: Sequence[Replicate]) -> list[str]:
    study, rows = run.study, [each.row for each in found]
    notes = list(study.notes)
    if simulated := sum(target.simulated for target in study.targets):
        notes.insert(0, f"{simulated} of {len(study.targets)} targets are simulated, not measured")
    if not is_complete(run, found):
        finished = sum(row["finished"] for row in rows)
        notes.insert(
            0, f"the run is unfinished: {finished} of {_planned_searches(run)} searches have ended"
        )
    elif not all(row["rescored"] for row in rows):
        notes.append("some best fits have not been grown a second time, to check their losses")
    notes += [
        f"{scan}: {doubt['message']}"
        for scan, quality in study.scan_quality.items()
        for doubt in quality.get("doubts", ())
    ]
    if lifeless := dict.fromkeys(row["rules"] for row in rows if row["best_status"] != "ok"):
        notes.append(f"some searches of {', '.join(lifeless)} grew no tree that met every target")
    if failed := sum(row["failed"] for row in rows):
        message = run.store.commonest_failure()
        example = named_values(study, *run.store.example_of_failure(message))
        notes.append(f"{failed} evaluations failed, most often with {message}; one was {example}")
    return [*notes_on_regrowth(run), *_notes_on_checks(found), *notes, *notes_on_replay(run)]


def _notes_on_checks(found: Sequence[Replicate]) -> list[str]:
    failures = [message for each in found for message in each.failed_checks]
    whose = list(dict.fromkeys(each.row["rules"] for each in found if each.failed_checks))
    return [
        f"the best fits of {listed(whose)} failed in {len(failures)} of their trials with new "
        f"seeds or held-out targets, first with {first}. Their losses leave those trials out, "
        "and so may be too low"
        for first in failures[:1]
    ]


def doubts_on_regrowth(runs: Sequence[Run], found: Sequence[Replicate]) -> str:
    if any(map(notes_on_regrowth, runs)):
        return "Do not rely on this: the model does not repeat its own losses; see the notes."
    sentence = "Some best fits failed when they were grown again, which may flatter them."
    return sentence * any(each.failed_checks for each in found)


def notes_on_winner(winner: Candidate) -> list[str]:
    study, best, notes = winner.best.run.study, winner.best.best.evaluation, []
    if study.stands and best.score.message:
        notes.append(f"in the best fit of {winner.rules}, {best.score.message}")
    if bound := on_bounds(study.spaces[winner.rules], best.values):
        notes.append(
            f"the best fit of {winner.rules} ended on a bound for {listed(bound)}; widen a bound "
            "if a value beyond it is plausible"
        )
    return notes


def doubts_on_targets(study: Study) -> str:
    """A sentence on the scans that came with warnings, and on what in the loss they spoil."""
    measured = {name for target in study.targets for name in target.values} | {"length_share"}
    spoiled = {
        scan: [name for doubt in doubts for name in doubt["spoils"] if name in measured]
        for scan, quality in study.scan_quality.items()
        if (doubts := quality.get("doubts"))
    }
    if not (names := [name for own in spoiled.values() for name in own]):
        return ""
    plain = list(dict.fromkeys(map(plain_name, names)))
    plain += ["needle area density"] * ("needle_area_m2" in names)
    scans = [scan for scan, own in spoiled.items() if own]
    return (
        f"There are doubts about {listed(scans, most=3)}, which may spoil the terms for "
        f"{listed(plain)}; see the notes."
    )

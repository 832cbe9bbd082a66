"""Working out the records that a run of an earlier format did not store."""

from contextlib import closing

from calibrate.errors import InputError
from calibrate.experiment.execution.evaluation import evaluate
from calibrate.experiment.execution.jobs import request_for, search_job
from calibrate.experiment.run_folder.attempts import Search, known_searches
from calibrate.experiment.run_folder.replay import last_restart
from calibrate.experiment.run_folder.run import Run
from calibrate.search.stepping import Stepper
from calibrate.workers import answer_item


def complete_records(run: Run) -> None:
    """Label the arrays, and give an earlier format's searches what they lack."""
    run.store.label(run.study.loss.labels())
    if not (run.study.predates_format_3 and run.store.takes_records):
        return
    unknown = run.store.of_unknown_convergence()
    for search in known_searches(run):
        if search.key in unknown:
            run.store.mark_converged(search.key, _converges(run, search))
        if not search.fold:
            _add_arrays_of_best(run, search)


def _converges(run: Run, search: Search) -> bool:
    """Tell a search the losses that it was told before, and see if it stalls."""
    job, restart = search_job(run, search), last_restart(run, search.key)
    proposer = job.restart(restart) if restart and job.restart else job.search
    stored = {each.number: each.score for each in run.store.evaluations(search.key)}
    first, answer = restart.first if restart else 0, None
    with closing(Stepper(proposer)) as stepper:
        while (batch := stepper.step(answer)) and not stepper.has_converged:
            scores = [stored.get(first + row) for row in range(len(batch.points))]
            known = [each for each in scores if each]
            if len(known) < len(scores):
                break
            answer = [each.residuals if batch.wants_residuals else each.loss for each in known]
            first += len(known)
        return stepper.has_converged


def _add_arrays_of_best(run: Run, search: Search) -> None:
    """Format 1 kept no simulated values. They are found again if the model is at hand."""
    best = run.store.best(search.key)
    if best is None or best.score.simulated is not None:
        return
    try:
        run.study.model.canonical_rules(search.key.rules)
    except InputError:
        return
    request = request_for(run, search.key, best.values)._replace(wants_residuals=True)
    again = answer_item(lambda request: evaluate(run.study, request), request)
    if not again.failure and again.value.repeats(best.score):
        run.store.add_arrays(search.key, best.number, again.value)

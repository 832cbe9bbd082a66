"""Making the draws: refits of a run's best fit to resampled targets."""

from calibrate.analysis.fit import draws
from calibrate.analysis.fit.best import Fit
from calibrate.analysis.ranking.intervals import EXACT_SHARE
from calibrate.analysis.ranking.units import units_of
from calibrate.errors import InputError
from calibrate.experiment.execution.jobs import Job, request_for
from calibrate.experiment.execution.runner import run_jobs
from calibrate.experiment.run_folder.attempts import seed_for
from calibrate.experiment.run_folder.run import Run
from calibrate.formats.tables import write_table
from calibrate.loss.weights import ERRORS
from calibrate.search.refits import Refits
from calibrate.workers import Pool

# A fit far closer than the sampling errors allow was lucky, and must not narrow the intervals.
_LEAST_LOSS_BY_ERRORS = 0.25


def draw(run: Run, pool: Pool, fit: Fit, count: int | None, *, progress: bool) -> draws.Draws:
    """Make the draws, unless the run has them. Without a `count`, the most that it has will do."""
    found = draws.saved_draws(run, fit, count)
    if found is None and not run.store.writable:
        raise InputError(
            f"{run.folder}: cannot be written to, and lacks the refits that the bands rest on; "
            "copy the folder to a place where you may write, and predict from the copy"
        )
    if found is None:
        count = count or draws.DEFAULT_DRAWS
        job = _job(run, fit, count)
        run_jobs(run, pool, [job], "Refitting to resampled targets", progress=progress)
        found = draws.saved_draws(run, fit, count)
    if found is None:
        raise InputError(
            f"{run.folder}: the best fit of {fit.key.rules} grows no living tree, so it can "
            "predict nothing; mend what the run's verdict names"
        )
    if run.store.writable:
        path = draws.draws_file(run, fit.key.rules, fit.key.weights)
        write_table(draws.draw_table(run, found), path)
    return found


def _job(run: Run, fit: Fit, count: int) -> Job:
    study, request = run.study, request_for(run, fit.key)
    exact_loss = EXACT_SHARE**2 * study.loss.of_no_tree(request.weights)
    refits = Refits(
        centre=study.spaces[fit.key.rules].point_of(fit.evaluation.values),
        groups=units_of(study, request.weights).of_residual,
        measurements=study.loss.measurement_count(request.weights),
        least_loss=_LEAST_LOSS_BY_ERRORS if ERRORS in request.weights else exact_loss,
        members=count,
        rounds=draws.ROUNDS,
        seed=seed_for(study, draws.DRAWS),
    )
    budget = draws.cost_of_draws(fit, count)
    return Job(key=draws.draws_key(fit, count), search=refits, budget=budget, request=request)

"""Parameter values that the targets allow: refits to resampled stands, kept in the run."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from calibrate.analysis.fit.best import Fit
from calibrate.analysis.ranking.intervals import EXACT_SHARE
from calibrate.analysis.ranking.units import units_of
from calibrate.arrays import Floats
from calibrate.errors import InputError
from calibrate.experiment.execution.attempts import digest, seed_for, tree_seed
from calibrate.experiment.execution.runner import Job, run_jobs
from calibrate.experiment.run_folder.folder import Run
from calibrate.experiment.run_folder.manifest import file_name
from calibrate.experiment.run_folder.store import Key
from calibrate.formats.tables import write_table
from calibrate.loss.scorer import OK
from calibrate.loss.weights import ERRORS
from calibrate.search.refits import Refits
from calibrate.workers import Pool

DRAWS = "draws"
DEFAULT_DRAWS, DRAW_LIMITS = 60, (4, 5000)
BAND = 0.9
# With fewer, the ends of a 90% interval rest on one or two draws.
TRUSTED_DRAWS, _TRUSTED_PER_PARAMETER = 40, 2
TRUSTED_UNITS = 8
# A fit far closer than the sampling errors allow was lucky, and must not narrow the intervals.
_LEAST_LOSS_BY_ERRORS = 0.25


@dataclass(frozen=True, eq=False)
class Draws:
    """A row for each draw: its parameter `values`, and what `Score` has of the same names."""

    fit: Fit
    values: Floats
    losses: Floats
    simulated: Floats
    sites: Floats | None


def check_draws(count: int | None) -> None:
    fewest, most = DRAW_LIMITS
    if count is not None and not fewest <= count <= most:
        raise InputError(f"draws is {count}, but must be from {fewest} to {most}")


def cost_of_draws(run: Run, fit: Fit) -> int:
    return _job(run, fit, DEFAULT_DRAWS).budget


def draw(run: Run, pool: Pool, fit: Fit, count: int | None, *, progress: bool) -> Draws:
    """Make the draws, unless the run has them. Without a `count`, the most that it has will do."""
    found = None if count else saved_draws(run, fit)
    if found is None:
        job = _job(run, fit, count or DEFAULT_DRAWS)
        run_jobs(run, pool, [job], "Refitting to resampled targets", progress=progress)
        found = _read(run, fit, count or DEFAULT_DRAWS)
    if found is None:
        raise InputError(
            f"{run.folder}: the best fit of {fit.key.rules} grows no living tree, so it can "
            "predict nothing; mend what the run's verdict names"
        )
    write_table(draw_table(run, found), draws_file(run, fit))
    return found


def saved_draws(run: Run, fit: Fit) -> Draws | None:
    prefix = f"{digest(fit.evaluation.values)}#"
    details = run.store.details(_key(fit, 0))
    counts = [int(each.removeprefix(prefix)) for each in details if each.startswith(prefix)]
    return next(filter(None, (_read(run, fit, n) for n in sorted(counts, reverse=True))), None)


def draws_file(run: Run, fit: Fit) -> Path:
    return (
        run.folder
        / "tables"
        / f"{DRAWS}.{file_name(fit.key.rules)}.{file_name(fit.key.weights)}.csv"
    )


def draw_table(run: Run, draws: Draws) -> pd.DataFrame:
    study = run.study
    names, columns = (
        ["loss", *study.spaces[draws.fit.key.rules].names],
        [draws.losses, draws.values],
    )
    if study.site and draws.sites is not None:
        names += [f"{study.site.parameter}[{stand}]" for stand in study.scorer.individuals]
        columns.append(draws.sites)
    return pd.DataFrame(np.column_stack(columns), columns=names)


def parameter_intervals(run: Run, draws: Draws) -> pd.DataFrame:
    """Each parameter's 90% interval, and the share of its bounds that this spans."""
    space = run.study.spaces[draws.fit.key.rules]
    ends = np.quantile(draws.values, [(1 - BAND) / 2, (1 + BAND) / 2], axis=0, method="weibull")
    return pd.DataFrame(
        {
            "parameter": space.names,
            "value": draws.fit.evaluation.values,
            "low": ends[0],
            "high": ends[1],
            "lower_bound": [free.low for free in space.free],
            "upper_bound": [free.high for free in space.free],
            "share_of_bounds": np.diff(space.point_of(ends), axis=0)[0],
        }
    )


def cautions(run: Run, draws: Draws) -> list[str]:
    count, parameters = draws.values.shape
    units = units_of(run.study, run.weights()[draws.fit.key.weights])
    needed, found = max(TRUSTED_DRAWS, _TRUSTED_PER_PARAMETER * parameters), []
    if parameters and count < needed:
        found.append(
            f"the bands and intervals rest on {count} draws, too few to trust; "
            f"give predict --draws {max(needed, DEFAULT_DRAWS, 2 * count)} or more"
        )
    if units.size < TRUSTED_UNITS:
        found.append(
            f"the bands and intervals are rough with fewer than {TRUSTED_UNITS} {units.name}, and "
            f"this fit has only {units.size}"
        )
    return found


def _key(fit: Fit, count: int) -> Key:
    return fit.key._replace(purpose=DRAWS, detail=f"{digest(fit.evaluation.values)}#{count}")


def _job(run: Run, fit: Fit, count: int) -> Job:
    study, weights = run.study, run.weights()[fit.key.weights]
    least_loss = EXACT_SHARE**2 * study.scorer.loss_of_no_tree(weights)
    refits = Refits(
        centre=study.spaces[fit.key.rules].point_of(fit.evaluation.values),
        groups=units_of(study, weights).of_residual,
        measurements=study.scorer.measurement_count(weights),
        least_loss=_LEAST_LOSS_BY_ERRORS if ERRORS in weights else least_loss,
        members=count,
        seed=seed_for(study, DRAWS),
    )
    budget = (
        refits.budget if fit.evaluation.values else 1
    )  # With nothing fitted, it is its own draw.
    return Job(
        key=_key(fit, count),
        search=refits,
        budget=budget,
        weights=weights,
        seed=tree_seed(study, fit.key),
    )


def _read(run: Run, fit: Fit, count: int) -> Draws | None:
    job = _job(run, fit, count)
    if run.store.count(job.key) < job.budget:
        return None
    last = [each for each in run.store.evaluations(job.key)[-count:] if each.score.status == OK]
    if not last:
        return None
    return Draws(
        fit,
        np.array([each.values for each in last]),
        np.array([each.score.loss for each in last]),
        np.array([each.score.simulated for each in last]),
        np.array([each.score.sites for each in last]) if run.study.site else None,
    )

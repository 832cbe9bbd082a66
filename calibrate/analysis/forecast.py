"""The steps of a prediction: refit the run's model, then grow the new stands from each refit."""

from collections.abc import Sequence

import pandas as pd

from calibrate.analysis.fit import draws as refits
from calibrate.analysis.fit.best import Fit
from calibrate.analysis.fit.prediction import (
    doubts_on_fit,
    grow_new_stands,
    prediction_cautions,
    prediction_table,
)
from calibrate.errors import warn
from calibrate.experiment.execution.tasks import evaluation_task
from calibrate.experiment.run_folder.folder import Run
from calibrate.experiment.study import Study
from calibrate.workers import Workers


def forecast(
    run: Run,
    fit: Fit,
    new: Study,
    workers: Workers,
    *,
    notes: Sequence[str],
    draws: int | None,
    progress: bool,
) -> pd.DataFrame:
    """Predict the stands of `new`, and warn of all that makes the result doubtful."""
    with workers.pool(evaluation_task(run.study)) as pool:
        drawn = refits.draw(run, pool, fit, draws, progress=progress)
    with workers.pool(evaluation_task(new)) as pool:
        simulated = grow_new_stands(run, new, pool, drawn, progress=progress)
    table = prediction_table(run.study, new, drawn, simulated)
    for caution in [
        *doubts_on_fit(run, fit, notes),
        *refits.cautions(run, drawn),
        *prediction_cautions(run.study, table),
    ]:
        warn(caution)
    return table

"""Predicting other stands from a run."""

import tempfile
from contextlib import closing
from pathlib import Path

import pandas as pd

from calibrate.analysis.fit import draws as refits
from calibrate.analysis.fit.best import chosen_fit
from calibrate.analysis.fit.prediction import (
    doubts_on_fit,
    grow_new_stands,
    prediction_cautions,
    prediction_table,
)
from calibrate.analysis.results import gather_results
from calibrate.errors import InputError, warn
from calibrate.experiment.execution.placement import workers
from calibrate.experiment.new_stands import read_new_stands, study_of_new_stands
from calibrate.experiment.run_folder import folder as run_folder
from calibrate.formats.tables import write_table
from calibrate.loss.targets import Target


def predict(
    folder: str | Path,
    stands: str | Path | pd.DataFrame,
    out: str | Path | None = None,
    *,
    rules: str | None = None,
    weights: str | None = None,
    draws: int | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Predict the measurements of stands, with 90% bands, from the best fit of a run.

    On first use it refits the model to resampled stands, which takes a minute or two. The run
    keeps those draws, and its report then shows each parameter's interval.

    Parameters
    ----------
    folder : the run folder. Its plugins, if any, are run.
    stands : a table with `stand`, `age`, `density_per_ha` and, where known, `height_m`. For a
        future age, add a row with the same stand and no height.
    out : a CSV file to write the result to
    rules, weights : by default, the combination that ranks first under the first weight set
    draws : how many refits the bands rest on; by default 60
    jobs, scheduler, progress : as for `run`

    Returns
    -------
    predictions : a row for each stand and age, with each measurement as `NAME`, `NAME_low` and
        `NAME_high`. `extrapolated` and `remarks` say where to be wary.
    """
    refits.check_draws(draws)
    source, targets = _read(stands, out)
    with workers(jobs, scheduler) as open_pool, run_folder.writing(Path(folder)) as run:
        run.load_plugins()
        results = gather_results([run])
        fit = chosen_fit(run, results.ranking, rules, weights)
        new = study_of_new_stands(run.study, fit.key.rules, targets, source)
        is_new = draws is not None or refits.saved_draws(run, fit) is None
        with closing(open_pool(run.study)) as pool:
            drawn = refits.draw(run, pool, fit, draws, progress=progress)
        with closing(open_pool(new)) as pool:
            simulated = grow_new_stands(run, new, pool, drawn, progress=progress)
        table = prediction_table(run.study, new, drawn, simulated)
        if out is not None:
            write_table(table, Path(out))
        for caution in [
            *doubts_on_fit(run, fit, results.notes),
            *refits.cautions(run, drawn),
            *prediction_cautions(run.study, table),
        ]:
            warn(caution)
        if is_new and (run.folder / "report.html").exists():
            from calibrate.report.page import write_page

            write_page(run, results)
    return table


def _read(stands: str | Path | pd.DataFrame, out: str | Path | None) -> tuple[str, list[Target]]:
    if out is not None and Path(out).is_dir():
        raise InputError(f"{out}: is a folder; --out names a CSV file")
    if isinstance(stands, pd.DataFrame):
        with tempfile.TemporaryDirectory() as folder:
            stands.to_csv(path := Path(folder, "stands.csv"), index=stands.index.name is not None)
            return "the table of stands", read_new_stands(path, "the table of stands")
    if out is not None and Path(out).resolve() == Path(stands).resolve():
        raise InputError(f"{out}: is the table of stands itself; choose another --out")
    return str(stands), read_new_stands(Path(stands), str(stands))

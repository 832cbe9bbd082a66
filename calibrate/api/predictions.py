"""Predicting other stands from a run."""

import tempfile
from pathlib import Path

import pandas as pd

from calibrate.analysis.fit import draws as refits
from calibrate.analysis.fit.best import chosen_fit
from calibrate.analysis.forecast import forecast
from calibrate.analysis.results import gather_results
from calibrate.errors import InputError
from calibrate.experiment.new_stands import read_new_stands, study_of_new_stands
from calibrate.experiment.run_folder import folder as run_folder
from calibrate.formats.tables import write_table
from calibrate.loss.targets import Target
from calibrate.workers import open_workers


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
    folder
        The run folder. Its plugins, if any, are run.
    stands
        A table with `stand`, `age`, `density_per_ha` and, where known, `height_m`. For a future
        age, add a row with the same stand and no height.
    out
        A CSV file to write the result to.
    rules, weights
        By default, the combination that ranks first under the first weight set.
    draws
        How many refits the bands rest on; by default 60.
    jobs, scheduler, progress
        As for `run`.

    Returns
    -------
    pd.DataFrame
        A row for each stand and age, with each measurement as `NAME`, `NAME_low` and `NAME_high`.
        `extrapolated` and `remarks` say where to be wary.

    Examples
    --------
    >>> import calibrate, pandas, pathlib, tempfile
    >>> folder = pathlib.Path(tempfile.mkdtemp())
    >>> stands = pandas.DataFrame({"stand": ["A", "B"], "age": 4, "density_per_ha": 5000})
    >>> stands.assign(height_m=[1.2, 1.4], needle_mass_kg=0.15).to_csv(folder / "stands.csv")
    >>> _ = (folder / "small.toml").write_text(
    ...     'rules = "ebh"\\ntargets.file = "stands.csv"\\nsearch.evaluations = 10\\n[stands]'
    ... )
    >>> results = calibrate.run(folder / "small.toml", folder / "run", jobs=1, report=False)
    >>> table = calibrate.predict(folder / "run", stands.assign(age=5), draws=10, jobs=1)
    >>> (table["height_m"] > [1.2, 1.4]).tolist()
    [True, True]
    """
    refits.check_draws(draws)
    source, targets = _read(stands, out)
    with open_workers(jobs, scheduler) as workers, run_folder.writing(Path(folder)) as run:
        run.load_plugins()
        results = gather_results([run])
        fit = chosen_fit(run, results.ranking, rules, weights)
        new = study_of_new_stands(run.study, fit.key.rules, targets, source)
        is_new = draws is not None or refits.saved_draws(run, fit) is None
        table = forecast(
            run, fit, new, workers, notes=results.notes, draws=draws, progress=progress
        )
        if out is not None:
            write_table(table, Path(out))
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

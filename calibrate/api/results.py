"""Diagnosing a run, and writing its report."""

from pathlib import Path

from calibrate.analysis.diagnostics.diagnosis import Diagnosis
from calibrate.analysis.diagnostics.sensitivity import check_design
from calibrate.experiment.run_folder import folder as run_folder
from calibrate.workers import open_workers
from calibrate.workflows import reporting
from calibrate.workflows.diagnosing import diagnose_run


def diagnose(
    folder: str | Path,
    *,
    rules: str | None = None,
    weights: str | None = None,
    method: str = "morris",
    samples: int | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: bool = True,
) -> Diagnosis:
    """Find how firmly the targets determine a fit, and add that to the run's report.

    Called again, it resumes. It runs the plugins that the folder holds.

    Parameters
    ----------
    folder
        The run folder.
    rules, weights
        By default, the combination that ranks first under the first weight set.
    method
        "morris" or "sobol", for the sensitivity.
    samples
        Morris trajectories (20) or Sobol base points (256, raised to a power of two).
    jobs, scheduler, progress
        As for `run`.

    Returns
    -------
    Diagnosis
        The findings as sentences, and the tables behind them.

    Examples
    --------
    >>> import calibrate, pathlib, tempfile
    >>> folder = pathlib.Path(tempfile.mkdtemp())
    >>> _ = (folder / "trees.csv").write_text("age,height_m\\n4,1.3\\n")
    >>> _ = (folder / "small.toml").write_text(
    ...     'rules = "ebh"\\ntargets.file = "trees.csv"\\nsearch.evaluations = 10'
    ...     '\\nparameters.free = "mu1"'
    ... )
    >>> results = calibrate.run(folder / "small.toml", folder / "run", jobs=1, report=False)
    >>> diagnosis = calibrate.diagnose(folder / "run", jobs=1)
    >>> diagnosis.parameters["parameter"].tolist()
    ['stem_apical_share']
    """
    samples = check_design(method, samples)
    run_folder.load_plugins(Path(folder))
    with open_workers(jobs, scheduler) as workers, run_folder.writing(Path(folder)) as run:
        return diagnose_run(run, workers, rules, weights, method, samples, progress)


def write_report(folder: str | Path) -> Path:
    """Write `report.html`, `figures/` and `tables/` into a run folder.

    Parameters
    ----------
    folder
        The run folder. The run may be unfinished, or still running. Its plugins, if any, are run,
        to grow the fitted trees again.

    Returns
    -------
    Path
        The path of the page.

    Examples
    --------
    >>> import calibrate, pathlib, tempfile
    >>> folder = pathlib.Path(tempfile.mkdtemp())
    >>> _ = (folder / "trees.csv").write_text("age,height_m\\n4,1.3\\n")
    >>> _ = (folder / "small.toml").write_text(
    ...     'rules = "ebh"\\ntargets.file = "trees.csv"\\nsearch.evaluations = 10'
    ... )
    >>> results = calibrate.run(folder / "small.toml", folder / "run", jobs=1, report=False)
    >>> calibrate.write_report(folder / "run").name
    'report.html'
    """
    run_folder.load_plugins(Path(folder), may_fail=True)  # The ranking needs no model.
    with run_folder.reading(Path(folder)) as run:
        return reporting.write_report(run)

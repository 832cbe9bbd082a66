"""Starting, running and comparing experiments."""

from contextlib import ExitStack
from pathlib import Path

import pandas as pd

from calibrate.analysis.results import Results, gather_results
from calibrate.errors import InputError
from calibrate.experiment.example_files import copy_examples
from calibrate.experiment.preview import preview_targets
from calibrate.experiment.run_folder import folder as run_folder
from calibrate.workflows.running import run_experiment


def init(folder: str | Path) -> list[Path]:
    """Write the example experiments and their data into a folder.

    Parameters
    ----------
    folder
        Where to write them. A file that you have changed is never replaced.

    Returns
    -------
    list[Path]
        The paths of the files.

    Examples
    --------
    >>> import calibrate, tempfile
    >>> "demo.toml" in [path.name for path in calibrate.init(tempfile.mkdtemp())]
    True
    """
    return copy_examples(Path(folder))


def run(
    experiment: str | Path,
    out: str | Path,
    *,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: bool = True,
    report: bool = True,
) -> Results:
    """Calibrate every combination of an experiment file. Called again, it resumes or extends.

    Parameters
    ----------
    experiment
        The experiment's TOML file.
    out
        The run folder.
    jobs
        Worker processes; by default one for each core. The result does not depend on it.
    scheduler
        The address of a dask.distributed scheduler, whose workers are used instead.
    progress
        Show progress bars on standard error.
    report
        End by writing `report.html` and its figures.

    Returns
    -------
    Results
        The verdict, the ranking and the other tables.

    Examples
    --------
    >>> import calibrate, pathlib, tempfile
    >>> folder = pathlib.Path(tempfile.mkdtemp())
    >>> _ = (folder / "trees.csv").write_text("age,height_m\\n4,1.3\\n")
    >>> _ = (folder / "small.toml").write_text(
    ...     'rules = "ebh"\\ntargets.file = "trees.csv"\\nsearch.evaluations = 10'
    ... )
    >>> results = calibrate.run(folder / "small.toml", folder / "run", jobs=1, report=False)
    >>> results.ranking["rules"].tolist()
    ['ebh']
    """
    return run_experiment(
        Path(experiment),
        Path(out),
        jobs=jobs,
        scheduler=scheduler,
        progress=progress,
        report=report,
    )


def compare(*folders: str | Path) -> Results:
    """Rank the combinations of one run folder, or of several with the same targets.

    Parameters
    ----------
    *folders
        Run folders, which may be unfinished.

    Returns
    -------
    Results
        The verdict, the ranking and the other tables.

    Examples
    --------
    >>> import calibrate, pathlib, tempfile
    >>> folder = pathlib.Path(tempfile.mkdtemp())
    >>> _ = (folder / "trees.csv").write_text("age,height_m\\n4,1.3\\n")
    >>> _ = (folder / "small.toml").write_text(
    ...     'rules = "ebh"\\ntargets.file = "trees.csv"\\nsearch.evaluations = 10'
    ... )
    >>> results = calibrate.run(folder / "small.toml", folder / "run", jobs=1, report=False)
    >>> calibrate.compare(folder / "run").ranking["replicates"].tolist()
    [3]
    """
    if not folders:
        raise InputError("compare needs a run folder")
    with ExitStack() as stack:
        return gather_results(
            [stack.enter_context(run_folder.reading(Path(each))) for each in folders]
        )


def check_experiment(experiment: str | Path) -> pd.DataFrame:
    """Check an experiment without searching, and return its targets as they were understood."""
    return preview_targets(Path(experiment))

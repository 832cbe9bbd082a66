"""Starting, running and comparing experiments."""

import shutil
import warnings
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path

import pandas as pd

from calibrate.analysis.conclusion import conclude, draw_if_cheap
from calibrate.analysis.results import Results, gather_results
from calibrate.atomic import replacing
from calibrate.errors import InputError, warn
from calibrate.experiment.execution.calibration import calibrate, verify_own_code
from calibrate.experiment.execution.placement import workers
from calibrate.experiment.run_folder import folder as run_folder
from calibrate.experiment.study import plan_study, with_targets
from calibrate.report.result_tables import write_result_tables

_PACKAGE = Path(__file__).parent.parent


def init(folder: str | Path) -> list[Path]:
    """Write the example experiments and their data into a folder, and return their paths."""
    # A wheel carries them inside the package; a checkout has them beside it.
    home = _PACKAGE / "examples" if (_PACKAGE / "examples").is_dir() else _PACKAGE.parent
    copies = {
        Path(folder, source.relative_to(home)): source
        for part in ("experiments", "data")
        for source in sorted((home / part).rglob("*"))
        if source.is_file() and "__pycache__" not in source.parts
    }
    for copy, source in copies.items():
        if copy.exists() and copy.read_bytes() != source.read_bytes():
            raise InputError(f"{copy}: exists and differs from the example; choose another folder")
    for copy, source in copies.items():
        with replacing(copy) as unfinished:
            shutil.copyfile(source, unfinished)
    return list(copies)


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
    out : the run folder
    jobs : worker processes; by default one for each core. The result does not depend on it.
    scheduler : the address of a dask.distributed scheduler, whose workers are used instead
    progress : show progress bars on standard error
    report : end by writing `report.html` and its figures
    """
    path = Path(experiment)
    plan = plan_study(path)
    with (
        workers(jobs, scheduler) as open_pool,
        run_folder.starting(plan, path, Path(out), partial(verify_own_code, open_pool)) as opened,
    ):
        with closing(open_pool(opened.study)) as pool:
            calibrate(opened, pool, progress=progress)
            results = conclude(opened)
            if report:
                draw_if_cheap(opened, pool, results.ranking, progress=progress)
        if report:
            from calibrate.report.page import write_page

            write_page(opened, results)
        else:
            write_result_tables(results, opened.folder)
    return results


def compare(*folders: str | Path) -> Results:
    """Rank the combinations of one run folder, or of several with the same targets."""
    if not folders:
        raise InputError("compare needs a run folder")
    with ExitStack() as stack:
        return gather_results(
            [stack.enter_context(run_folder.reading(Path(each))) for each in folders]
        )


def check_experiment(experiment: str | Path) -> pd.DataFrame:
    """Check an experiment without searching, and return its targets as they were understood."""
    path = Path(experiment)
    with warnings.catch_warnings(record=True) as caught:
        study = with_targets(plan_study(path), path)
    # What is grave is both warned of and noted, once under the file's whole path.
    others = [text for each in caught if not (text := str(each.message)).endswith(study.notes)]
    for message in [*others, *study.notes]:
        warn(message)
    return pd.DataFrame(
        {"target": each.label, "age": each.age or "by-height"}
        | (
            {"density_per_ha": each.density_per_ha, **each.measured}
            if study.stands
            else {**each.values}
        )
        for each in study.targets
    )

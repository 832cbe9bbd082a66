"""Choosing where a study's evaluations run."""

import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from typing import Any

from joblib.externals.loky.backend.reduction import dumps

from calibrate.errors import InputError, warn
from calibrate.experiment.execution.mishaps import overdue_warner
from calibrate.experiment.execution.pools import InProcess, Pool, Processes
from calibrate.experiment.execution.runner import evaluator_of
from calibrate.experiment.study import Study
from calibrate.models.registry import has_installed_plugins, is_own_code
from calibrate.workers.machine import workers_that_fit

SINGLE_PROCESS = "CALIBRATE_SINGLE_PROCESS"
# A worker that grows LIGNUM holds about 200 MiB, nearly all of it libraries.
_WORKER_BYTES = 250 * 2**20


@contextmanager
def workers(jobs: int | None, scheduler: str | None) -> Iterator[Callable[[Study], Pool]]:
    """Check where work can run, and yield a function that opens a pool there for a study."""
    if jobs is not None and not 1 <= jobs <= 1024:
        raise InputError(f"jobs is {jobs}, but must be from 1 to 1024")
    with ExitStack() as stack:
        client: Any = None
        if scheduler:
            from calibrate.experiment.execution import cluster

            client = stack.enter_context(closing(cluster.connect(scheduler)))

        def open_pool(study: Study) -> Pool:
            if not client:
                return _local_pool(study, jobs)
            limit_s = study.settings.search.time_limit_s
            supervised = bool(limit_s) or may_crash(study)
            return cluster.Cluster(
                client, _packed(study), supervised, limit_s, overdue_warner(study)
            )

        yield open_pool


def _local_pool(study: Study, jobs: int | None) -> Pool:
    count, limit_s = jobs or workers_that_fit(_WORKER_BYTES), study.settings.search.time_limit_s
    if count > 1 or limit_s:
        return Processes(_packed(study), count, limit_s, overdue_warner(study))
    # A script that registers a function and asks for one job may rely on sharing its variables.
    from_script = jobs == 1 and not (study.settings.plugins or has_installed_plugins())
    return (
        InProcess(evaluator_of(study), overdue_warner(study)) if from_script else one_worker(study)
    )


def one_worker(study: Study) -> Pool:
    """A process of its own for a model that may crash or has a time limit, or else this one."""
    limit_s = study.settings.search.time_limit_s
    if limit_s or may_crash(study):
        try:
            return Processes(_packed(study), 1, limit_s, overdue_warner(study))
        except InputError:
            warn("your model cannot be sent to a worker process, so a crash in it will end the run")
    return InProcess(evaluator_of(study), overdue_warner(study))


def may_crash(study: Study) -> bool:
    """Users' code gets a process of its own, unless they ask to have it here, as for a debugger."""
    is_own = any(is_own_code(study.settings.model, rules) for rules in study.spaces)
    return is_own and not os.environ.get(SINGLE_PROCESS)


def _packed(study: Study) -> bytes:
    try:
        return bytes(dumps(evaluator_of(study)))
    except Exception as error:
        raise InputError(
            f"your model or rule cannot be sent to worker processes ({error}); open libraries "
            "and files inside its function, or run with --jobs 1 and without a time limit"
        ) from error

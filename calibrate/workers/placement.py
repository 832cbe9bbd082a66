"""Choosing where a task runs."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, closing, contextmanager
from dataclasses import dataclass
from typing import Any

import cloudpickle

from calibrate.errors import InputError, warn
from calibrate.workers.machine import workers_that_fit
from calibrate.workers.pools import InProcess, Pool, Processes
from calibrate.workers.task import Isolation, Parcel, Task

_MOST_JOBS = 1024  # More is a slip of the finger, which would bring the machine down.


@dataclass(frozen=True)
class Workers:
    """So many processes on this machine, or as many as fit, or the workers of a Dask client."""

    jobs: int | None
    client: Any = None

    def pool(self, task: Task) -> AbstractContextManager[Pool]:
        if self.client:
            from calibrate.workers.cluster import Cluster

            return closing(Cluster(task, _parcel(task), self.client))
        count = self.jobs or workers_that_fit(task.worker_bytes)
        if count > 1 or task.time_limit_s:
            return closing(Processes(task, _parcel(task), count))
        stays_here = task.isolation is Isolation.UNLESS_ONE_JOB and self.jobs == 1
        if task.isolation is not Isolation.NEVER and not stays_here:
            try:
                return closing(Processes(task, _parcel(task), 1))
            except InputError:
                warn(
                    f"{task.name} cannot be sent to a worker process, "
                    "so a crash in it will end the run"
                )
        return closing(InProcess(task))


@contextmanager
def open_workers(jobs: int | None, scheduler: str | None = None) -> Iterator[Workers]:
    """Check where work can run. Enter this before anything is written."""
    if jobs is not None and not 1 <= jobs <= _MOST_JOBS:
        raise InputError(f"jobs is {jobs}, but must be from 1 to {_MOST_JOBS}")
    if scheduler:
        from calibrate.workers.cluster import connect

        with connect(scheduler) as client:
            yield Workers(jobs, client)
    else:
        yield Workers(jobs)


def _parcel(task: Task) -> Parcel:
    try:
        code = cloudpickle.dumps((task.function, task.set_up))
    except Exception as error:
        raise InputError(
            f"{task.name} cannot be sent to worker processes ({error}); open libraries "
            "and files inside its function, or run with --jobs 1 and without a time limit"
        ) from error
    return Parcel(code, task.name, task.time_limit_s, task.threads)

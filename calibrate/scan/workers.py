"""Segmenting in other processes, so that an error, a crash or a kill costs only one tree."""

import gc
import os
import signal
import threading
import time
import warnings
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from contextlib import suppress
from importlib import import_module
from typing import Any, NamedTuple

from calibrate.errors import InputError, InputWarning, raise_outside_cause

WORKER_BYTES = 2**30  # the libraries, and one tree
_MOST_FOR_A_PLOT = 32  # More would seldom all get a tree.
_THREAD_VARIABLES = ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS")
_WATCH_S = 0.5


class Failure(NamedTuple):
    message: str


def attempt(source: str, work: Callable[..., Any], *arguments: Any) -> tuple[Any, list[str]]:
    """The result or a Failure, and the warnings as values, so that they can leave a worker."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", InputWarning)
        try:
            outcome = work(*arguments)
        except InputError as error:
            outcome = Failure(str(error))
        except OSError as error:
            outcome = Failure(f"{error.filename or source}: {error.strerror or error}")
        except MemoryError:
            outcome = Failure(f"{source}: memory ran out; try again with fewer --jobs")
        except Exception as error:  # Not even a fault of ours may cost the other trees.
            with suppress(OSError, MemoryError):
                raise_outside_cause(error)
            outcome = Failure(f"{source}: could not be segmented ({error!r})")
    return outcome, [str(w.message) for w in caught if issubclass(w.category, InputWarning)]


class Workers:
    """Processes that start at once and load the libraries while their tasks are being prepared.

    Each has an executor of its own, since one death breaks every task of an executor.
    """

    def __init__(self, jobs: int | None, bytes_each: int, most: int | None = None) -> None:
        from calibrate.workers.machine import usable_cores, workers_that_fit

        count = jobs or workers_that_fit(bytes_each)
        count = min(count, most or count)
        threads = str(max(1, usable_cores() // count))
        self._environment = dict.fromkeys(_THREAD_VARIABLES, threads)
        self._executors = [self._started() for _ in range(count)]

    def __enter__(self) -> "Workers":
        return self

    def __exit__(self, *_: object) -> None:
        for executor in self._executors:
            executor.shutdown(kill_workers=True)

    def run(self, tasks: Sequence[tuple[Any, ...]]) -> Iterator[tuple[int, Any, list[str]]]:
        """Yield each task's place and what `attempt` makes of it, as they finish."""
        waiting, idle = deque(enumerate(tasks)), list(range(len(self._executors)))
        running: dict[Future[Any], tuple[int, int]] = {}
        while waiting or running:
            while waiting and idle:
                worker, (place, task) = idle.pop(0), waiting.popleft()
                running[self._submit(worker, task)] = worker, place
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                worker, place = running.pop(future)
                idle.append(worker)
                try:
                    outcome, messages = future.result()
                except BrokenExecutor:
                    outcome, messages = _killed(tasks[place][0]), []
                yield place, outcome, messages

    def _submit(self, worker: int, task: tuple[Any, ...]) -> Future[Any]:
        try:
            return self._executors[worker].submit(attempt, *task)
        except BrokenExecutor:
            self._executors[worker].shutdown(kill_workers=True)
            self._executors[worker] = self._started()
            return self._executors[worker].submit(attempt, *task)

    def _started(self) -> Any:
        from joblib.externals.loky import ProcessPoolExecutor

        # Loky renews a worker that has grown, as by compiling kernels. No task is lost by that.
        warnings.filterwarnings("ignore", "A worker stopped while some jobs")
        environment = self._environment | {"OPENBLAS_NUM_THREADS": "1"}
        executor = ProcessPoolExecutor(
            1, initializer=_begin, initargs=(os.getpid(),), env=environment
        )
        executor.submit(_load)
        return executor


def plot_workers(jobs: int | None) -> Workers:
    return Workers(jobs, WORKER_BYTES, None if jobs else _MOST_FOR_A_PLOT)


def _killed(source: str) -> Failure:
    return Failure(
        f"{source}: its process was killed or crashed, as when memory runs out; "
        "try again with fewer --jobs"
    )


def _begin(parent: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle.
    threading.Thread(target=_die_with, args=(parent,), daemon=True).start()


def _load() -> None:
    gc.disable()  # The libraries make a million lasting objects as they load.
    try:
        import_module("calibrate.scan.start_up").load_pipeline()
    finally:
        gc.freeze()
        gc.enable()


def _die_with(parent: int) -> None:
    """A parent that is killed outright cannot stop its workers, so they watch it."""
    import psutil

    with suppress(psutil.Error):
        process = psutil.Process(parent)
        while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
            time.sleep(_WATCH_S)
    os._exit(1)

"""Where evaluations run on this machine: in this process, or in joblib's workers."""

import os
import signal
import threading
import time
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent import futures
from contextlib import contextmanager
from typing import Any, Protocol

import psutil
from joblib.externals import loky

from calibrate.experiment.execution.evaluation import Evaluator, Outcome, Request

WAIT_S = 0.5
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")

# A ticket and its outcomes, or None if they were lost with their worker.
Finished = tuple[Any, list[Outcome] | None]


class Pool(Protocol):
    def workers(self) -> int:
        """How many evaluations can run at once just now."""

    def submit(self, ticket: Any, requests: Sequence[Request]) -> None: ...

    def collect(self) -> list[Finished]:
        """What has finished, after waiting a moment for something to."""

    def close(self) -> None: ...


class InProcess:
    def __init__(self, evaluator: Evaluator) -> None:
        self._evaluator = evaluator
        self._waiting: deque[tuple[Any, Sequence[Request]]] = deque()

    def workers(self) -> int:
        return 1

    def submit(self, ticket: Any, requests: Sequence[Request]) -> None:
        self._waiting.append((ticket, requests))

    def collect(self) -> list[Finished]:
        ticket, requests = self._waiting.popleft()
        return [(ticket, self._evaluator(requests))]

    def close(self) -> None:
        self._waiting.clear()


class Processes:
    """joblib's executor, used directly: `Parallel` cannot take new work as results arrive."""

    def __init__(self, evaluator: Evaluator, count: int) -> None:
        self._evaluator, self._count = evaluator, count
        self._executor: Any = None
        self._running: dict[Any, Any] = {}
        self._lost: list[Finished] = []

    def workers(self) -> int:
        return self._count

    def submit(self, ticket: Any, requests: Sequence[Request]) -> None:
        try:
            if self._executor is None:
                self._running[self._start(requests)] = ticket
            else:
                self._running[self._executor.submit(_evaluate, requests)] = ticket
        except loky.BrokenProcessPool:
            self._lost.append((ticket, None))

    def collect(self) -> list[Finished]:
        finished, self._lost = self._lost, []
        for future in futures.wait(self._running, WAIT_S, futures.FIRST_COMPLETED).done:
            broken = isinstance(future.exception(), loky.BrokenProcessPool)
            finished.append((self._running.pop(future), None if broken else future.result()))
        if any(outcomes is None for _, outcomes in finished):  # One death breaks the whole pool.
            finished += [(ticket, None) for ticket in self._running.values()]
            self.close()
        return finished

    def close(self) -> None:
        if self._executor is not None:
            self._executor.shutdown(wait=True, kill_workers=True)
        self._executor, self._running = None, {}

    def _start(self, requests: Sequence[Request]) -> Any:
        self._executor = loky.ProcessPoolExecutor(
            self._count,
            initializer=_start_worker,
            initargs=(self._evaluator, os.getpid()),
            env=_ONE_THREAD,
        )
        with _interrupts_held():
            return self._executor.submit(_evaluate, requests)


@contextmanager
def _interrupts_held() -> Iterator[None]:
    """Workers inherit the mask, so Ctrl-C cannot reach them while they are still importing."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


_worker_evaluator: Evaluator


def _start_worker(evaluator: Evaluator, parent: int) -> None:
    global _worker_evaluator
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the coordinator's to handle.
    threading.Thread(target=_die_with, args=(parent,), daemon=True).start()
    evaluator.prepare()
    _worker_evaluator = evaluator


def _die_with(parent: int) -> None:
    """A coordinator that is killed outright cannot stop its workers, so they watch it."""
    try:
        process = psutil.Process(parent)
        while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
            time.sleep(0.2)
    finally:
        os._exit(1)


def _evaluate(requests: Sequence[Request]) -> list[Outcome]:
    return _worker_evaluator(requests)

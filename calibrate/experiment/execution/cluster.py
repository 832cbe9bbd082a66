"""Evaluations on the workers of a dask.distributed scheduler."""

import asyncio
import logging
import pickle
import threading
import time
import uuid
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property
from queue import SimpleQueue
from typing import Any, NamedTuple

from calibrate.errors import InputError, warn
from calibrate.experiment.execution.evaluation import Evaluator, Outcome, Request
from calibrate.experiment.execution.pools import Finished, take_all
from calibrate.experiment.execution.supervisor import TIMED_OUT, Supervisor, WorkersStopped
from calibrate.experiment.execution.watch import OnOverdue, Pace
from calibrate.experiment.execution.worker import plain_error
from calibrate.loss.scorer import FAILED
from calibrate.version import package_version

try:
    import distributed
except ImportError:
    raise InputError(
        '--scheduler needs Dask; install calibrate with the extra "[cluster]"'
    ) from None

CONNECT_TIMEOUT_S = 4
_CENSUS_INTERVAL_S = 2.0
_unpacking = threading.Lock()


class _StudyPlugin(distributed.WorkerPlugin):
    """Carries the evaluator to every worker once, also to those that join later.

    It stays packed until the worker's version has been checked. If it is `supervised`, each of
    the worker's threads runs it in a process of its own.
    """

    def __init__(self, name: str, packed: bytes, supervised: bool, limit_s: float | None) -> None:
        self.version = package_version()
        self._topic, self._packed = name, packed
        self._supervised, self._limit_s = supervised, limit_s
        self._supervisors: dict[int, Supervisor] = {}

    def setup(self, worker: Any) -> None:
        self._pace = Pace(lambda *overdue: worker.log_event(self._topic, pickle.dumps(overdue)))

    async def teardown(self, worker: Any) -> None:
        for supervisor in list(self._supervisors.values()):
            await asyncio.to_thread(supervisor.close)

    def evaluator_of_thread(self) -> Callable[[Sequence[Request]], list[Outcome]]:
        if not self._supervised:
            return self._evaluator
        thread = threading.get_ident()
        if thread not in self._supervisors:
            self._supervisors[thread] = Supervisor(self._packed, self._limit_s, self._pace)
        return self._supervisors[thread]

    @cached_property
    def _evaluator(self) -> Evaluator:
        evaluator = pickle.loads(self._packed)
        evaluator.prepare()
        return evaluator


def _evaluate(plugin_name: str, requests: Sequence[Request]) -> "_Answer":
    worker = distributed.get_worker()
    plugin = worker.plugins[plugin_name]
    _require_version(worker.name, package_version(), plugin.version)
    try:
        with _unpacking:
            evaluator = plugin.evaluator_of_thread()
        outcomes = evaluator(requests)
    except InputError as error:
        raise InputError(f"on {worker.address}, {error}") from None
    for score, _ in outcomes:  # What one machine lacks must not count against these values.
        if score.message.startswith(("ImportError:", "ModuleNotFoundError:")):
            raise InputError(
                f"on {worker.address}, the model failed with {score.message}; "
                "install it wherever workers run"
            )
    return _Answer(worker.address, outcomes)


class _Answer(NamedTuple):
    worker: str
    outcomes: list[Outcome]

    @property
    def has_success(self) -> bool:
        return any(score.status != FAILED for score, _ in self.outcomes)


class _Task(NamedTuple):
    """`doubted` is another worker's answer, which this task is to confirm."""

    ticket: Any
    requests: Sequence[Request]
    doubted: _Answer | None = None


def _require_version(worker: str, found: str, needed: str) -> None:
    if found != needed:
        raise InputError(
            f"worker {worker} has calibrate {found}, but this is {needed}; "
            "install the same version there, or retire that worker"
        )


def connect(address: str) -> Any:
    """Reach the scheduler and check its workers, before anything is written."""

    def identify(dask_worker: Any) -> tuple[str, str]:
        # Nested, so that it travels whole and also runs where the package is missing.
        try:
            from calibrate.version import package_version
        except ImportError:
            return dask_worker.name, "not installed"
        return dask_worker.name, package_version()

    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    try:
        client = distributed.Client(address, timeout=CONNECT_TIMEOUT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"--scheduler {address}: no scheduler answers ({error}); check the address, "
            "and that `dask scheduler` is running"
        ) from None
    try:
        for worker, found in client.run(identify, on_error="ignore").values():
            _require_version(worker, found, package_version())
    except BaseException:
        client.close()
        raise
    return client


class Cluster:
    def __init__(
        self,
        client: Any,
        packed: bytes,
        supervised: bool,
        limit_s: float | None,
        on_overdue: OnOverdue,
    ) -> None:
        self._client = client
        self._name = f"calibrate-{uuid.uuid4().hex}"
        self._tasks: dict[Any, _Task] = {}
        self._unsent: list[_Task] = []
        self._proven: set[str] = set()  # The workers on which the model has worked.
        self._done: SimpleQueue[Any] = SimpleQueue()
        self._threads, self._counted_at, self._sent = 1, -_CENSUS_INTERVAL_S, 0
        client.subscribe_topic(self._name, lambda event: on_overdue(*pickle.loads(event[1])))
        plugin = _StudyPlugin(self._name, packed, supervised, limit_s)
        client.register_plugin(plugin, name=self._name)

    def workers(self) -> int:
        if time.monotonic() - self._counted_at > _CENSUS_INTERVAL_S:
            self._require_scheduler()
            had, self._threads = self._threads, sum(self._client.nthreads().values())
            self._counted_at = time.monotonic()
            if had and not self._threads:
                warn(
                    "the scheduler has no workers; waiting for one to join. If their jobs have "
                    "ended, submit more, or stop this run and resume it later"
                )
        return max(self._threads, 1)

    def submit(self, ticket: Any, requests: Sequence[Request]) -> None:
        self._unsent.append(_Task(ticket, requests))

    def collect(self) -> list[Finished]:
        self._require_scheduler()
        self._send()
        done = take_all(self._done)
        # One round trip fetches them all. A result lost with its worker is computed again.
        answered: list[tuple[_Task, _Answer]] = []
        good = [future for future in done if future.status == "finished"]
        with suppress(distributed.KilledWorker, distributed.CancelledError):
            answered = list(zip(map(self._tasks.pop, good), self._client.gather(good), strict=True))
        self._proven |= {answer.worker for _, answer in answered if answer.has_success}
        finished: list[Finished] = [
            (task.ticket, answer.outcomes)
            for task, answer in answered
            if self._stands(task, answer)
        ]
        for future in done:
            if future in self._tasks:
                error = future.exception() if future.status == "error" else None
                if error and not isinstance(error, distributed.KilledWorker | WorkersStopped):
                    raise plain_error(error)
                finished.append((self._tasks.pop(future).ticket, None))
        return finished

    def close(self) -> None:
        self._tasks.clear()
        if self._client.status == "running":
            with suppress(OSError):
                self._client.unregister_worker_plugin(self._name)

    def _stands(self, task: _Task, answer: _Answer) -> bool:
        """A worker on which the model has never worked may lack a program, so ask another."""
        if task.doubted and answer.has_success and answer.worker != task.doubted.worker:
            raise InputError(
                f"on {task.doubted.worker}, the model failed with "
                f"{task.doubted.outcomes[0].score.message}, but it works on {answer.worker}; "
                "mend or retire the first worker, and run again"
            )
        is_slow = answer.outcomes[0].score.message.startswith(TIMED_OUT)
        if task.doubted or is_slow or answer.worker in self._proven:
            return True
        if not (others := self._client.nthreads().keys() - {answer.worker}):
            return True
        where = list(others & self._proven or others)
        self._start([task._replace(doubted=answer)], workers=where, allow_other_workers=True)
        return False

    def _send(self) -> None:
        if self._unsent:
            self._start(self._unsent)
            self._unsent = []

    def _start(self, tasks: Sequence[_Task], **placing: Any) -> None:
        keys = [f"{self._name}-{self._sent + number}" for number in range(len(tasks))]
        self._sent += len(tasks)
        parcels = [_Parcel(task.requests) for task in tasks]
        sent = self._client.map(_evaluate, [self._name] * len(tasks), parcels, key=keys, **placing)
        for future, task in zip(sent, tasks, strict=True):
            self._tasks[future] = task
            future.add_done_callback(self._done.put)

    def _require_scheduler(self) -> None:
        if self._client.status != "running":
            raise ConnectionError(
                "lost the scheduler; what was stored is safe, so run again to resume"
            )


class _Parcel(Sequence[Request]):
    """Requests that Dask does not search for tasks, which would cost more than sending them."""

    def __init__(self, requests: Sequence[Request]) -> None:
        self._requests = requests

    def __getitem__(self, index: Any) -> Any:
        return self._requests[index]

    def __len__(self) -> int:
        return len(self._requests)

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
from typing import Any

from calibrate.errors import InputError, warn
from calibrate.experiment.execution.evaluation import Evaluator, Outcome, Request
from calibrate.experiment.execution.pools import Finished, take_all
from calibrate.experiment.execution.supervisor import Supervisor, WorkersStopped
from calibrate.experiment.execution.watch import OnOverdue, Pace
from calibrate.experiment.execution.worker import plain_error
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


def _evaluate(plugin_name: str, requests: Sequence[Request]) -> list[Outcome]:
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
    return outcomes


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
        self._tickets: dict[Any, Any] = {}
        self._unsent: list[tuple[Any, Sequence[Request]]] = []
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
        self._unsent.append((ticket, requests))

    def collect(self) -> list[Finished]:
        self._require_scheduler()
        self._send()
        done = take_all(self._done)
        # One round trip fetches them all. A result lost with its worker is computed again.
        finished: list[Finished] = []
        good = [future for future in done if future.status == "finished"]
        with suppress(distributed.KilledWorker, distributed.CancelledError):
            results = self._client.gather(good)
            finished = [(self._tickets.pop(f), r) for f, r in zip(good, results, strict=True)]
        for future in done:
            if future in self._tickets:
                error = future.exception() if future.status == "error" else None
                if error and not isinstance(error, distributed.KilledWorker | WorkersStopped):
                    raise plain_error(error)
                finished.append((self._tickets.pop(future), None))
        return finished

    def close(self) -> None:
        self._tickets.clear()
        if self._client.status == "running":
            with suppress(OSError):
                self._client.unregister_worker_plugin(self._name)

    def _send(self) -> None:
        if self._unsent:
            tickets, chunks = zip(*self._unsent, strict=True)
            keys = [f"{self._name}-{self._sent + number}" for number in range(len(chunks))]
            self._unsent, self._sent = [], self._sent + len(chunks)
            sent = self._client.map(
                _evaluate, [self._name] * len(chunks), list(map(_Parcel, chunks)), key=keys
            )
            for future, ticket in zip(sent, tickets, strict=True):
                self._tickets[future] = ticket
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

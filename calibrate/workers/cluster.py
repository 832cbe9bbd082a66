"""The pool on the workers of a dask.distributed scheduler."""

import asyncio
import logging
import pickle
import threading
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from queue import SimpleQueue
from typing import Any

from calibrate.errors import InputError, warn
from calibrate.version import package_version
from calibrate.workers.child import plain_error, unpack
from calibrate.workers.pools import Pool, take_all
from calibrate.workers.supervisor import Supervisor, WorkersStopped
from calibrate.workers.task import (
    MISSING_MODULE,
    TIME_LIMIT,
    Isolation,
    Parcel,
    Reply,
    Task,
    answer_item,
)
from calibrate.workers.watch import Pace

try:
    import distributed
except ImportError:
    raise InputError(
        '--scheduler needs Dask; install calibrate with the extra "[cluster]"'
    ) from None

CONNECT_TIMEOUT_S = 4
_CENSUS_INTERVAL_S = 2.0
_QUIET_S = 3.0  # After so long without an answer, we ask whether workers are paused.
_MOST_LOSSES = 5  # Workers come and go, but a chunk that is lost so often is what ends them.
_unpacking = threading.Lock()


@contextmanager
def connect(address: str) -> Iterator[Any]:
    """Reach the scheduler and check its workers."""

    def identify(dask_worker: Any) -> tuple[str, str]:
        # Nested, so that it is sent whole and also runs where the package is missing.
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
    with closing(client):
        for worker, found in client.run(identify, on_error="ignore").values():
            _require_version(worker, found, package_version())
        yield client


def _require_version(worker: str, found: str, needed: str) -> None:
    if found != needed:
        raise InputError(
            f"worker {worker} has calibrate {found}, but this is {needed}; "
            "install the same version there, or retire that worker"
        )


class _TaskPlugin(distributed.WorkerPlugin):
    """Carries a task to every worker once, also to those that join later.

    It stays packed until the worker's version has been checked. If it is supervised, each of
    the worker's threads runs it in a process of its own.
    """

    def __init__(self, topic: str, parcel: Parcel, is_supervised: bool) -> None:
        self._topic, self._parcel, self._is_supervised = topic, parcel, is_supervised
        self._version = package_version()
        self._supervisors: dict[int, Supervisor] = {}
        self._function: Callable[[Any], Any] | None = None

    def setup(self, worker: Any) -> None:
        self._pace = Pace(lambda *overdue: worker.log_event(self._topic, pickle.dumps(overdue)))

    async def teardown(self, worker: Any) -> None:
        for supervisor in list(self._supervisors.values()):
            await asyncio.to_thread(supervisor.close)

    def reply(self, worker: Any, items: Sequence[Any]) -> Reply:
        _require_version(worker.name, package_version(), self._version)
        try:
            reply = self._supervised(items) if self._is_supervised else self._in_thread(items)
        except InputError as error:
            raise InputError(f"on {worker.address}, {error}") from None
        for _, failure, _ in reply.answers:  # What one machine lacks is no fault of the item.
            if failure and failure.kind == MISSING_MODULE:
                raise InputError(
                    f"on {worker.address}, {self._parcel.name} failed with {failure.message}; "
                    "install it wherever workers run"
                )
        return reply

    def _supervised(self, items: Sequence[Any]) -> Reply:
        thread = threading.get_ident()
        if thread not in self._supervisors:
            self._supervisors[thread] = Supervisor(self._parcel, self._pace)
        return self._supervisors[thread](items)

    def _in_thread(self, items: Sequence[Any]) -> Reply:
        with _unpacking:
            function = self._function = self._function or unpack(self._parcel.code)
        return Reply([answer_item(function, item) for item in items])


class _Items:
    """Not a list, which Dask would search for tasks, at more cost than that of sending it."""

    def __init__(self, plugin: str, items: Sequence[Any]) -> None:
        self.plugin, self.items = plugin, items


def _reply_on_worker(sent: _Items) -> tuple[str, Reply]:
    worker = distributed.get_worker()
    return worker.address, worker.plugins[sent.plugin].reply(worker, sent.items)


@dataclass
class _Chunk:
    ticket: Any
    items: Sequence[Any]
    losses: int = 0
    doubted: tuple[str, str] | None = None  # a worker and its failure, for another to confirm


class Cluster(Pool):
    def __init__(self, task: Task, parcel: Parcel, client: Any) -> None:
        super().__init__(task)
        self._client, self._name = client, f"calibrate-{uuid.uuid4().hex}"
        self._chunks: dict[Any, _Chunk] = {}
        self._unsent: list[_Chunk] = []
        self._proven: set[str] = set()  # The workers on which the function has worked.
        self._done: SimpleQueue[Any] = SimpleQueue()
        self._threads, self._counted_at, self._sent = 1, -_CENSUS_INTERVAL_S, 0
        self._quiet_since, self._told_of_pause = time.monotonic(), False
        client.subscribe_topic(
            self._name, lambda event: self._warn_overdue(*pickle.loads(event[1]))
        )
        is_supervised = bool(task.time_limit_s) or task.isolation is not Isolation.NEVER
        client.register_plugin(_TaskPlugin(self._name, parcel, is_supervised), name=self._name)

    def size(self) -> int:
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

    def submit(self, ticket: Any, items: Sequence[Any]) -> None:
        self._unsent.append(_Chunk(ticket, items))

    def close(self) -> None:
        self._chunks.clear()
        if self._client.status == "running":
            with suppress(OSError, ValueError):  # The second is raised if it was closed before.
                self._client.unregister_worker_plugin(self._name)

    def _replies(self) -> list[tuple[Any, Reply]]:
        self._require_scheduler()
        self.size()  # Says so if there are no workers.
        if self._unsent:
            self._start(self._unsent)
            self._unsent = []
        done = take_all(self._done)
        if done:
            self._quiet_since = time.monotonic()
        elif not self._told_of_pause and time.monotonic() - self._quiet_since > _QUIET_S:
            self._warn_if_paused()
        good, results = [future for future in done if future.status == "finished"], []
        with suppress(distributed.KilledWorker, distributed.CancelledError):
            results = self._client.gather(good)  # One round trip fetches them all.
        chunks = [self._chunks.pop(future) for future in good[: len(results)]]
        self._proven |= {worker for worker, reply in results if _has_success(reply)}
        for future in done:
            if future in self._chunks:
                self._send_again(future)
        return [
            (chunk.ticket, reply)
            for chunk, (worker, reply) in zip(chunks, results, strict=True)
            if self._stands(chunk, worker, reply)
        ]

    def _warn_if_paused(self) -> None:
        """Dask pauses a worker that nears its limit of memory, and tells only that worker's log."""
        self._quiet_since = time.monotonic()
        # Not `scheduler_info`, which in some versions lists only five workers.
        workers = self._client.sync(self._client.scheduler.identity)["workers"].values()
        if paused := [each for each in workers if each["status"] == "paused"]:
            self._told_of_pause = True
            limit_mib = min(each["memory_limit"] or 0 for each in paused) / 2**20
            warn(
                f"Dask has paused {len(paused)} of its {len(workers)} workers, which are near "
                f"their memory limit of {limit_mib:,.0f} MiB; waiting for them. If nothing moves, "
                "start them again with a larger --memory-limit, and without `ulimit -m`"
            )

    def _send_again(self, future: Any) -> None:
        """What was lost with its worker is computed again. Any other error ends the work."""
        error = future.exception() if future.status == "error" else None
        if error and not isinstance(error, distributed.KilledWorker | WorkersStopped):
            raise plain_error(error)
        chunk = self._chunks.pop(future)
        chunk.losses += 1
        if chunk.losses == _MOST_LOSSES:
            raise ChildProcessError(
                f"the cluster lost its workers {chunk.losses} times on "
                f"{self._task.describe(chunk.items[0])}; their logs say why. Run again to resume"
            )
        self._unsent.append(chunk)

    def _stands(self, chunk: _Chunk, worker: str, reply: Reply) -> bool:
        """A worker on which the function has never worked may lack a program, so ask another."""
        if chunk.doubted and _has_success(reply) and worker != chunk.doubted[0]:
            raise InputError(
                f"on {chunk.doubted[0]}, {self._task.name} failed with {chunk.doubted[1]}, "
                f"but it works on {worker}; mend or retire the first worker, and run again"
            )
        failure = reply.answers[0].failure
        if not failure or failure.kind == TIME_LIMIT or chunk.doubted or worker in self._proven:
            return True
        if not (others := self._client.nthreads().keys() - {worker}):
            return True
        chunk.doubted = worker, failure.message
        self._start(
            [chunk], workers=list(others & self._proven or others), allow_other_workers=True
        )
        return False

    def _start(self, chunks: Sequence[_Chunk], **placing: Any) -> None:
        keys = [f"{self._name}-{self._sent + number}" for number in range(len(chunks))]
        self._sent += len(chunks)
        sent = [_Items(self._name, chunk.items) for chunk in chunks]
        futures = self._client.map(_reply_on_worker, sent, key=keys, **placing)
        for future, chunk in zip(futures, chunks, strict=True):
            self._chunks[future] = chunk
            future.add_done_callback(self._done.put)

    def _require_scheduler(self) -> None:
        if self._client.status != "running":
            raise ConnectionError(
                "lost the scheduler; what was stored is safe, so run again to resume"
            )


def _has_success(reply: Reply) -> bool:
    return any(answer.failure is None for answer in reply.answers)

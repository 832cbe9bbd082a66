"""Where evaluations run on this machine: in this process, or in worker processes."""

import threading
from collections import Counter, deque
from collections.abc import Sequence
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import Any, Protocol

from calibrate.experiment.execution.evaluation import Evaluator, Outcome, Request
from calibrate.experiment.execution.supervisor import Supervisor
from calibrate.experiment.execution.watch import OnOverdue, Pace, Timing, Watch
from calibrate.kernels.compiling import telling_of_compiling

_WAIT_S = 0.5
_MOST_LOSSES = 5

# A ticket and its outcomes, or None if they were lost with a cluster's worker.
Finished = tuple[Any, list[Outcome] | None]


class Pool(Protocol):
    def workers(self) -> int:
        """How many evaluations can run at once just now."""

    def submit(self, ticket: Any, requests: Sequence[Request]) -> None: ...

    def collect(self) -> list[Finished]:
        """What has finished, after waiting a moment for something to."""

    def close(self) -> None: ...


def evaluate_all(pool: Pool, requests: Sequence[Request]) -> list[Outcome]:
    """Evaluate on an idle pool, without storing anything."""
    outcomes: dict[int, Outcome] = {}
    losses: Counter[int] = Counter()
    for number, request in enumerate(requests):
        pool.submit(number, [request])
    while len(outcomes) < len(requests):
        pool.workers()  # Says so if there are none.
        for number, found in pool.collect():
            if found:
                outcomes[number] = found[0]
            else:
                losses[number] += 1
                resubmit(pool, number, [requests[number]], losses[number])
    return [outcomes[number] for number in range(len(requests))]


def resubmit(pool: Pool, ticket: Any, requests: Sequence[Request], losses: int) -> None:
    """Try again what has been lost so many times with a cluster's workers."""
    if losses == _MOST_LOSSES:
        raise ChildProcessError(
            f"the cluster lost its workers {losses} times on one evaluation of "
            f"{requests[0].rules}; their logs say why. Run again to resume"
        )
    pool.submit(ticket, requests)


def take_all(queue: SimpleQueue[Any]) -> list[Any]:
    """What a queue holds, after waiting a moment for the first."""
    taken = []
    with suppress(Empty):
        taken.append(queue.get(timeout=_WAIT_S))
        while True:
            taken.append(queue.get_nowait())
    return taken


class InProcess:
    def __init__(self, evaluator: Evaluator, on_overdue: OnOverdue) -> None:
        self._evaluator, self._pace = evaluator, Pace(on_overdue)
        self._waiting: deque[tuple[Any, Sequence[Request]]] = deque()
        self._watch = Watch(lambda timing: self._pace.check(timing) if timing else None)

    def workers(self) -> int:
        return 1

    def submit(self, ticket: Any, requests: Sequence[Request]) -> None:
        self._waiting.append((ticket, requests))

    def collect(self) -> list[Finished]:
        ticket, requests = self._waiting.popleft()
        outcomes = []
        with telling_of_compiling(self._watch.note_compiling):
            for request in requests:
                self._watch.timing = Timing(request)
                outcomes += self._evaluator([request])
                self._pace.record(outcomes[-1].seconds)
        self._watch.timing = None
        return [(ticket, outcomes)]

    def close(self) -> None:
        self._waiting.clear()
        self._watch.close()


class Processes:
    """Each worker has a thread here, which hands it the next chunk as soon as it is free."""

    def __init__(
        self, packed: bytes, count: int, time_limit_s: float | None, on_overdue: OnOverdue
    ) -> None:
        pace = Pace(on_overdue)
        self._supervisors = [Supervisor(packed, time_limit_s, pace) for _ in range(count)]
        self._waiting: SimpleQueue[tuple[Any, Sequence[Request]] | None] = SimpleQueue()
        self._finished: SimpleQueue[Finished | BaseException] = SimpleQueue()
        for supervisor in self._supervisors:
            threading.Thread(target=self._serve, args=(supervisor,), daemon=True).start()

    def workers(self) -> int:
        return len(self._supervisors)

    def submit(self, ticket: Any, requests: Sequence[Request]) -> None:
        self._waiting.put((ticket, requests))

    def collect(self) -> list[Finished]:
        finished = take_all(self._finished)
        for each in finished:
            if isinstance(each, BaseException):
                raise each
        return finished

    def close(self) -> None:
        for supervisor in self._supervisors:
            supervisor.close()
            self._waiting.put(None)

    def _serve(self, supervisor: Supervisor) -> None:
        try:
            while chunk := self._waiting.get():
                self._finished.put((chunk[0], supervisor(chunk[1])))
        except BaseException as error:
            self._finished.put(error)

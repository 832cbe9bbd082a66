"""What a pool does, and the two on this machine: this process, and worker processes."""

import math
import threading
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import Any

from calibrate.errors import warn
from calibrate.kernels.compiling import telling_of_compiling
from calibrate.workers.supervisor import Supervisor
from calibrate.workers.task import Answer, Parcel, Reply, Task, answer_item
from calibrate.workers.watch import Pace, Timing, Watch

# Quick items are sent together, for about this long, so that messages cost little.
_CHUNK_S, _LARGEST_CHUNK = 0.06, 64
_CHUNKS_PER_WORKER = 2  # One is at work, while the next is on its way.
_WAIT_S = 0.5  # Short enough for the caller to notice soon that workers have come or gone.
_MOST_OVERDUE_WARNINGS = 3  # A few examples show where the trouble lies.


class Pool(ABC):
    """Takes chunks of items under tickets, which may be anything, and gives back their answers."""

    def __init__(self, task: Task) -> None:
        self._task, self._overdue_warnings = task, 0
        self._item_s = _CHUNK_S  # a running mean

    @abstractmethod
    def size(self) -> int:
        """How many items can run at once just now."""

    def slots(self) -> int:
        """How many chunks to have submitted at a time, so that no worker waits."""
        return _CHUNKS_PER_WORKER * self.size()

    def chunk_size(self) -> int:
        """How many items to submit together, going by those that have finished."""
        return max(1, min(round(_CHUNK_S / self._item_s), _LARGEST_CHUNK))

    @abstractmethod
    def submit(self, ticket: Any, items: Sequence[Any]) -> None: ...

    def collect(self) -> list[tuple[Any, list[Answer]]]:
        """What has finished, after waiting a moment for something to."""
        replies = self._replies()
        for _, reply in replies:
            for message in reply.warnings:
                warn(message)
            for answer in reply.answers:
                self._item_s += 0.1 * (min(max(answer.seconds, 1e-6), _CHUNK_S) - self._item_s)
        return [(ticket, reply.answers) for ticket, reply in replies]

    @abstractmethod
    def close(self) -> None: ...

    @abstractmethod
    def _replies(self) -> list[tuple[Any, Reply]]: ...

    def _warn_overdue(self, item: Any, seconds: float, mean_s: float | None) -> None:
        self._overdue_warnings += 1
        if self._task.overdue_advice and self._overdue_warnings <= _MOST_OVERDUE_WARNINGS:
            others = "none has ended yet" if mean_s is None else f"the others take {mean_s:.2g} s"
            warn(
                f"{self._task.describe(item)} has run for {seconds:.0f} s, while {others}. "
                f"{self._task.overdue_advice}"
            )


def map_items(pool: Pool, items: Sequence[Any]) -> Iterator[tuple[int, Answer]]:
    """Yield each item's place and answer as they finish. The pool must have no other work."""
    sent, in_flight = 0, 0
    while sent < len(items) or in_flight:
        slots = pool.slots()
        while sent < len(items) and in_flight < slots:
            count = min(pool.chunk_size(), math.ceil((len(items) - sent) / slots))
            pool.submit(sent, items[sent : sent + count])
            sent, in_flight = sent + count, in_flight + 1
        for first, answers in pool.collect():
            in_flight -= 1
            yield from enumerate(answers, first)


def take_all(queue: SimpleQueue[Any]) -> list[Any]:
    """What a queue holds, after waiting a moment for the first."""
    taken = []
    with suppress(Empty):
        taken.append(queue.get(timeout=_WAIT_S))
        while True:
            taken.append(queue.get_nowait())
    return taken


class InProcess(Pool):
    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self._pace = Pace(self._warn_overdue)
        self._waiting: deque[tuple[Any, Sequence[Any]]] = deque()
        self._watch = Watch(lambda timing: self._pace.check(timing) if timing else None)

    def size(self) -> int:
        return 1

    def submit(self, ticket: Any, items: Sequence[Any]) -> None:
        self._waiting.append((ticket, items))

    def close(self) -> None:
        self._watch.close()

    def _replies(self) -> list[tuple[Any, Reply]]:
        if not self._waiting:
            return []
        ticket, items = self._waiting.popleft()
        answers = []
        with telling_of_compiling(self._watch.note_compiling):
            for item in items:
                self._watch.timing = Timing(item)
                answers.append(answer_item(self._task.function, item))
                self._pace.record(answers[-1].seconds)
        self._watch.timing = None
        return [(ticket, Reply(answers))]


class Processes(Pool):
    """Each worker has a thread here, which hands it the next chunk as soon as it is free."""

    def __init__(self, task: Task, parcel: Parcel, count: int) -> None:
        super().__init__(task)
        pace = Pace(self._warn_overdue)
        self._supervisors = [Supervisor(parcel, pace) for _ in range(count)]
        self._waiting: SimpleQueue[tuple[Any, Sequence[Any]] | None] = SimpleQueue()
        self._finished: SimpleQueue[tuple[Any, Reply] | BaseException] = SimpleQueue()
        for supervisor in self._supervisors:
            threading.Thread(target=self._serve, args=(supervisor,), daemon=True).start()

    def size(self) -> int:
        return len(self._supervisors)

    def submit(self, ticket: Any, items: Sequence[Any]) -> None:
        self._waiting.put((ticket, items))

    def close(self) -> None:
        for supervisor in self._supervisors:
            supervisor.close()
            self._waiting.put(None)

    def _replies(self) -> list[tuple[Any, Reply]]:
        finished = take_all(self._finished)
        for each in finished:
            if isinstance(each, BaseException):
                raise each
        return finished

    def _serve(self, supervisor: Supervisor) -> None:
        try:
            if self._task.starts_early:
                supervisor.start()
            while chunk := self._waiting.get():
                self._finished.put((chunk[0], supervisor(chunk[1])))
        except BaseException as error:
            self._finished.put(error)

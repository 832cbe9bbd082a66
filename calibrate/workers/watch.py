"""Timing the item that is under way, to stop or to name one that does not end."""

import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

TICK_S = 0.1
# An item is overdue once it has taken both this long and this many times the mean.
OVERDUE_S = 10.0
_OVERDUE_FACTOR = 20
_OVERDUE_WITHOUT_OTHERS_S = 30.0

# Told of an overdue item, its seconds so far, and the mean of the others if any has ended.
OnOverdue = Callable[[Any, float, float | None], None]


@dataclass
class Timing:
    item: Any
    seconds: float = 0.0
    compiling: bool = False
    reported: bool = False


class Pace:
    """How long the items of a pool take."""

    def __init__(self, on_overdue: OnOverdue) -> None:
        self._on_overdue = on_overdue
        self._count, self._total_s = 0, 0.0

    def record(self, seconds: float) -> None:
        self._count += 1
        self._total_s += seconds

    def check(self, timing: Timing) -> None:
        mean_s = self._total_s / self._count if self._count else None
        overdue_s = (
            _OVERDUE_WITHOUT_OTHERS_S
            if mean_s is None
            else max(OVERDUE_S, _OVERDUE_FACTOR * mean_s)
        )
        if timing.seconds > overdue_s and not timing.reported:
            timing.reported = True
            self._on_overdue(timing.item, timing.seconds, mean_s)


class Watch:
    """A thread that adds up the time of `timing`, and calls `on_tick` several times a second.

    Time spent compiling does not count, nor does time for which the whole job was suspended.
    """

    def __init__(self, on_tick: Callable[[Timing | None], None]) -> None:
        self.timing: Timing | None = None
        self._closed = threading.Event()
        threading.Thread(target=self._run, args=(on_tick,), daemon=True).start()

    def note_compiling(self, compiling: bool) -> None:
        if timing := self.timing:
            timing.compiling = compiling

    def close(self) -> None:
        self._closed.set()

    def _run(self, on_tick: Callable[[Timing | None], None]) -> None:
        last, ticked_at = None, time.monotonic()
        while not self._closed.wait(TICK_S):
            timing, now = self.timing, time.monotonic()
            if timing and timing is last and not timing.compiling:
                timing.seconds += min(now - ticked_at, 5 * TICK_S)
            last, ticked_at = timing, now
            on_tick(timing)

"""Progress bars, on standard error."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

_LOG_INTERVAL_S = 15.0
_PACE_OVER_S = 600.0  # Over less, a few slow evaluations make the time left jump by hours.


class Bar:
    """One bar. Where it cannot be redrawn, as in a batch job's log, it prints now and then."""

    def __init__(self, progress: Progress, title: str, total: int, done: int) -> None:
        self._progress = progress
        self._task = progress.add_task(title, total=total, completed=done, note="")
        self._logged_at = time.monotonic()
        console = progress.console
        self._logs = not (progress.disable or console.is_interactive or console.is_jupyter)

    def advance(self, steps: int = 1, note: str = "") -> None:
        self._progress.update(self._task, advance=steps, note=note)
        if self._logs and time.monotonic() - self._logged_at > _LOG_INTERVAL_S:
            self._logged_at = time.monotonic()
            self._progress.console.print(self._progress.get_renderable())


@contextmanager
def progress_bar(title: str, total: int, *, done: int = 0, show: bool = True) -> Iterator[Bar]:
    with Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(bar_width=20),
        MofNCompleteColumn(),
        TimeRemainingColumn(),
        TextColumn("left  {task.fields[note]}", markup=False),
        console=Console(stderr=True),
        refresh_per_second=2,
        speed_estimate_period=_PACE_OVER_S,
        redirect_stdout=False,
        disable=not show,
    ) as progress:
        yield Bar(progress, title, total, done)

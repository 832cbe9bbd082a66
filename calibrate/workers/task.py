"""What workers are asked to do, and what they answer."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any, NamedTuple

from calibrate.errors import InputError, raise_outside_cause

# The kinds of failure. The function raised in the first two, and gave no answer in the others.
ERROR, MISSING_MODULE, CRASH, TIME_LIMIT = "error", "missing module", "crash", "time limit"

_LONGEST_MESSAGE = 500


class Isolation(Enum):
    """When a function needs a process of its own, besides for a time limit or for several jobs."""

    NEVER = auto()  # It cannot crash, so this process or a Dask worker's thread will do.
    UNLESS_ONE_JOB = auto()  # It stays in this process if exactly one job was asked for.
    ALWAYS = auto()


@dataclass(frozen=True)
class Task:
    """`function(item)` is called for each item. It is sent to each worker once.

    The `set_up` calls make another process like this one, so they are not made here. In messages,
    `name` stands for the function and `describe(item)` for an item. An item that takes far longer
    than the others is warned of only if there is `overdue_advice` to give.
    """

    function: Callable[[Any], Any]
    set_up: Sequence[Callable[[], object]] = ()
    time_limit_s: float | None = None  # for one item, without compiling
    isolation: Isolation = Isolation.NEVER
    worker_bytes: int = 250 * 2**20  # The libraries alone hold about 200 MiB.
    threads: int = 1  # that the libraries of one worker process may use
    starts_early: bool = False  # Local workers set up at once, before their first item.
    describe: Callable[[Any], str] = str
    name: str = "the task"
    overdue_advice: str = ""


class Parcel(NamedTuple):
    """A task as it is sent. `code` is its pickled function and set-up."""

    code: bytes
    name: str
    time_limit_s: float | None
    threads: int


class Failure(NamedTuple):
    kind: str
    message: str
    input_error: str | None = None  # the plain text, if an InputError was raised


class Answer(NamedTuple):
    value: Any
    failure: Failure | None
    seconds: float


class Reply(NamedTuple):
    """The answers to a chunk of items, and the InputWarnings that they gave in another process."""

    answers: list[Answer]
    warnings: Sequence[str] = ()


def answer_item(function: Callable[[Any], Any], item: Any) -> Answer:
    """Call the function here. A fault of the machine is raised, since the item is not to blame."""
    began, value, failure = time.perf_counter(), None, None
    try:
        value = function(item)
    except (Exception, SystemExit) as error:
        raise_outside_cause(error)
        failure = Failure(
            MISSING_MODULE if isinstance(error, ImportError) else ERROR,
            f"{type(error).__name__}: {error}"[:_LONGEST_MESSAGE],
            str(error) if isinstance(error, InputError) else None,
        )
    return Answer(value, failure, time.perf_counter() - began)

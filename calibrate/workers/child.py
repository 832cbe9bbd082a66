"""The program of a worker process, which `supervisor.py` starts and talks to through pipes.

It reads a task's code, and then lists of items. It writes `GREETING`, `READY` and an answer for
each item, or an error that ends the work. A bool says that compiling has begun or ended, and a
string is an InputWarning.
"""

import faulthandler
import io
import os
import pickle
import shutil
import signal
import sys
import tempfile
import threading
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any, BinaryIO

import cloudpickle
import psutil

from calibrate.errors import InputError, InputWarning
from calibrate.kernels.compiling import telling_of_compiling
from calibrate.workers.task import answer_item

GREETING = b"calibrate worker\n"
READY = "ready"


def serve(parent: int, scratch: str) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the coordinator's to handle.
    threading.Thread(target=_die_with, args=(parent, scratch), daemon=True).start()
    tempfile.tempdir = scratch
    _leave_no_crash_dumps()
    incoming, outgoing = _take_pipes()

    def send(message: Any) -> None:
        outgoing.write(pickled(message))
        outgoing.flush()

    try:
        outgoing.write(GREETING)
        outgoing.flush()
        function = unpack(pickle.load(incoming))
        send(READY)
        _pass_on_warnings(send)
        with telling_of_compiling(send):
            while items := _next_items(incoming):
                for item in items:
                    answer = answer_item(function, item)
                    sys.stdout.flush()
                    send(answer)
    except BaseException as error:
        with suppress(OSError):
            send(plain_error(error))
    _end(scratch)


def unpack(code: bytes) -> Callable[[Any], Any]:
    """Set this process up for a task, and return its function."""
    function, set_up = pickle.loads(code)
    for call in set_up:
        call()
    return function


def pickled(message: object) -> bytes:
    try:
        return pickle.dumps(message)
    except (pickle.PicklingError, AttributeError):  # The slower way also takes a script's classes.
        return cloudpickle.dumps(message)


def plain_error(error: BaseException) -> BaseException:
    """An error that any coordinator can unpickle, and shows as one message."""
    if isinstance(error, MemoryError):
        return MemoryError()
    if type(error).__module__ == "builtins" and isinstance(error, OSError | KeyboardInterrupt):
        return error
    if isinstance(error, InputError):
        return InputError(str(error))
    mend = "; install it wherever workers run" * isinstance(error, ImportError)
    return InputError(f"a worker failed with {type(error).__name__}: {error}{mend}")


def kill_with_descendants(pid: int) -> None:
    """Kill a worker and the programs that it started."""
    with suppress(psutil.Error):
        worker = psutil.Process(pid)
        # The worker goes first, or it would take its program's death for an end, and answer.
        for process in [*[worker] * (pid != os.getpid()), *worker.children(recursive=True)]:
            with suppress(psutil.Error):
                process.kill()
    if sys.platform != "win32":  # Its group also holds programs that a crash left without a parent.
        with suppress(OSError):
            os.killpg(pid, signal.SIGKILL)


def _next_items(incoming: BinaryIO) -> Any:
    try:
        return pickle.load(incoming)
    except EOFError:
        return None


def _pass_on_warnings(send: Callable[[str], None]) -> None:
    show_here = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *place: Any, **more: Any) -> None:
        if issubclass(category, InputWarning):
            send(str(message))
        else:
            show_here(message, category, *place, **more)

    warnings.showwarning = show


def _take_pipes() -> tuple[BinaryIO, BinaryIO]:
    """Keep the pipes from the task: it reads nothing, and prints to standard error."""
    pipes = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    if isinstance(sys.stdout, io.TextIOWrapper):  # A Windows code page lacks some characters.
        sys.stdout.reconfigure(errors="replace")
    return pipes


def _leave_no_crash_dumps() -> None:
    """A search may meet a crash hundreds of times, and core files would fill the disk."""
    faulthandler.disable()
    if sys.platform != "win32":
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))


def _die_with(parent: int, scratch: str) -> None:
    """A coordinator that is killed outright cannot stop its workers, so they watch it."""
    with suppress(psutil.Error):
        process = psutil.Process(parent)
        while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
            time.sleep(0.2)
    _end(scratch)


def _end(scratch: str) -> None:
    shutil.rmtree(scratch, ignore_errors=True)
    kill_with_descendants(os.getpid())
    os._exit(1)

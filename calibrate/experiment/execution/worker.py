"""The program of a worker process, which `supervisor.py` starts and talks to through pipes.

It reads the evaluator, and then lists of requests. It answers with `GREETING`, `READY` and an
outcome for each request, or with an error that ends the run. A bool says that compiling has
begun or ended.
"""

import faulthandler
import os
import pickle
import shutil
import signal
import sys
import tempfile
import threading
import time
from contextlib import suppress
from typing import Any, BinaryIO

import psutil

from calibrate.errors import InputError
from calibrate.kernels.compiling import telling_of_compiling
from calibrate.models.registry import find_model

GREETING = b"calibrate worker\n"
READY = "ready"


def serve(parent: int, scratch: str) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the coordinator's to handle.
    threading.Thread(target=_die_with, args=(parent, scratch), daemon=True).start()
    tempfile.tempdir = scratch
    _leave_no_crash_dumps()
    incoming, outgoing = _take_pipes()

    def send(message: Any) -> None:
        outgoing.write(pickle.dumps(message))
        outgoing.flush()

    try:
        outgoing.write(GREETING)
        outgoing.flush()
        evaluator = pickle.loads(pickle.load(incoming))
        evaluator.prepare()
        find_model(evaluator.model)
        send(READY)
        with telling_of_compiling(send):
            while requests := _next_requests(incoming):
                for request in requests:
                    (outcome,) = evaluator([request])
                    sys.stdout.flush()
                    send(outcome)
    except BaseException as error:
        with suppress(OSError):
            send(plain_error(error))
    _end(scratch)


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
    """Kill a worker and the programs that its model started."""
    with suppress(psutil.Error):
        worker = psutil.Process(pid)
        # The worker goes first, or it would take its program's death for an end, and answer.
        for process in [*[worker] * (pid != os.getpid()), *worker.children(recursive=True)]:
            with suppress(psutil.Error):
                process.kill()
    if sys.platform != "win32":  # Its group also holds programs that a crash left without a parent.
        with suppress(OSError):
            os.killpg(pid, signal.SIGKILL)


def _next_requests(incoming: BinaryIO) -> Any:
    try:
        return pickle.load(incoming)
    except EOFError:
        return None


def _take_pipes() -> tuple[BinaryIO, BinaryIO]:
    """Keep the pipes from the model: it reads nothing, and prints to standard error."""
    pipes = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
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

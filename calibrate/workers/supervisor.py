"""Running items in a process of their own, so that a crash or a hang costs only one of them.

The process is a plain subprocess, because joblib's (loky's) cannot start inside a Dask worker,
which is a daemon, and print tracebacks on SIGHUP, and on Ctrl-C while they start.
"""

import math
import os
import pickle
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from calibrate.workers import child
from calibrate.workers.task import CRASH, TIME_LIMIT, Answer, Failure, Parcel, Reply
from calibrate.workers.watch import Pace, Timing, Watch

# A worker may be killed for reasons that are not the item's, so one death proves nothing.
_DEATHS_THAT_FAIL = 2
_DEATHS_WHILE_STARTING = 3
# A Dask worker outlives a coordinator that is killed, and should not keep its processes for good.
_IDLE_S = 120.0
# Waking for each quick answer would cost a good part of it. They wait in the pipe instead, for a
# share of the time that their chunk should take.
_QUICK_S, _SURE_SHARE = 0.002, 0.7
# Our matrices are tiny, and idle threads of linear algebra would spin on the cores.
_ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "NUMBA_NUM_THREADS")
_PROGRAM = (
    "import sys; parent, scratch, *sys.path = sys.argv[1:]; "
    f"from {child.__name__} import serve; serve(int(parent), scratch)"
)


class WorkersStopped(Exception):
    """The supervisor was closed, as when a cluster's job reaches its time limit."""


class _Died(Exception):
    """The worker process is gone."""


class Supervisor:
    """Answers chunks of items, and replaces its worker whenever that dies."""

    def __init__(self, parcel: Parcel, pace: Pace) -> None:
        self._parcel, self._pace = parcel, pace
        self._time_limit_s = parcel.time_limit_s or math.inf
        self._process: _Process | None = None
        self._closed, self._used_at = False, time.monotonic()
        self._in_use = threading.Lock()
        self._watch = Watch(self._tick)

    def __call__(self, items: Sequence[Any]) -> Reply:
        answers: list[Answer] = []
        warnings: list[str] = []
        deadly: list[int] = []
        with self._in_use:
            while len(answers) < len(items):
                try:
                    for answer in self._answers(list(items[len(answers) :]), warnings):
                        answers.append(answer)
                except (_Died, MemoryError) as error:
                    timing, ending = self._watch.timing, self._discard()
                    ending = "out of memory" if isinstance(error, MemoryError) else ending
                    if self._closed:
                        raise WorkersStopped from None
                    seconds = timing.seconds if timing else 0.0
                    deadly.append(len(answers))
                    if seconds > self._time_limit_s:
                        message = f"no result within the time limit of {self._time_limit_s:g} s"
                        answers.append(Answer(None, Failure(TIME_LIMIT, message), seconds))
                    elif deadly.count(len(answers)) == _DEATHS_THAT_FAIL:
                        message = f"a crash of {self._parcel.name}'s process ({ending})"
                        answers.append(Answer(None, Failure(CRASH, message), seconds))
                finally:
                    self._watch.timing, self._used_at = None, time.monotonic()
        return Reply(answers, warnings)

    def start(self) -> None:
        """Start the worker now. Otherwise its first item does."""
        with self._in_use:
            self._start()
            self._used_at = time.monotonic()

    def close(self) -> None:
        """Stop the worker. Any thread may call this, and a call under way then raises."""
        self._closed = True
        while not self._in_use.acquire(timeout=0.02):
            if process := self._process:
                process.kill()
        self._watch.close()
        self._discard()
        self._in_use.release()

    def _answers(self, items: list[Any], warnings: list[str]) -> Iterator[Answer]:
        process = self._process or self._start()
        process.send(items)
        for place, item in enumerate(items):
            self._watch.timing = Timing(item)
            while not isinstance(message := process.receive(), Answer):
                if isinstance(message, bool):
                    self._watch.note_compiling(message)
                else:
                    warnings.append(message)
            self._pace.record(message.seconds)
            yield message
            if place == 0 and message.seconds < _QUICK_S:
                time.sleep(_SURE_SHARE * message.seconds * (len(items) - 1))

    def _start(self) -> "_Process":
        for _ in range(_DEATHS_WHILE_STARTING):
            if self._closed:
                raise WorkersStopped
            process = self._process = _Process(self._parcel.threads)
            try:
                process.await_greeting()
                process.send(self._parcel.code)
                process.receive()
                return process
            except _Died:
                ending = self._discard()
            except MemoryError:  # No item is to blame for this.
                self._discard()
                ending = "out of memory"
            except BaseException:
                self._discard()
                raise
        raise ChildProcessError(
            f"a worker process ended while it loaded {self._parcel.name} ({ending}); "
            "what was stored is safe, so mend the cause and run again"
        )

    def _discard(self) -> str:
        process, self._process = self._process, None
        return process.end() if process else ""

    def _tick(self, timing: Timing | None) -> None:
        if not (process := self._process):
            return
        if timing is None:
            if time.monotonic() - self._used_at > _IDLE_S and self._in_use.acquire(blocking=False):
                self._discard()
                self._in_use.release()
        elif timing.seconds > self._time_limit_s or process.has_ended():
            process.kill()  # A program that it forked may be holding the pipe open.
        elif self._time_limit_s == math.inf:
            self._pace.check(timing)


class _Process:
    """One life of a worker, with a scratch folder that ends with it."""

    def __init__(self, threads: int) -> None:
        self._scratch = tempfile.mkdtemp(prefix="calibrate-")
        paths = [str(Path(each).absolute()) for each in sys.path]
        self._popen: Any = subprocess.Popen(
            [sys.executable, "-c", _PROGRAM, str(os.getpid()), self._scratch, *paths],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | _ONE_THREAD | dict.fromkeys(_THREAD_VARIABLES, str(threads)),
            start_new_session=True,
        )

    def await_greeting(self) -> None:
        """Skip whatever Python's own start has printed."""
        if not any(line.endswith(child.GREETING) for line in self._popen.stdout):
            raise _Died

    def send(self, message: object) -> None:
        try:
            self._popen.stdin.write(child.pickled(message))
            self._popen.stdin.flush()
        except OSError:
            raise _Died from None

    def receive(self) -> Any:
        try:
            message = pickle.load(self._popen.stdout)
        except (EOFError, OSError, pickle.UnpicklingError):
            raise _Died from None
        if isinstance(message, BaseException):
            raise message
        return message

    def has_ended(self) -> bool:
        return self._popen.poll() is not None

    def kill(self) -> None:
        child.kill_with_descendants(self._popen.pid)

    def end(self) -> str:
        """Clear up, and say how the process ended."""
        self.kill()
        code = self._popen.wait()
        for pipe in (self._popen.stdin, self._popen.stdout):
            with suppress(OSError):
                pipe.close()
        shutil.rmtree(self._scratch, ignore_errors=True)
        if code >= 0:
            return f"exit code {code}"
        if code == -signal.SIGKILL:
            return "killed, as when memory runs out"
        return f"signal {-code}: {signal.strsignal(-code)}"

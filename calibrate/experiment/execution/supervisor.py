"""Evaluating in a process of its own, so that a crash or a hang costs only that evaluation.

joblib's executor cannot do this: one death breaks its whole pool, and it cannot stop one task.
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

from calibrate.experiment.execution import worker
from calibrate.experiment.execution.evaluation import Outcome, Request
from calibrate.experiment.execution.watch import Pace, Timing, Watch
from calibrate.loss.scorer import FAILED, Score

CRASHED, TIMED_OUT = "a crash of the model's process", "no result within the time limit"

# A worker may be killed for reasons that are not the model's, so one death proves nothing.
_DEATHS_THAT_FAIL = 2
_DEATHS_WHILE_STARTING = 3
# A Dask worker outlives a coordinator that is killed, and should not keep its processes for good.
_IDLE_S = 120.0
# Waking for each quick answer would cost a good part of it. They wait in the pipe instead, for a
# share of the time that their chunk should take.
_QUICK_S, _SURE_SHARE = 0.002, 0.7
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_PROGRAM = (
    "import sys; parent, scratch, *sys.path = sys.argv[1:]; "
    f"from {worker.__name__} import serve; serve(int(parent), scratch)"
)


class WorkersStopped(Exception):
    """The supervisor was closed, as when a cluster's job reaches its time limit."""


class _Died(Exception):
    """The worker process is gone."""


class Supervisor:
    """Evaluates like the evaluator that is `packed`, and replaces its worker whenever that dies."""

    def __init__(self, packed: bytes, time_limit_s: float | None, pace: Pace) -> None:
        self._packed, self._time_limit_s, self._pace = packed, time_limit_s or math.inf, pace
        self._process: _Process | None = None
        self._closed, self._used_at = False, time.monotonic()
        self._in_use = threading.Lock()
        self._watch = Watch(self._tick)

    def __call__(self, requests: Sequence[Request]) -> list[Outcome]:
        outcomes: list[Outcome] = []
        deadly: list[int] = []
        with self._in_use:
            while len(outcomes) < len(requests):
                try:
                    for outcome in self._evaluate(list(requests)[len(outcomes) :]):
                        outcomes.append(outcome)
                except (_Died, MemoryError) as error:
                    timing, ending = self._watch.timing, self._discard()
                    ending = "out of memory" if isinstance(error, MemoryError) else ending
                    if self._closed:
                        raise WorkersStopped from None
                    seconds = timing.seconds if timing else 0.0
                    deadly.append(len(outcomes))
                    if seconds > self._time_limit_s:
                        outcomes.append(
                            _failed(f"{TIMED_OUT} of {self._time_limit_s:g} s", seconds)
                        )
                    elif deadly.count(len(outcomes)) == _DEATHS_THAT_FAIL:
                        outcomes.append(_failed(f"{CRASHED} ({ending})", seconds))
                finally:
                    self._watch.timing, self._used_at = None, time.monotonic()
        return outcomes

    def close(self) -> None:
        """Stop the worker. Any thread may call this, and a call under way then raises."""
        self._closed = True
        while not self._in_use.acquire(timeout=0.02):
            if process := self._process:
                process.kill()
        self._watch.close()
        self._discard()
        self._in_use.release()

    def _evaluate(self, requests: list[Request]) -> Iterator[Outcome]:
        process = self._process or self._start()
        process.send(requests)
        for request in requests:
            self._watch.timing = Timing(request)
            while isinstance(answer := process.receive(), bool):
                self._watch.note_compiling(answer)
            self._pace.record(answer.seconds)
            yield answer
            if request is requests[0] and answer.seconds < _QUICK_S:
                time.sleep(_SURE_SHARE * answer.seconds * (len(requests) - 1))

    def _start(self) -> "_Process":
        for _ in range(_DEATHS_WHILE_STARTING):
            if self._closed:
                raise WorkersStopped
            process = self._process = _Process()
            try:
                process.await_greeting()
                process.send(self._packed)
                process.receive()
                return process
            except _Died:
                ending = self._discard()
            except MemoryError:  # No values are to blame for this.
                self._discard()
                ending = "out of memory"
            except BaseException:
                self._discard()
                raise
        raise ChildProcessError(
            f"a worker process ended while it loaded the model ({ending}); "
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


def _failed(message: str, seconds: float) -> Outcome:
    return Outcome(Score(math.inf, (), FAILED, message), seconds)


class _Process:
    """One life of a worker, with a scratch folder that ends with it."""

    def __init__(self) -> None:
        self._scratch = tempfile.mkdtemp(prefix="calibrate-")
        paths = [str(Path(each).absolute()) for each in sys.path]
        self._popen: Any = subprocess.Popen(
            [sys.executable, "-c", _PROGRAM, str(os.getpid()), self._scratch, *paths],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | _ONE_THREAD,
            start_new_session=True,
        )

    def await_greeting(self) -> None:
        """Skip whatever Python's own start has printed."""
        if not any(line.endswith(worker.GREETING) for line in self._popen.stdout):
            raise _Died

    def send(self, message: object) -> None:
        try:
            self._popen.stdin.write(pickle.dumps(message))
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
        worker.kill_with_descendants(self._popen.pid)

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

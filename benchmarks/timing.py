"""Timing whole processes, with their workers."""

import os
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import psutil

CALIBRATE = [sys.executable, "-m", "calibrate"]
_LOOK_S = 0.2


class Cost(NamedTuple):
    wall_s: float
    peak_gib: float  # of the process and its workers together


def run(command: list, folder: Path, *, watch_memory: bool = False) -> Cost:
    start, peak_bytes = time.perf_counter(), 0
    with tempfile.TemporaryFile("w+") as log:
        environment = os.environ | {"MPLBACKEND": "Agg"}
        words = list(map(str, command))
        process = subprocess.Popen(words, cwd=folder, env=environment, stdout=log, stderr=log)
        while watch_memory and process.poll() is None:
            with suppress(psutil.Error):
                own = psutil.Process(process.pid)
                family = [own, *own.children(recursive=True)]
                peak_bytes = max(peak_bytes, sum(each.memory_info().rss for each in family))
            time.sleep(_LOOK_S)
        if process.wait():
            log.seek(0)
            sys.exit(log.read())
    return Cost(time.perf_counter() - start, peak_bytes / 2**30)

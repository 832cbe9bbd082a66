"""Sharing a kernel's independent items among the cores."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import TypeVar

import numba

Result = TypeVar("Result")
Other = TypeVar("Other")

_MOST_THREADS = 8
_PARTS_A_THREAD = 8  # Items differ in cost.


def in_parts(work: Callable[[int, int], Result], count: int) -> list[Result]:
    """`work(first, stop)` over consecutive ranges. It must not depend on where they are cut."""
    # This is lower in worker processes, so that several scans do not crowd each other.
    threads = min(numba.config.NUMBA_NUM_THREADS, _MOST_THREADS)
    if threads == 1:
        return [work(0, count)]
    parts = threads * _PARTS_A_THREAD
    edges = [count * part // parts for part in range(parts + 1)]
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(lambda span: work(*span), pairwise(edges)))


def together(one: Callable[[], Result], other: Callable[[], Other]) -> tuple[Result, Other]:
    """Do two independent things, at once if there are two cores."""
    if numba.config.NUMBA_NUM_THREADS == 1:
        return one(), other()
    with ThreadPoolExecutor(1) as pool:
        later = pool.submit(other)
        return one(), later.result()

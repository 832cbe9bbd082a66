"""One supervised map over items, on this machine or on Dask."""

from calibrate.workers.placement import Workers, open_workers
from calibrate.workers.pools import Pool, map_items
from calibrate.workers.task import (
    CRASH,
    ERROR,
    MISSING_MODULE,
    TIME_LIMIT,
    Answer,
    Failure,
    Isolation,
    Task,
    answer_item,
)

__all__ = [
    "CRASH",
    "ERROR",
    "MISSING_MODULE",
    "TIME_LIMIT",
    "Answer",
    "Failure",
    "Isolation",
    "Pool",
    "Task",
    "Workers",
    "answer_item",
    "map_items",
    "open_workers",
]

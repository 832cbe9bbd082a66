"""Lists as a reader would say them."""

from collections.abc import Iterable


def listed(names: Iterable[str], most: int = 8) -> str:
    *first, last = names
    if len(first) >= most:
        first, last = first[: most - 1], f"{len(first) + 2 - most} more"
    return f"{', '.join(first)} and {last}" if first else last

"""Refusals that every cloud reader shares."""

from pathlib import Path

from calibrate.errors import InputError

POINT_LIMIT = 200_000_000


def check_count(path: Path, count: int) -> None:
    if count > POINT_LIMIT:
        raise InputError(
            f"{path}: about {count:,} points is over the limit of {POINT_LIMIT:,}; "
            "cut out one tree, or thin the cloud to 3 mm"
        )


def truncated(path: Path, promised: int, found: int | None = None) -> InputError:
    held = "it ends before the last" if found is None else f"it holds {max(found, 0):,}"
    return InputError(
        f"{path}: the file is truncated: its header promises {promised:,} points, but {held}; "
        "copy or export it again"
    )


def damaged(path: Path, kind: str, error: Exception) -> InputError:
    cause = str(error).strip().partition("\n")[0]
    return InputError(
        f"{path}: the {kind} file is truncated or damaged ({cause}); copy or export it again"
    )

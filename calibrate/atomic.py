"""Writing files so that a reader sees the old content or the new, never a part."""

import os
import re
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from calibrate.errors import warn

PARTIAL_PREFIX = ".partial-"
_PARTIAL_NAME = re.compile(rf"{re.escape(PARTIAL_PREFIX)}(\d{{1,9}})-(.+)")
# On Windows a file cannot be replaced while another program has it open. A virus scanner or a
# synchronised folder lets go of it within these waits; a spreadsheet does not.
_WAITS_S = (0.02, 0.1, 0.3)
_IS_OPEN = "is open in another program, such as Excel, or is read-only"


@contextmanager
def replacing(path: Path, *, or_beside: bool = False) -> Iterator[Path]:
    """Yield a temporary path with the same suffix, which becomes `path` on success.

    With `or_beside`, a `path` that is open in another program is no error: the content is saved
    as its `newer_copy`, with a warning.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    remove_partial_files(path.parent, lambda name: name == path.name)
    partial = path.with_name(f"{PARTIAL_PREFIX}{os.getpid()}-{path.name}")
    try:
        yield partial
        with partial.open("rb+") as written:
            os.fsync(written.fileno())
        if or_beside:
            _move_here_or_beside(partial, path)
        else:
            _move(partial, path)
    except OSError as error:
        if error.filename is None or str(partial) in map(str, (error.filename, error.filename2)):
            error.filename, error.filename2 = str(path), None
        raise
    finally:
        partial.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with replacing(path) as partial:
        partial.write_text(text, encoding="utf-8", newline="\n")


def newer_copy(path: Path) -> Path:
    """Where the content of `path` goes for as long as that file cannot be replaced."""
    return path.with_stem(f"{path.stem} (newer)")


def remove_outdated(path: Path) -> None:
    """Delete a file that no longer holds, or say so if it is open in another program."""
    for each in (path, newer_copy(path)):
        try:
            each.unlink(missing_ok=True)
        except PermissionError:
            warn(f"{each} is out of date, but {_IS_OPEN}; close it and delete it")


def remove_partial_files(folder: Path, is_ours: Callable[[str], bool]) -> None:
    """Delete what killed processes had written of the files whose names `is_ours` accepts.

    Other names are left, since a process on another machine may be writing to the same folder.
    """
    with suppress(OSError):  # Tidying is never worth an error.
        for name in os.listdir(folder):  # noqa: PTH208 - a Path for each of thousands is slow
            found = _PARTIAL_NAME.fullmatch(name)
            if found and is_ours(found[2]) and not _is_running(int(found[1])):
                (folder / name).unlink(missing_ok=True)


def _is_running(pid: int) -> bool:
    import psutil

    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.Error as error:
        return not isinstance(error, psutil.NoSuchProcess)


def _move(partial: Path, path: Path) -> None:
    for wait_s in _WAITS_S:
        with suppress(PermissionError):
            partial.replace(path)
            return
        time.sleep(wait_s)
    try:
        partial.replace(path)
    except PermissionError as error:
        if path.is_file():
            error.strerror = f"{_IS_OPEN}; close it and run the command again"
        raise


def _move_here_or_beside(partial: Path, path: Path) -> None:
    copy = newer_copy(path)
    try:
        _move(partial, path)
    except PermissionError:
        if not path.is_file():
            raise
        try:
            _move(partial, copy)
            rescue = f"The new content is in '{copy.name}' beside it."
        except PermissionError:
            rescue = f"So does '{copy.name}'."
        warn(
            f"{path} {_IS_OPEN}, so it keeps its old content. {rescue} "
            "Close it and run the command again to bring it up to date"
        )
    else:
        remove_outdated(copy)

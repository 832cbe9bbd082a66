"""What the package raises and warns when the user's input is at fault."""

import difflib
import errno
import traceback
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from calibrate.notes import Note

_DISK_IS_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_EXHAUSTED = (*_DISK_IS_FULL, errno.ENOMEM, errno.EMFILE, errno.ENFILE, errno.EIO)


class InputError(ValueError):
    """Bad input. The message names the file, the place, the cause and the mend."""


class NotGiven(InputError):
    """The model does not give something that a target has."""


class InputWarning(UserWarning):
    """Input that was usable, but not quite as given."""


def warn(message: str | Note) -> None:
    warnings.warn(str(message), InputWarning, stacklevel=2)


def raise_outside_cause(error: BaseException) -> None:
    """Raise the interruption or the fault of the machine behind an error, if there is one.

    A signal that arrives inside a kernel comes out wrapped in a SystemError.
    """
    cause: BaseException | None = error
    while cause is not None:
        exhausted = isinstance(cause, OSError) and cause.errno in _EXHAUSTED
        if exhausted or isinstance(cause, KeyboardInterrupt | MemoryError):
            raise cause
        cause = cause.__cause__ or cause.__context__


@contextmanager
def blaming(culprit: str) -> Iterator[None]:
    """Turn an error in code that may be the user's into one message, with where it was raised."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise_outside_cause(error)
        frame = traceback.extract_tb(error.__traceback__)[-1]
        place = f"{frame.filename}, line {frame.lineno}"
        raise InputError(
            f"{culprit} failed with {type(error).__name__}: {error} ({place})"
        ) from error


def unknown_name(kind: str, name: str, known: Iterable[str]) -> str:
    """Say that a name is unknown, and suggest the nearest known one or list them all."""
    by_lower_case = {choice.lower(): choice for choice in known}
    nearest = difflib.get_close_matches(name.lower(), by_lower_case, n=1)
    if nearest:
        return f"unknown {kind} '{name}'; did you mean '{by_lower_case[nearest[0]]}'?"
    return f"unknown {kind} '{name}'; choose from: {', '.join(by_lower_case.values()) or 'none'}"

"""What the package raises and warns when the user's input is at fault."""

import difflib
import warnings
from collections.abc import Iterable


class InputError(ValueError):
    """Bad input. The message names the file, the place, the cause and the mend."""


class InputWarning(UserWarning):
    """Input that was usable, but not quite as given."""


def warn(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=2)


def unknown_name(kind: str, name: str, known: Iterable[str]) -> str:
    """Say that a name is unknown, and suggest the nearest known one or list them all."""
    by_lower_case = {choice.lower(): choice for choice in known}
    nearest = difflib.get_close_matches(name.lower(), by_lower_case, n=1)
    if nearest:
        return f"unknown {kind} '{name}'; did you mean '{by_lower_case[nearest[0]]}'?"
    return f"unknown {kind} '{name}'; choose from: {', '.join(by_lower_case.values()) or 'none'}"

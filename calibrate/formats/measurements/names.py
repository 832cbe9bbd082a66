"""Names of stands, which people type in more than one way."""

import unicodedata
from collections import defaultdict
from collections.abc import Iterable


def as_printed(name: str) -> str:
    """With one plain space for every run of spaces, and without invisible characters."""
    return " ".join(name.replace("\u200b", "").replace("\ufeff", "").split())


def as_compared(name: str) -> str:
    """Also without case, wide letters and a last full stop."""
    return as_printed(unicodedata.normalize("NFKC", name)).casefold().removesuffix(".") or name


def one_spelling(names: Iterable[str]) -> dict[str, str]:
    """For each name, the plainest of those that print as it does."""
    spellings = defaultdict(list)
    for name in set(names):
        spellings[as_printed(name)].append(name)
    return {
        name: printed if len(own) > 1 else name
        for printed, own in spellings.items()
        for name in own
    }


def look_alikes(names: Iterable[str]) -> list[list[str]]:
    """The sets of names that differ only in spaces or in case."""
    spellings = defaultdict(list)
    for name in sorted(set(names)):
        spellings[as_compared(name).replace(" ", "")].append(name)
    return [own for own in spellings.values() if len(own) > 1]

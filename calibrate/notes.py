"""What a reader should know of an input or a result, in a form that code can test too."""

from collections.abc import Mapping
from typing import Any, NamedTuple


class Note(NamedTuple):
    """Code tests a note's `code`, never its words.

    Attributes
    ----------
    code : the kind of note, such as "cut-by-edge"; it is stored, so it never changes
    sentence : what a reader is told
    about : the file, stand or year that it concerns, if it concerns one
    spoils : the measurements that it makes doubtful
    """

    code: str
    sentence: str
    about: str = ""
    spoils: tuple[str, ...] = ()

    def __str__(self) -> str:
        return f"{self.about}: {self.sentence}" if self.about else self.sentence

    def as_record(self) -> dict[str, Any]:
        """For JSON, under the keys that a scan's record has always had."""
        record = {"message": self.sentence, "spoils": list(self.spoils), "code": self.code}
        return record | ({"about": self.about} if self.about else {})

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> "Note":
        """Earlier releases stored no code."""
        spoils = tuple(record.get("spoils", ()))
        return cls(record.get("code", ""), record["message"], record.get("about", ""), spoils)

"""`events.json`: what has happened to a run that its evaluations do not show."""

import json
from pathlib import Path
from typing import Any

from calibrate.atomic import write_text
from calibrate.errors import InputError
from calibrate.formats.text import read_text

EVENTS = "events.json"


def read_events(folder: Path, kind: str) -> list[dict[str, Any]]:
    return _read_all(folder).get(kind, [])


def save_events(folder: Path, kind: str, events: list[dict[str, Any]]) -> None:
    """Replace the events of one kind. A run to which nothing has happened has no such file."""
    known = _read_all(folder)
    if known.get(kind, []) != events:
        write_text(folder / EVENTS, json.dumps(known | {kind: events}, indent=1) + "\n")


def add_event(folder: Path, kind: str, event: dict[str, Any]) -> None:
    if event not in (events := read_events(folder, kind)):
        save_events(folder, kind, [*events, event])


def _read_all(folder: Path) -> dict[str, list[dict[str, Any]]]:
    path = folder / EVENTS
    try:
        return dict(json.loads(read_text(path))) if path.exists() else {}
    except (ValueError, TypeError) as error:
        raise InputError(f"{path}: is damaged ({error}); restore it from a copy") from None

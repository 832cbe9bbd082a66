"""Options that several commands share, and how results are printed."""

import json
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer

from calibrate.errors import InputError

AsJson = Annotated[bool, typer.Option("--json", help="Print JSON instead of a table.")]
Jobs = Annotated[int | None, typer.Option(min=1, help="Worker processes [default: every core].")]
Scheduler = Annotated[
    str | None,
    typer.Option(metavar="ADDRESS", help="Use the workers of this dask.distributed scheduler."),
]
Model = Annotated[int | None, typer.Option(help="Which of a file's models or trees, from 1.")]
Units = Annotated[str | None, typer.Option(help="The file's unit of length, if not m: cm or mm.")]
Rules = Annotated[str | None, typer.Option(help="For example ebh+budview+boost.")]
Settings = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="NAME=VALUE", help="Change a parameter. May be repeated."),
]
Plugins = Annotated[
    list[Path] | None,
    typer.Option(
        "--plugin",
        metavar="FILE",
        help="A Python file with a rule or model of your own, to be run.",
    ),
]


def parse_settings(settings: Sequence[str] | None, flag: str = "--set") -> dict[str, float]:
    values = {}
    for setting in settings or ():
        name, _, number = setting.partition("=")
        try:
            values[name.strip()] = float(number)
        except ValueError:
            raise InputError(f"{flag} {setting}: write NAME=NUMBER, with a decimal point") from None
    return values


@contextmanager
def resumable() -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt:
        print("Stopped. The same command carries on from here.", file=sys.stderr)
        raise


def load_plugins(paths: Sequence[Path] | None) -> None:
    from calibrate.models.registry import load_plugin

    for path in paths or ():
        load_plugin(path)


def print_values(
    values: dict[str, Any], as_json: bool, meanings: dict[str, str] | None = None
) -> None:
    def text(value: Any) -> str:
        if isinstance(value, list):
            return " ".join(f"{share:.3f}" for share in value)
        if isinstance(value, float):
            return f"{value:.5g}"
        return "unknown" if value is None else str(value)

    if as_json:
        print(json.dumps(values, indent=2))
    else:
        width = max(map(len, values))
        for name, value in values.items():
            print(f"{name:{width}}  {text(value):10}  {(meanings or {}).get(name, '')}".rstrip())

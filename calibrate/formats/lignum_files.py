"""The syntax of the C++ LIGNUM's parameter files: read liberally, written within its limits."""

import re
import textwrap
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from calibrate.errors import InputError, warn
from calibrate.formats.parameter_sets import Knots, as_knots
from calibrate.formats.text import SETTINGS_LIMIT_BYTES, read_text

_NUMBER = re.compile(r"[-+]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_COMMENT_WIDTH = 90  # The program's buffer holds under 100 characters.
_SECTIONS = ("Parameters", "Functions", "InitialTree")


@dataclass(frozen=True)
class Firmament:
    """The sky. `blocked_percent` is by band from the horizon, with the zenith as band `bands`."""

    bands: int
    sectors: int
    radiation: float
    blocked_percent: dict[int, float]


def _lines(path: Path) -> list[str]:
    return read_text(path, SETTINGS_LIMIT_BYTES).split("\n")


def _tokens(path: Path) -> list[tuple[int, str]]:
    return [
        (number, token)
        for number, line in enumerate(_lines(path), 1)
        for token in line.partition("#")[0].split()
    ]


def _number(path: Path, line: int, token: str, meaning: str) -> float:
    if not (_NUMBER.fullmatch(token) and abs(float(token)) < 1e100):
        raise InputError(
            f"{path}: line {line}: {meaning} is '{token[:40]}', which is not a number; "
            "write it like 0.25"
        )
    return float(token)


def read_meta_file(path: Path) -> dict[str, str]:
    """The file name that each key, such as Tree or LGMIP, points to."""
    entries = {}
    words = [
        (line, word) for line, token in _tokens(path) for word in re.findall(r"[^:]+|:", token)
    ]
    place = 0
    while place < len(words):
        line, key = words[place]
        following = [word for _, word in words[place + 1 : place + 4]]
        if following[:1] == [":"] and key in _SECTIONS:
            place += 2
        elif following[:1] == [":"] and len(following) > 1 and ":" not in following[1:]:
            entries[key] = following[1]
            place += 3
        else:
            raise InputError(
                f"{path}: line {line}: expected an entry such as 'Tree: Tree.txt' at "
                f"'{key[:40]}'; name a file inside the folder"
            )
    return entries


def read_values(path: Path, known: Collection[str]) -> tuple[dict[str, float], list[str]]:
    """The last value of each known name in a Tree.txt, and the names that are not known."""
    values, others = {}, []
    tokens = iter(_tokens(path))
    for line, name in tokens:
        if name in known:
            line, token = next(tokens, (line, ""))
            values[name] = _number(path, line, token, name)
        elif name[0].isalpha():
            others.append(name[:40])
    if not values:
        raise InputError(f"{path}: holds no parameter; its lines should be like 'LGPpr 0.0007'")
    return values, list(dict.fromkeys(others))


def read_function(path: Path) -> Knots:
    """Read knots up to the first text after them, where the program too stops."""
    numbers: list[float] = []
    lines = _lines(path)
    for line, text in enumerate(lines, 1):
        content, comment, _ = text.partition("#")
        ended = bool(comment)
        for token in content.split():
            if ended := token[0].isalpha() and len(numbers) >= 4 and len(numbers) % 2 == 0:
                break
            numbers.append(_number(path, line, token, "a knot"))
        if len(numbers) % 2 and len(content.split()) > 1:
            raise InputError(f"{path}: line {line}: a knot is two numbers, x and y; mend the line")
        if numbers and (ended or comment):
            if any(_NUMBER.fullmatch(word) for rest in lines[line:] for word in rest.split()[:1]):
                if len(numbers) < 4:
                    raise InputError(
                        f"{path}: line {line}: a comment ends the curve before its second "
                        "knot, as in the C++ program; move it above the knots"
                    )
                warn(
                    f"{path}: line {line}: the text here ends the curve, as in the C++ program, "
                    "so the knots after it are ignored"
                )
            break
    if len(numbers) % 2:
        raise InputError(f"{path}: the last knot has an x but no y; was the file cut off?")
    if len(numbers) < 4:
        raise InputError(f"{path}: a curve needs two or more lines of 'x y'; add the knots")
    return as_knots(list(zip(numbers[::2], numbers[1::2], strict=True)), str(path))


def read_firmament(path: Path) -> Firmament:
    tokens = _tokens(path)
    if len(tokens) < 3 or len(tokens) % 2 == 0:
        raise InputError(
            f"{path}: expected the bands, the sectors and the radiation, and then pairs of "
            "band and percentage; was the file cut off?"
        )
    bands, sectors, radiation = (
        _number(path, *token, meaning)
        for token, meaning in zip(tokens, ("bands", "sectors", "radiation"), strict=False)
    )
    if bands % 1 or sectors % 1:
        raise InputError(f"{path}: line {tokens[0][0]}: bands and sectors must be whole numbers")
    blocked = {}
    for (line, name), token in zip(tokens[3::2], tokens[4::2], strict=True):
        at_zenith = name.lower() == "zenith"
        band = bands if at_zenith else _number(path, line, name, "the band")
        if percent := _number(path, *token, "the percentage"):
            if not (0 < percent <= 100 and (at_zenith or (0 <= band < bands and band % 1 == 0))):
                raise InputError(
                    f"{path}: line {line}: expected a band from 0 to {bands - 1:g}, or zenith, "
                    "and a percentage from 0 to 100"
                )
            blocked[int(band)] = percent
    return Firmament(int(bands), int(sectors), radiation, blocked)


def _plain(number: float) -> str:
    """Every digit, and no exponent, which the program's reader lacks."""
    return np.format_float_positional(float(number) + 0.0, trim="-")


def _text(comment: str, lines: Iterable[str]) -> str:
    comment = comment.encode("ascii", "replace").decode()
    heading = [
        f"# {line}" for line in textwrap.wrap(comment, _COMMENT_WIDTH, break_on_hyphens=False)
    ]
    return "\n".join([*heading, *lines]) + "\n"


def meta_file_text(sections: Mapping[str, Mapping[str, str]], comment: str) -> str:
    lines = []
    for section, entries in sections.items():
        lines += [f"{section}:", *(f"    {key}: {name}" for key, name in entries.items())]
    return _text(comment, lines)


def values_text(values: Mapping[str, float], comment: str) -> str:
    return _text(comment, (f"{name} {_plain(value)}" for name, value in values.items()))


def function_text(knots: Knots, comment: str) -> str:
    return _text(comment, (f"{_plain(x)} {_plain(y)}" for x, y in knots))


def firmament_text(sky: Firmament) -> str:
    names = [*map(str, range(sky.bands)), "zenith"]
    return _text(
        "Bands, sectors a band, radiation (MJ/m2); then the percentage of each band removed",
        [
            *map(_plain, (sky.bands, sky.sectors, sky.radiation)),
            *(f"{name} {_plain(sky.blocked_percent.get(i, 0))}" for i, name in enumerate(names)),
        ],
    )

"""Decoding text files, however they were saved."""

import codecs
import hashlib
import re
import tomllib
from pathlib import Path, PureWindowsPath
from typing import Any

from calibrate.errors import InputError

TEXT_LIMIT_BYTES = 256 * 2**20
SETTINGS_LIMIT_BYTES = 4 * 2**20

_QUOTED_OR_NO_BREAK = re.compile(r"""("[^"\n]*"|'[^'\n]*')|[\xa0\u202f]""")
# Western words have no long run of accented letters, and no symbol before a letter. Text of another
# code page has, when it is read as Windows-1252.
_GARBLED = re.compile(r"[\xc0-\xff]{3}|\b[\xc0-\xff]{2}\b|[£¥³¹¼¾¿\ufffd][^\W\d_]")
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def require_file(path: Path, limit_bytes: int | None = None) -> None:
    """Refuse a path that is missing, a folder, empty or too large."""
    if not path.exists():
        raise InputError(f"{path}: no such file; check the path")
    if not path.is_file():
        raise InputError(f"{path}: is not a file; name a file")
    size_bytes = path.stat().st_size
    if size_bytes == 0:
        raise InputError(f"{path}: the file is empty; save or copy it again")
    if limit_bytes is not None and size_bytes > limit_bytes:
        raise InputError(
            f"{path}: {size_bytes / 2**20:.0f} MiB is over the limit of "
            f"{limit_bytes / 2**20:.0f} MiB for this kind of file; check that it is the right one"
        )


def file_in(folder: Path, name: str) -> Path | None:
    """The file of that name, in any letter case, or None. It must lie inside the folder."""
    relative = PureWindowsPath(name)
    outside = InputError(f"{folder}: '{name}' lies outside the folder; copy the file into it")
    if relative.anchor or ".." in relative.parts:
        raise outside
    path = folder
    for part in relative.parts:
        entries = sorted(path.iterdir()) if path.is_dir() else []
        found = [entry for entry in entries if entry.name.lower() == part.lower()]
        if not found:
            return None
        path = path / part if path / part in found else found[0]
        if not path.resolve().is_relative_to(folder.resolve()):
            raise outside
    return path


def read_head(path: Path, size_bytes: int) -> bytes:
    with path.open("rb") as stream:
        return stream.read(size_bytes)


def detect_encoding(head: bytes) -> str:
    """Name the encoding of a file from its first bytes, or from all of them."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if head.startswith(mark):
            return encoding
    sample = head[:4096]
    for encoding, high_bytes in (("utf-16-le", sample[1::2]), ("utf-16-be", sample[::2])):
        if high_bytes.count(0) > 0.4 * len(sample):
            return encoding
    # A stray byte does not outweigh the letters that are good UTF-8.
    text = codecs.getincrementaldecoder("utf-8")("replace").decode(head)
    beyond_ascii = len(text) - len(text.encode("ascii", "ignore"))
    invalid = text.count("\ufffd") - head.count("\ufffd".encode())
    return "cp1252" if invalid and 2 * invalid >= beyond_ascii else "utf-8"


def garbled_line(content: bytes) -> int | None:
    """The first line that shows the file to be of a code page that cannot be detected."""
    if detect_encoding(content) != "cp1252" or not (found := _GARBLED.search(decode(content))):
        return None
    return found.string.count("\n", 0, found.start()) + 1


def decode(content: bytes, encoding: str | None = None) -> str:
    text = content.decode(encoding or detect_encoding(content), errors="replace")
    return re.sub(r"\r\r?\n|\r", "\n", text).lstrip("\ufeff").rstrip("\x1a")


def read_text(path: Path, limit_bytes: int = TEXT_LIMIT_BYTES, encoding: str | None = None) -> str:
    """Read UTF-8, UTF-16, UTF-32 or Windows-1252, with every kind of line end made plain."""
    require_file(path, limit_bytes)
    text = decode(path.read_bytes(), encoding)
    if "\0" in text:
        raise InputError(f"{path}: holds binary data where text was expected; check the file")
    return text


def read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path, SETTINGS_LIMIT_BYTES)
    # Text pasted from a page or a mail has no-break spaces, which TOML allows only in quotes.
    text = _QUOTED_OR_NO_BREAK.sub(lambda match: match[1] or " ", text)
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        mend = ""
        if re.search(r"'\\'|hex value|Unicode scalar", str(error)):
            mend = "; write a Windows path with / or in single quotes"
        elif re.search("[\u201c\u201d\u201e]", text):
            mend = '; if it has curly quotation marks, make them straight (")'
        raise InputError(f"{path}: not valid TOML: {error}{mend}") from None


def file_hash(path: Path) -> str:
    require_file(path)
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()

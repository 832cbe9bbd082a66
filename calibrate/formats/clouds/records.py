"""PLY and PCD: a text header, then one record per point.

The headers are read here because Open3D answers a truncated file with invented or no points.
"""

import struct
from pathlib import Path
from typing import Literal

import numpy as np

from calibrate.arrays import Floats
from calibrate.errors import InputError, warn
from calibrate.formats.clouds.delimited import Layout, read_rows
from calibrate.formats.clouds.limits import check_count, truncated
from calibrate.formats.clouds.open3d_library import load_open3d

_HEADER_LIMIT_LINES = 1000
_COARSEST_STEP = 0.005
_PLY_TYPES = {
    "char": "i1",
    "uchar": "u1",
    "short": "i2",
    "ushort": "u2",
    "int": "i4",
    "uint": "u4",
    "float": "f4",
    "double": "f8",
}
_PLY_BYTE_ORDERS: dict[str, Literal["=", "<", ">"]] = {
    "ascii": "=",
    "binary_little_endian": "<",
    "binary_big_endian": ">",
}


def read_ply(path: Path) -> Floats:
    lines, offset = _header(path, "end_header")
    skipped_lines = len(lines)
    try:
        storage = next(words[1] for words in lines if words[:1] == ["format"])
        elements: list[tuple[str, int, list[list[str]]]] = []
        for words in lines:
            if words[:1] == ["element"]:
                elements.append((words[1], int(words[2]), []))
            elif words[:1] == ["property"]:
                elements[-1][2].append(words[1:])
        for name, count, properties in elements:
            names = [words[-1] for words in properties]
            order = _PLY_BYTE_ORDERS[storage]
            types = [np.dtype(_PLY_TYPES.get(w[0], w[0])).newbyteorder(order) for w in properties]
            if name == "vertex":
                break
            offset += count * sum(kind.itemsize for kind in types)
            skipped_lines += count
        else:
            raise ValueError("no vertex element")
    except (StopIteration, LookupError, ValueError, TypeError) as error:
        raise _bad_header(path, error) from None
    columns = _coordinate_columns(path, names, count)
    if storage == "ascii":
        return _read_text(path, Layout(skipped_lines, columns), count)
    return _read_binary(path, offset, types, columns, count)


def read_pcd(path: Path) -> Floats:
    lines, offset = _header(path, "data")
    header = {words[0]: words[1:] for words in lines if words}
    try:
        repeats = [int(n) for n in header.get("count", ["1"] * len(header["fields"]))]
        if max(repeats) > 10_000:
            raise ValueError(f"a field of {max(repeats)} values")
        names, types = [], []
        for name, kind, size, repeat in zip(
            header["fields"], header["type"], header["size"], repeats, strict=True
        ):
            names += [name] * repeat
            types += [np.dtype(f"<{kind}{size}")] * repeat
        count = int(header["width"][0]) * int(header.get("height", ["1"])[0])
        storage = header["data"][0]
    except (LookupError, ValueError, TypeError) as error:
        raise _bad_header(path, error) from None
    columns = _coordinate_columns(path, names, count)
    if storage == "ascii":
        return _read_text(path, Layout(len(lines), columns), count)
    if storage == "binary":
        return _read_binary(path, offset, types, columns, count)
    with path.open("rb") as file:
        file.seek(offset)
        (packed_bytes,) = struct.unpack("<I", file.read(4).ljust(4, b"\xff"))
    if offset + 8 + packed_bytes > path.stat().st_size:
        raise truncated(path, count)
    cloud = load_open3d().t.io.read_point_cloud(str(path), format="pcd")
    if cloud.is_empty():
        raise InputError(f"{path}: the compressed points are damaged; copy or export it again")
    return _in_double_precision(path, cloud.point.positions.numpy())


def _header(path: Path, last_word: str) -> tuple[list[list[str]], int]:
    """The header's lines as lower-case words, and the offset of what follows."""
    lines = []
    with path.open("rb") as file:
        for _ in range(_HEADER_LIMIT_LINES):
            lines.append(file.readline(4096).decode("latin-1").lower().split())
            if lines[-1][:1] == [last_word]:
                return lines, file.tell()
    raise InputError(f"{path}: the file is truncated within its header; copy or export it again")


def _bad_header(path: Path, error: Exception) -> InputError:
    return InputError(f"{path}: the header is not valid ({error}); export the cloud again")


def _coordinate_columns(path: Path, names: list[str], count: int) -> tuple[int, ...]:
    if not {"x", "y", "z"} <= set(names):
        raise InputError(f"{path}: its points have no x, y and z; export them with coordinates")
    if count <= 0:
        raise InputError(f"{path}: holds no points; export the cloud again")
    check_count(path, count)
    return tuple(names.index(name) for name in "xyz")


def _read_text(path: Path, layout: Layout, count: int) -> Floats:
    points = read_rows(path, layout, count)
    if len(points) < count:
        raise truncated(path, count, len(points))
    return points


def _read_binary(
    path: Path, offset: int, types: list[np.dtype], columns: tuple[int, ...], count: int
) -> Floats:
    record = np.dtype([(str(index), kind) for index, kind in enumerate(types)])
    room = (path.stat().st_size - offset) // record.itemsize
    if room < count:
        raise truncated(path, count, room)
    records = np.memmap(path, record, "r", offset, (count,))
    return _in_double_precision(path, np.column_stack([records[str(i)] for i in columns]))


def _in_double_precision(path: Path, points: Floats) -> Floats:
    if points.dtype.kind == "f":
        step = np.spacing(np.abs(points).max(initial=0, where=np.isfinite(points)))
        if step > _COARSEST_STEP:
            warn(
                f"{path}: single precision has rounded its coordinates to steps of {step:.2g}; "
                "export map coordinates as LAS or in double precision"
            )
    return np.array(points, dtype=np.float64)

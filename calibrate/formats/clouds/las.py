"""LAS and LAZ, with the units and the flags that the file states."""

import io
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from calibrate.arrays import Flags, Floats
from calibrate.errors import InputError, warn
from calibrate.formats.clouds.limits import check_count, damaged, truncated
from calibrate.formats.text import read_head

_CHUNK_POINTS = 1_000_000
_RECORD_HEADER_BYTES = 54
_NOISE_CLASSES = (7, 18)  # low and high noise (ASPRS, LAS 1.4, table 17)
_ATTRIBUTES_RECORD = b"LASF_Spec".ljust(16, b"\0") + struct.pack("<H", 4)


@contextmanager
def open_las(path: Path) -> Iterator[Any]:
    """Give laspy's reader of a checked file. Damage met while reading becomes an InputError."""
    import laspy

    try:
        _check_records(path)
        with _reader(path) as reader:
            header, count = reader.header, reader.header.point_count
            check_count(path, count)
            room = (path.stat().st_size - header.offset_to_point_data) // header.point_format.size
            if not header.are_points_compressed and room < count:
                raise truncated(path, count, room)
            yield reader
    except InputError:
        raise
    except (laspy.LaspyException, RuntimeError, ValueError, struct.error) as error:
        raise damaged(path, "LAS", error) from None


def read_las(path: Path) -> Floats:
    """The points that are neither withheld nor classed as noise, in the file's units."""
    with open_las(path) as reader:
        count, filled = reader.header.point_count, 0
        points, flagged = np.empty((count, 3)), np.empty(count, bool)
        for chunk in reader.chunk_iterator(_CHUNK_POINTS):
            rows = slice(filled, filled + len(chunk))
            points[rows, 0], points[rows, 1], points[rows, 2] = chunk.x, chunk.y, chunk.z
            flagged[rows] = is_flagged(chunk)
            filled += len(chunk)
    if filled < count:
        raise truncated(path, count, filled)
    if count and flagged.all():  # Some programs keep a tree's number in its class.
        warn(f"{path}: every point is marked as withheld or as noise, so the marks were ignored")
        return points
    return points[~flagged] if flagged.any() else points


def is_flagged(chunk: Any) -> Flags:
    """Which of laspy's points are withheld or classed as noise."""
    return np.asarray(chunk.withheld, bool) | np.isin(chunk.classification, _NOISE_CLASSES)


def _check_records(path: Path) -> None:
    """laspy would loop over a damaged count of records for minutes."""
    (records,) = struct.unpack_from("<I", read_head(path, 104), 100)
    if records * _RECORD_HEADER_BYTES > path.stat().st_size:
        raise ValueError(f"its header lists {records:,} records")


class _WithoutAttributes(io.BufferedReader):
    """A file as it would be if its header did not describe the points' extra attributes."""

    def read(self, size: int | None = -1, /) -> bytes:
        return super().read(size).replace(_ATTRIBUTES_RECORD, bytes(len(_ATTRIBUTES_RECORD)), 1)


def _reader(path: Path) -> Any:
    """A faulty description of the extra attributes does not spoil the coordinates."""
    import laspy

    try:
        reader = laspy.open(path, read_evlrs=False)
    except (laspy.LaspyException, ValueError):
        reader = laspy.open(_WithoutAttributes(io.FileIO(path)), read_evlrs=False)
    dimensions = reader.header.point_format.dimensions
    taken = {"bit_fields", "raw_classification", "classification_flags"}
    for place, dimension in enumerate(dimensions):
        if dimension.name in taken:
            dimensions[place] = dimension._replace(name=f"{dimension.name}_{place}")
        taken.add(dimension.name)
    return reader

"""LAS, LAZ and E57, through their libraries."""

import struct
from pathlib import Path

import numpy as np

from calibrate.arrays import Floats
from calibrate.errors import InputError
from calibrate.formats.clouds.limits import check_count, truncated
from calibrate.formats.text import read_head

_CHUNK_POINTS = 1_000_000
_LAS_RECORD_HEADER_BYTES = 54


def read_las(path: Path) -> Floats:
    import laspy

    try:
        _check_las_records(path)
        with laspy.open(path, read_evlrs=False) as reader:
            header, count = reader.header, reader.header.point_count
            check_count(path, count)
            room = (path.stat().st_size - header.offset_to_point_data) // header.point_format.size
            if not header.are_points_compressed and room < count:
                raise truncated(path, count, room)
            points, filled = np.empty((count, 3)), 0
            for chunk in reader.chunk_iterator(_CHUNK_POINTS):
                points[filled : filled + len(chunk)] = np.column_stack([chunk.x, chunk.y, chunk.z])
                filled += len(chunk)
    except InputError:
        raise
    except (laspy.LaspyException, RuntimeError, ValueError, struct.error) as error:
        raise _damaged(path, "LAS", error) from None
    if filled < count:
        raise truncated(path, count, filled)
    return points


def _check_las_records(path: Path) -> None:
    """laspy would loop over a damaged count of records for minutes."""
    (records,) = struct.unpack_from("<I", read_head(path, 104), 100)
    if records * _LAS_RECORD_HEADER_BYTES > path.stat().st_size:
        raise ValueError(f"its header lists {records:,} records")


def read_e57(path: Path) -> Floats:
    """Merge every scan in the file, each moved by its own pose."""
    try:
        import pye57
    except ImportError:
        raise InputError(f"{path}: reading E57 needs an extra; run: pip install pye57") from None
    scans = [np.empty((0, 3))]
    try:
        with pye57.E57(str(path)) as file:
            counts = [file.get_header(index).point_count for index in range(file.scan_count)]
            check_count(path, sum(counts))
            for index in np.flatnonzero(counts).tolist():
                scan = file.read_scan(index, ignore_missing_fields=True)
                scans.append(np.column_stack([scan[f"cartesian{name}"] for name in "XYZ"]))
    except InputError:
        raise
    except Exception as error:  # pye57 raises the bare class for a scan without coordinates.
        raise _damaged(path, "E57", error) from None
    return np.concatenate(scans)


def _damaged(path: Path, kind: str, error: Exception) -> InputError:
    cause = str(error).strip().partition("\n")[0]
    return InputError(
        f"{path}: the {kind} file is truncated or damaged ({cause}); copy or export it again"
    )

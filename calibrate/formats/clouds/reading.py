"""Telling a cloud's format from its content, and reading it in double precision."""

import re
from collections.abc import Callable
from os import PathLike
from pathlib import Path

import numpy as np

from calibrate.arrays import Floats
from calibrate.errors import InputError
from calibrate.formats.clouds.delimited import looks_like_cloud, read_delimited
from calibrate.formats.clouds.records import read_pcd, read_ply
from calibrate.formats.clouds.survey import read_e57, read_las
from calibrate.formats.text import read_head, require_file
from calibrate.formats.units import LENGTH, per_base_unit

_SIGNATURES: tuple[tuple[bytes, Callable[[Path], Floats]], ...] = (
    (rb"LASF", read_las),
    (rb"ASTM-E57", read_e57),
    (rb"(\xef\xbb\xbf)?ply\s", read_ply),
    (rb"(\xef\xbb\xbf)?(#[^\n]*\n|VERSION[^\n]*\n)*FIELDS\s", read_pcd),
)


def _signed_reader(path: Path) -> Callable[[Path], Floats] | None:
    head = read_head(path, 4096)
    return next((read for signature, read in _SIGNATURES if re.match(signature, head)), None)


def is_cloud(path: str | PathLike[str]) -> bool:
    """Whether the first bytes of a file are those of a point cloud."""
    path = Path(path)
    return path.is_file() and (_signed_reader(path) is not None or looks_like_cloud(path))


def read_cloud(path: str | PathLike[str], units: str = "m") -> Floats:
    """Return the (n, 3) points of a file, in metres. `units` are those of the file."""
    path = Path(path)
    per_metre = per_base_unit(units, LENGTH, str(path))
    require_file(path)
    points = (_signed_reader(path) or read_delimited)(path)
    # Scanners that keep their grid write NaN for a ray that met nothing.
    returned = np.isfinite(points).all(axis=1)
    if not returned.any():
        raise InputError(f"{path}: holds no points; export the cloud again")
    if not returned.all():
        points = points[returned]
    points /= per_metre
    return points

"""Telling a cloud's format from its content, and reading it in double precision."""

import re
from collections.abc import Callable
from os import PathLike
from pathlib import Path

import numpy as np

from calibrate.arrays import Floats
from calibrate.errors import InputError, warn
from calibrate.formats.clouds.delimited import looks_like_cloud, read_delimited
from calibrate.formats.clouds.e57 import read_e57
from calibrate.formats.clouds.las import read_las
from calibrate.formats.clouds.las_units import stated_units_m
from calibrate.formats.clouds.ptx import is_ptx, read_ptx
from calibrate.formats.clouds.records import read_pcd, read_ply
from calibrate.formats.text import read_head, require_file
from calibrate.formats.units import LENGTH, per_base_unit

_SAME_UNIT = 1e-4  # The US survey foot is the foot, for a tree.
_SIGNATURES: tuple[tuple[bytes, Callable[[Path], Floats]], ...] = (
    (rb"LASF", read_las),
    (rb"ASTM-E57", read_e57),
    (rb"(\xef\xbb\xbf)?ply\s", read_ply),
    (rb"(\xef\xbb\xbf)?(#[^\n]*\n|VERSION[^\n]*\n)*FIELDS\s", read_pcd),
)


def signed_reader(path: Path) -> Callable[[Path], Floats] | None:
    head = read_head(path, 4096)
    signed = (read for signature, read in _SIGNATURES if re.match(signature, head))
    return next(signed, read_ptx if is_ptx(head) else None)


def is_cloud(path: str | PathLike[str]) -> bool:
    """Whether the first bytes of a file are those of a point cloud."""
    path = Path(path)
    return path.is_file() and (signed_reader(path) is not None or looks_like_cloud(path))


def metres_per_unit(path: Path, units: str | None) -> Floats:
    """The length of a unit of x, y and z: as given, or else as the file states, or else 1 m."""
    given_m = None if units is None else np.full(3, 1 / per_base_unit(units, LENGTH, str(path)))
    require_file(path)
    stated_m = stated_units_m(path) if signed_reader(path) is read_las else None
    if given_m is None:
        return np.ones(3) if stated_m is None else stated_m
    if stated_m is not None and not np.allclose(stated_m, given_m, rtol=_SAME_UNIT):
        warn(
            f"{path}: was read in {units} as asked, but its header gives x and y a unit of "
            f"{stated_m[0]:.4g} m and z one of {stated_m[2]:.4g} m; to use those, give no units"
        )
    return given_m


def read_cloud(path: str | PathLike[str], units: str | None = None) -> Floats:
    """Return the (n, 3) points of a file, in metres. `units` override what the file states."""
    path = Path(path)
    unit_m = metres_per_unit(path, units)
    points = (signed_reader(path) or read_delimited)(path)
    # Scanners that keep their grid write NaN for a ray that met nothing.
    returned = np.isfinite(points).all(axis=1)
    if not returned.any():
        raise InputError(f"{path}: holds no points; export the cloud again")
    if not returned.all():
        points = points[returned]
    points *= unit_m
    return points

"""E57: several scans, each with the pose of its scanner."""

from pathlib import Path
from typing import Any

import numpy as np

from calibrate.arrays import Floats
from calibrate.errors import InputError
from calibrate.formats.clouds.limits import check_count, damaged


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
                scan = file.read_scan(index, ignore_missing_fields=True, transform=False)
                node = file.get_header(index).node
                # pye57 takes the parts of a pose in the order in which they were stored.
                rotation = _part_of_pose(node, "rotation", {"w": 1, "x": 0, "y": 0, "z": 0})
                shift = _part_of_pose(node, "translation", {"x": 0, "y": 0, "z": 0})
                scans.append(file.to_global(_cartesian(scan), rotation, shift))
    except InputError:
        raise
    except Exception as error:  # pye57 raises the bare class for a scan without coordinates.
        raise damaged(path, "E57", error) from None
    return np.concatenate(scans)


def _part_of_pose(scan: Any, part: str, defaults: dict[str, float]) -> Floats:
    if not (scan.isDefined("pose") and scan["pose"].isDefined(part)):
        return np.array(list(defaults.values()), float)
    return np.array([scan["pose"][part][name].value() for name in defaults], float)


def _cartesian(scan: dict[str, Floats]) -> Floats:
    if "cartesianX" in scan:
        return np.column_stack([scan[f"cartesian{name}"] for name in "XYZ"])
    from pye57.utils import convert_spherical_to_cartesian

    names = ("Range", "Azimuth", "Elevation")
    return convert_spherical_to_cartesian(np.column_stack([scan[f"spherical{n}"] for n in names]))

"""Writing virtual scans, each labelled as simulated inside the file."""

from pathlib import Path

import numpy as np

from calibrate.arrays import Floats
from calibrate.atomic import replacing
from calibrate.errors import InputError
from calibrate.formats.text import read_head

SIMULATED_LABEL = "simulated scan by calibrate"
_LAS_STEP_M = 0.0001


def _write_las(points: Floats, path: Path) -> None:
    import laspy

    header = laspy.LasHeader(point_format=0, version="1.2")
    header.system_identifier = SIMULATED_LABEL
    header.offsets, header.scales = np.floor(points.min(axis=0)), np.full(3, _LAS_STEP_M)
    cloud = laspy.LasData(header)
    cloud.x, cloud.y, cloud.z = points.T
    cloud.write(path)


def _write_ply(points: Floats, path: Path) -> None:
    header = (
        f"ply\nformat binary_little_endian 1.0\ncomment {SIMULATED_LABEL}\n"
        f"element vertex {len(points)}\n"
        "property double x\nproperty double y\nproperty double z\nend_header\n"
    )
    with path.open("wb") as file:
        file.write(header.encode())
        points.astype("<f8", copy=False).tofile(file)


def _write_text(points: Floats, path: Path) -> None:
    delimiter = "," if path.suffix.lower() == ".csv" else " "
    header = f"# {SIMULATED_LABEL}\n{delimiter.join('xyz')}"
    np.savetxt(path, points, fmt="%.4f", delimiter=delimiter, header=header, comments="")


_WRITERS = {
    ".laz": _write_las,
    ".las": _write_las,
    ".ply": _write_ply,
    ".xyz": _write_text,
    ".txt": _write_text,
    ".csv": _write_text,
}


def is_simulated(path: Path) -> bool:
    return SIMULATED_LABEL.encode() in read_head(path, 256)


def check_writable(path: Path) -> None:
    """Refuse an unknown format, and a path that holds anything but an earlier virtual scan."""
    if path.suffix.lower() not in _WRITERS:
        raise InputError(
            f"{path}: cannot write a cloud as '{path.suffix}'; end it in {', '.join(_WRITERS)}"
        )
    if path.exists() and not (path.is_file() and is_simulated(path)):
        raise InputError(f"{path}: exists and is not a virtual scan; choose another name")


def write_simulated_cloud(points: Floats, path: Path) -> None:
    check_writable(path)
    with replacing(path) as partial:
        _WRITERS[path.suffix.lower()](points, partial)

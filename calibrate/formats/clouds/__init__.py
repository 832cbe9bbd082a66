"""Point clouds: LAS, LAZ, PLY, PCD, E57, PTX, PTS and delimited text."""

from calibrate.formats.clouds.limits import POINT_LIMIT
from calibrate.formats.clouds.reading import is_cloud, metres_per_unit, read_cloud
from calibrate.formats.clouds.writing import check_writable, is_simulated, write_simulated_cloud

__all__ = [
    "POINT_LIMIT",
    "check_writable",
    "is_cloud",
    "is_simulated",
    "metres_per_unit",
    "read_cloud",
    "write_simulated_cloud",
]

"""Tables of measured trees, or of the means of stands."""

from calibrate.formats.measurements.reading import (
    COLUMNS_NOT_READ,
    MeasurementTable,
    read_measurements,
)

__all__ = ["COLUMNS_NOT_READ", "MeasurementTable", "read_measurements"]

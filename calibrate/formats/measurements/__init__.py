"""Tables of measured trees, or of the means of stands."""

from calibrate.formats.measurements.reading import MeasurementTable, read_measurements

__all__ = ["MeasurementTable", "read_measurements"]

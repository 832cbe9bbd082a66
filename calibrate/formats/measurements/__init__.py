"""Tables of measured trees, or of the means of stands. `reading.py` lists the steps."""

from calibrate.formats.measurements.reading import MeasurementTable, read_measurements
from calibrate.formats.measurements.unread import COLUMNS_NOT_READ, hint_among_unread, likely_header

__all__ = [
    "COLUMNS_NOT_READ",
    "MeasurementTable",
    "hint_among_unread",
    "likely_header",
    "read_measurements",
]

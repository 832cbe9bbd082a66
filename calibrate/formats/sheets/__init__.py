"""Tables as they are really saved: delimited text in any dialect, and Excel workbooks."""

from calibrate.formats.sheets.reading import Sheet, read_sheet, sheet_from_text

__all__ = ["Sheet", "read_sheet", "sheet_from_text"]

"""The cells of an Excel workbook."""

import warnings
import zipfile
from pathlib import Path
from typing import Any

from calibrate.errors import InputError, unknown_name
from calibrate.formats.sheets.splitting import Row, trimmed

UNPACKED_LIMIT_BYTES = 128 * 2**20
CELL_LIMIT = 5_000_000
_ZIP_MARK, _OLD_EXCEL_MARK = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


def is_workbook(head: bytes) -> bool:
    return head.startswith((_ZIP_MARK, _OLD_EXCEL_MARK))


def read_workbook(path: Path, sheet: str | None) -> dict[str, list[Row]]:
    """Return the rows of one sheet, or of all that are visible, by the sheet's name."""
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(part.file_size for part in archive.infolist()) > UNPACKED_LIMIT_BYTES:
                raise InputError(
                    f"{path}: unpacks to over {UNPACKED_LIMIT_BYTES // 2**20} MiB, the limit "
                    "for a workbook; save the one sheet as CSV"
                )
        values, formulas = (_cells(path, sheet, computed) for computed in (True, False))
    except (InputError, PermissionError):
        raise
    except Exception:  # The library passes on whatever a damaged part makes its parsers raise.
        raise InputError(
            f"{path}: is not a whole .xlsx workbook (it may be .xls, .ods, locked or cut off); "
            "save it again as .xlsx or CSV"
        ) from None
    # A formula that was never computed shows as itself, so that it is not taken for a blank.
    return {
        name: [
            (number, cells)
            for number, (row, typed) in enumerate(zip(rows, formulas[name], strict=True), 1)
            if any(cells := trimmed([_text(*pair) for pair in zip(row, typed, strict=True)]))
        ]
        for name, rows in values.items()
    }


def _text(value: tuple[Any, str], typed: tuple[Any, str]) -> str:
    content, kind = value
    if content is None and kind != "str":  # "str" marks a formula that gave empty text.
        content = typed[0]
    return "" if content is None else str(content)


def _cells(path: Path, sheet: str | None, computed: bool) -> dict[str, list[list[Any]]]:
    import openpyxl

    with path.open("rb") as stream, warnings.catch_warnings(action="ignore"):
        book = openpyxl.load_workbook(stream, read_only=True, data_only=computed, keep_links=False)
        pages = [page for page in book.worksheets if page.sheet_state == "visible"]
        if sheet is not None:
            pages = [page for page in book.worksheets if page.title.lower() == sheet.lower()]
            if not pages:
                raise InputError(f"{path}: {unknown_name('sheet', sheet, book.sheetnames)}")
        sheets: dict[str, list[list[Any]]] = {}
        count = 0
        for page in pages:
            page.reset_dimensions()  # Some programs state them wrongly.
            rows = sheets[page.title] = []
            for row in page.iter_rows():
                rows.append([(cell.value, cell.data_type) for cell in row])
                count += len(row) + 1
                if count > CELL_LIMIT:
                    raise InputError(
                        f"{path}: has over {CELL_LIMIT:,} cells, the limit for a workbook; "
                        "save the one sheet as CSV"
                    )
        return sheets

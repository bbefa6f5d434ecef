"""Excel workbooks, as rows of text."""

import io
import re
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from datetime import datetime
from itertools import islice

from netmodel.errors import quote
from netmodel.fields import Model
from netmodel.files.table import MOST_TITLE_LINES, Row, recognised
from netmodel.files.text import check_size, notice, plain_spaces

ZIP_MAGIC, XLS_MAGIC = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_MOST_ROWS = 1_048_576
_HIGH_ROW = re.compile(rb"""[<:]row\b[^<>]{0,500}?(?<![\w:])r\s*=\s*["']0*(\d{7,})""")


def sheet_rows(data: bytes, model: type[Model]) -> list[Row]:
    """The rows of the first sheet that has a header for a model, or else of the first sheet."""
    if data.startswith(XLS_MAGIC):
        raise ValueError("an old or encrypted Excel file; save it as .xlsx, with no password")
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            unpacked = sum(entry.file_size for entry in archive.infolist())
            check_size(unpacked, "unpacked, it")
            _check_row_numbers(archive)
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        raise ValueError(f"a damaged .xlsx file: {error}") from None
    try:
        with warnings.catch_warnings(action="ignore"):  # of styles, which do not matter here
            sheets = dict(_sheets(data))
    except Exception as error:  # openpyxl lets through whatever its parsers raise
        raise ValueError(f"not an .xlsx workbook that can be read: {error}") from None
    tables = [
        name
        for name, rows in sheets.items()
        if any(recognised(cells, model) > 1 for _, cells in islice(rows, MOST_TITLE_LINES))
    ]
    chosen = next(iter(tables or sheets), "")
    if others := [quote(name) for name, rows in sheets.items() if rows and name != chosen]:
        notice(f"only the sheet {quote(chosen)} is read, and not {', '.join(others)}")
    for line, cells in sheets.get(chosen, []):
        if None in cells:
            raise ValueError(f"line {line}: a formula has no stored result; save it from Excel")
    return sheets.get(chosen, [])


def _check_row_numbers(archive: zipfile.ZipFile) -> None:
    """openpyxl goes through every row up to the last, however few of them are there."""
    for name in archive.namelist():
        for number in _HIGH_ROW.findall(archive.read(name)):
            if len(number) > 7 or int(number) > _MOST_ROWS:
                raise ValueError(f"it has a row beyond Excel's last, which is {_MOST_ROWS:,}")


def _sheets(data: bytes) -> Iterator[tuple[str, list[Row]]]:
    from openpyxl import load_workbook  # slow to import, and seldom needed

    results, formulas = (
        load_workbook(io.BytesIO(data), read_only=True, data_only=only) for only in (True, False)
    )
    for sheet, twin in zip(results.worksheets, formulas.worksheets, strict=True):
        for one in sheet, twin:
            one.reset_dimensions()  # some programs state a wrong size
        rows = []
        for line, both in enumerate(zip(sheet.iter_rows(), twin.values, strict=True), 1):
            cells = [
                None
                if given and cell.value is None and cell.data_type == "n"
                else _text(cell.value)
                for cell, given in zip(*both, strict=True)
            ]
            if line > _MOST_ROWS:
                raise ValueError("it has a row beyond Excel's last")
            if any(cell is None or cell.strip() for cell in cells):
                rows.append((line, cells))
        yield sheet.title, rows


def _text(value: object) -> str:
    if isinstance(value, datetime):
        return value.isoformat()
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return "" if value is None else plain_spaces(str(value))

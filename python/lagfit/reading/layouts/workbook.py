"""Turn each sheet of an xlsx workbook into rows of text cells."""

import datetime
import io
import warnings
import zipfile
from pathlib import Path

from lagfit.errors import InputError
from lagfit.reading.layouts.cells import COMMENT, MAX_BYTES, Cells, check_size


def sheet_cells(path: Path, content: bytes) -> list[Cells]:
    import openpyxl

    sheets, count = [], 0
    try:
        unpacked = sum(item.file_size for item in zipfile.ZipFile(io.BytesIO(content)).infolist())
        if unpacked > MAX_BYTES:
            raise InputError(f"{path} unpacks to over {MAX_BYTES / 1e6:g} MB; save it as CSV")
        with warnings.catch_warnings(action="ignore"):  # of styles that instruments leave out
            book = openpyxl.load_workbook(io.BytesIO(content), True, data_only=True)
            for sheet in book.worksheets:
                sheet.reset_dimensions()
                sheets.append(cells := Cells(sheet=sheet.title * (len(book.worksheets) > 1)))
                for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
                    check_size(path, number, count := count + len(values))
                    row = [_text(value, book.epoch.year) for value in values]
                    if row and COMMENT.match(row[0]):
                        cells.comments[number] = " ".join(row).lstrip("#%/ ")
                    elif any(row):
                        cells.rows.append(row)
                        cells.lines.append(number)
    except InputError:
        raise
    except Exception as error:  # openpyxl lets its parsers' errors through
        raise InputError(f"{path} is not a readable xlsx workbook; save it as CSV") from error
    return sheets


def _text(value: object, epoch: int) -> str:
    # A duration beyond 24 hours in a format for times of day is a date just after the epoch.
    zero = datetime.datetime(1904, 1, 1) if epoch == 1904 else datetime.datetime(1899, 12, 31)
    if isinstance(value, datetime.datetime) and (value - zero).days < 59:
        value -= zero
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(round(value.total_seconds(), 3), 60)
        return f"{int(minutes // 60)}:{int(minutes % 60):02}:{seconds:06.3f}"
    return "" if value is None else str(value).strip()

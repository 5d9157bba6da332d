"""A spreadsheet's workbook, as one CSV file for each sheet."""

from __future__ import annotations

import csv
import io
from collections.abc import Iterator, Sequence
from datetime import date, datetime, time, timedelta
from itertools import islice
from typing import IO, Any

from streamfilter.errors import InputError

OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_ROWS = 4096


def is_workbook(names: Sequence[str]) -> bool:
    """Whether the members of a zip archive are those of Excel or OpenDocument."""
    return not {"xl/workbook.xml", "xl/workbook.bin", "mimetype"}.isdisjoint(names)


def sheets_as_csv(name: str, file: IO[bytes]) -> list[tuple[str, Iterator[bytes]]]:
    """Return a file name and the text of each sheet. The name is empty if only one has a table."""
    from python_calamine import CalamineError, CalamineWorkbook

    file.seek(0)
    try:
        workbook = CalamineWorkbook.from_filelike(file)
        sheets = [workbook.get_sheet_by_name(each) for each in workbook.sheet_names]
    except CalamineError as error:
        raise InputError(
            f"{name}: the workbook cannot be read ({str(error)[:100]}); save it as CSV"
        ) from None
    tables = [
        sheet for sheet in sheets if sheet.height and any(map(_is_data, islice(sheet.iter_rows(), 200)))
    ]
    if not tables:
        raise InputError(f"{name}: no sheet of the workbook has a table of numbers")
    return [(f"{sheet.name}.csv" if tables[1:] else "", _text(sheet.iter_rows())) for sheet in tables]


def _is_data(row: Sequence[Any]) -> bool:
    return sum(_cell(each)[:1].isdigit() for each in row) >= 2


def _text(rows: Iterator[Sequence[Any]]) -> Iterator[bytes]:
    while some := list(islice(rows, _ROWS)):
        text = io.StringIO()
        csv.writer(text, lineterminator="\n").writerows([_cell(each) for each in row] for row in some)
        yield text.getvalue().encode()


def _cell(value: Any) -> str:
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    if isinstance(value, timedelta) and value.days == 0:
        value = (datetime.min + value).time()
    return value.isoformat() if isinstance(value, date | time) else str(value)

"""Reads the sheets of Excel and OpenDocument workbooks."""

import datetime
import io
from dataclasses import replace
from typing import Any

from ablink._files.header import NO_HEADER, SEARCHED, find_header, without_units
from ablink._files.numerals import Numeral
from ablink._files.source import Source, unreadable_as_error
from ablink._files.table import Column, NoSuchColumn, Request, Table
from ablink._support.errors import require


def _cell(value: Any) -> str:
    if isinstance(value, float | int) and not isinstance(value, bool):
        return Numeral(repr(value).removesuffix(".0"))
    return value.isoformat() if isinstance(value, datetime.date | datetime.time) else str(value)


class Workbook:
    def __init__(self, source: Source) -> None:
        calamine = require("python_calamine", "excel")
        self._title = source.title
        packed = io.BytesIO(source.read())
        with unreadable_as_error(self._title, "a workbook"):
            self._book = calamine.CalamineWorkbook.from_filelike(packed)
        kind = calamine.SheetTypeEnum.WorkSheet
        self.names: list[str] = [sheet.name for sheet in self._book.sheets_metadata if sheet.typ == kind]

    def read(self, name: str, request: Request) -> Table:
        title = f"{self._title}:{name}" if len(self.names) > 1 else self._title
        with unreadable_as_error(title, "a worksheet"):
            sheet = self._book.get_sheet_by_name(name)
            rows = sheet.to_python()
        numbered = enumerate(([_cell(value) for value in row] for row in rows), sheet.start[0] + 1 if rows else 1)
        records = [(number, cells) for number, cells in numbered if any(map(str.strip, cells))]
        if not records:
            raise NoSuchColumn(f"{title} is empty")
        header = find_header(records[:SEARCHED], request)
        names = header.names + [""] * (len(records[0][1]) - len(header.names))
        empty = Table(title, names, [], [], "row", remark="" if header.present else NO_HEADER)
        empty.indices(request)  # before any warning, since this may be the wrong sheet
        header.announce(title, empty.unit)
        records = [record for record in records if record[0] >= header.line]
        if header.present:
            (_, header_cells), *below = records
            records = [record for record in without_units(title, "row", below, request) if record[1] != header_cells]
        columns: list[Column] = [[cells[k] for _, cells in records] for k in range(len(names))]
        return replace(empty, columns=columns, places=[number for number, _ in records])

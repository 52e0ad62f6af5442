"""Reads the sheets of Excel and OpenDocument workbooks.

The library calamine parses them, in a subprocess with limited memory that runs `sheet_reader` and is called "the
reader" here.
"""

import os
import pickle
import re
import subprocess
import sys
from collections import deque
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from ablink._files import sheet_reader
from ablink._files.archive import Archive
from ablink._files.header import NO_HEADER, SEARCHED, find_header, without_units
from ablink._files.source import Source, Unreadable
from ablink._files.table import Column, NoSuchColumn, Request, Table
from ablink._files.values import cell_of
from ablink._support.errors import require
from ablink._support.limits import check_memory, machine_memory

# The reader's budget of memory: a base, which allows for some 20 million empty cells, and more for each unpacked byte.
_BASE_BUDGET = 800e6
_BUDGET_PER_BYTE = {".xlsx": 12, ".ods": 12, ".xlsb": 40, ".xls": 40}
_BYTES_PER_CELL = 150  # as a value and then as text, in this process
_CALAMINE_CELL = 32  # the bytes that calamine allocates for a cell
_CELL_PARTS = re.compile(r"(content|xl/(sharedStrings|styles|workbook|worksheets/[^/]+))\.(xml|bin)", re.IGNORECASE)
_SMALLER = "delete any stray cells far from the table (Ctrl+End goes to the last), or save the table as CSV"


def _protected(title: str) -> Unreadable:
    return Unreadable(f"{title} is protected by a password; save a copy without one")


class Workbook:
    """An open workbook, read by a subprocess that may use `budget` bytes of memory. `names` lists its worksheets."""

    def __init__(self, title: str, path: Path, budget: float) -> None:
        self._title, self._budget = title, budget
        self._command = [sys.executable, "-P", sheet_reader.__file__, str(int(budget)), str(path)]
        self._reader: Any = None
        self.names: list[str] = self._start()

    def _start(self) -> list[str]:
        """Start the reader's process, and return the names of the worksheets."""
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "RUST_BACKTRACE": "0"}
        pipe = subprocess.PIPE
        self._reader = subprocess.Popen(self._command, stdin=pipe, stdout=pipe, stderr=pipe, env=environment)
        return self._answer(self._title, "a workbook")

    def close(self) -> str:
        """End the reader's process, and return what it wrote to standard error."""
        if self._reader is None:
            return ""
        reader, self._reader = self._reader, None
        reader.kill()
        return reader.communicate()[1].decode(errors="replace")

    def _answer(self, title: str, kind: str) -> Any:
        """Return the reader's next answer. If it failed, end its process and raise `Unreadable` with the reason."""
        outcome, result = "ended", ""
        try:
            with suppress(EOFError, pickle.UnpicklingError):
                outcome, result = pickle.load(self._reader.stdout)
            if outcome == "ok":
                return result
        except BaseException:
            self.close()
            raise
        complaint = f"{result} {self.close()}"
        if outcome == "PasswordError":
            raise _protected(title)
        if outcome == "MemoryError" or re.search("memory allocation|MemoryError|limit exceeded", complaint, re.I):
            raise self._too_large(title, complaint)
        reason = result or complaint.strip().rpartition("\n")[2] or "its reader stopped"
        raise Unreadable(f"cannot read {title} as {kind}: {reason}; it may be damaged or cut short")

    def _too_large(self, title: str, complaint: str) -> Unreadable:
        """Return the error for a sheet that needs more memory than the reader's budget.

        `complaint` is the reader's error output. The message quotes the size that calamine asked for, if that is in it.
        """
        asked = re.search(r"(\d+) (bytes|cells)", complaint)
        size = int(asked[1]) * (_CALAMINE_CELL if asked[2] == "cells" else 1) if asked else 0
        need = f"about {size / 1e9:,.1f}" if size > self._budget else f"over {self._budget / 1e9:,.1f}"
        limit = "more than there is" if self._budget >= machine_memory() else "far more than the file's size explains"
        return Unreadable(f"reading {title} needs {need} GB of memory, {limit}; {_SMALLER}")

    def _records(self, title: str, name: str) -> list[tuple[int, list[str]]]:
        """Return a worksheet's numbered rows that are not blank, as text, all padded to one length."""
        if self._reader is None:  # it ended over another sheet
            self._start()
        pickle.dump(name, self._reader.stdin)
        self._reader.stdin.flush()
        rows = self._answer(title, "a worksheet")
        width = max((len(row) for _, row in rows), default=0)
        size = sum(_BYTES_PER_CELL * len(row) + 16 * width for _, row in rows)
        check_memory(size, f"reading the {len(rows):,} rows and {width:,} columns of {title}", _SMALLER)
        return [(number, [*map(cell_of, row), *[""] * (width - len(row))]) for number, row in rows]

    def read(self, name: str, request: Request) -> Table:
        """Return the table in the worksheet `name`, without any titles above it or rows of units."""
        title = f"{self._title}:{name}" if len(self.names) > 1 else self._title
        records = self._records(title, name)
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


def _checked_size(title: str, archive: Archive) -> int:
    """Return the total unpacked size, in bytes, of the members of a zipped workbook that hold its cells.

    Their checksums are tested here, since calamine does not test them.
    """
    parts = list(filter(_CELL_PARTS.fullmatch, archive.paths))
    size = sum(map(archive.declared_size, parts))
    check_memory(2 * size, f"reading {title}, which unpacks to {size / 1e9:,.1f} GB,", "save its table as CSV")
    for name in parts:
        deque(archive.blocks(name), maxlen=0)
    return size


@contextmanager
def open_workbook(source: Source, archive: Archive | None) -> Iterator[Workbook]:
    """Open a file as a `Workbook`. `archive` is the file opened as a zip file, or None for the old .xls format."""
    require("python_calamine", "excel")
    if archive:
        size = _checked_size(source.title, archive)
        excel_suffix = ".xlsb" if "xl/workbook.bin" in archive.paths else ".xlsx"
        suffix = ".ods" if "content.xml" in archive.paths else excel_suffix
    else:
        size, suffix = source.size, ".xls"
        check_memory(2 * size, f"reading {source.title}", "save its table as CSV")
        if "EncryptedPackage".encode("utf-16-le") in source.read():  # an encrypted xlsx is wrapped in the old format
            raise _protected(source.title)
    budget = min(_BASE_BUDGET + _BUDGET_PER_BYTE[suffix] * size, machine_memory())
    with source.on_disk(suffix) as path, closing(Workbook(source.title, path, budget)) as book:
        yield book

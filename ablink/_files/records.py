"""Splits delimited text into records, and detects quotes that were never closed.

A record is the cells of one row. It takes one line, or several if a quoted cell holds line ends.
"""

import csv
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

from ablink._files.encodings import LONGEST_LINE, Line
from ablink._files.header import Record
from ablink._files.table import NoSuchColumn

MOST_FIELDS = 100_000
_LONGEST_CELL = 2**31 - 1


class TooManyFields(NoSuchColumn):
    """Under this delimiter, a line has more fields than any table has columns."""


@contextmanager
def long_cells() -> Iterator[None]:
    """Lift the csv module's limit on a cell's length within a `with` block. A polygon as text (WKT) can exceed it."""
    limit = csv.field_size_limit(_LONGEST_CELL)
    try:
        yield
    finally:
        csv.field_size_limit(limit)


def check_fields(title: str, number: int, line: str, delimiter: str) -> None:
    """Raise `TooManyFields` if a line has more than `MOST_FIELDS` fields. `number` is its line number.

    The line is not split, since that could take twenty times its size in memory.
    """
    if line.count(delimiter) < MOST_FIELDS:
        return
    if '"' in line:
        line = re.sub(rf'(?<![^{re.escape(delimiter)}]) *"[^"]*"', "", line, count=MOST_FIELDS)
    if (fields := line.count(delimiter) + 1) > MOST_FIELDS:
        raise TooManyFields(
            f"{title}, line {number}: about {fields:,} fields are past the limit of {MOST_FIELDS:,}; save the table "
            "with a line for each row"
        )


def records(
    title: str, lines: Iterable[Line], delimiter: str, are_rows: Callable[[str, str], bool] | None = None
) -> Iterator[Record]:
    """Yield (number of the first line, cells) for each record of delimited text that is not empty.

    Call it within `long_cells`.

    A quoted cell may run over several lines. `are_rows(first, later)` tests whether two lines of one record each look
    like a whole row of the table. If it is given, `ValueError` is raised when that test finds rows that a stray quote
    has joined, or when a quote never closes.
    """
    start = 0  # the first line of the record that is being read, and 0 between records

    def open_quote(consequence: str) -> ValueError:
        return ValueError(f"{title}, line {start}: a quote is left open, {consequence}")

    def fed() -> Iterator[str]:
        nonlocal start
        first, length = "", 0
        for number, line in lines:
            if delimiter == " ":
                line = line.replace("\t", " ").strip()
            if not start:
                start, first, length = number, line, len(line)
                if length >= MOST_FIELDS:
                    check_fields(title, number, line, delimiter)
                yield line
                continue
            length += len(line) + 1
            if are_rows and (length > LONGEST_LINE or are_rows(first, line)):
                raise open_quote("and takes in the rows below; close or remove it")
            yield f"\n{line}"
        if start and are_rows:
            raise open_quote("so the file may be cut short; get a whole copy, or close the quote")

    for cells in csv.reader(fed(), delimiter=delimiter, skipinitialspace=True):
        if any(map(str.strip, cells)):
            yield start, cells
        start = 0

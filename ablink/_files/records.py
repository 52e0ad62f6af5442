"""Splits lines of text into records of cells, and finds the quotes that were left open."""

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
    """Lift the csv module's own limit on a cell, which is too short for an outline in WKT."""
    limit = csv.field_size_limit(_LONGEST_CELL)
    try:
        yield
    finally:
        csv.field_size_limit(limit)


def check_fields(title: str, number: int, line: str, delimiter: str) -> None:
    """Refuse a line with too many fields before it is split, which would take twenty times its size."""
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
    """Yield the line number and the cells of each record of delimited text that is not empty.

    Call it within `long_cells`.

    A quoted cell may run over several lines. With `are_rows`, it is an error if the quote never closes, or if
    `are_rows` finds that the record's first line and a later one are both rows of the table.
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

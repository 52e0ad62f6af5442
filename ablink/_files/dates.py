"""Reads a file's column of dates block by block, with messages that name the command line's options.

A date's "order" is that of its day, month and year, such as "dmy".
"""

import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np

from ablink._data.dates import ORDERS, Dates, Wording, is_year_first_date, parse_dates
from ablink._files.blocks import gathered
from ablink._files.numerals import looks_numeric
from ablink._files.table import Column, text_blocks
from ablink._support.errors import warn

_TIME_OF_DAY = re.compile(r"\d\d?:[\d:.,]+|(?<=\d{8})[Tt]?\d+")


def _settle(orders: Sequence[str]) -> str:
    return "settle it with " + " or ".join(f"--date-order {order}" for order in orders)


def read_dates(
    cells: Sequence[str], where: Callable[[int], str], stated: str | None = None, fallback: str | None = None
) -> Dates:
    """Parse the texts `cells` as dates, by `parse_dates`, with error messages that suit the command line.

    `where(row)` returns a description of that row's cell, for messages. `stated` is the order that the user gave, and
    `fallback` the order to use if neither the user nor the cells settle it.
    """
    wording = Wording(where, where, "mend it, or declare it with --missing", "write all the dates one way", _settle)
    return parse_dates(cells, wording, stated, fallback)


@dataclass(frozen=True)
class DateColumn:
    """A table's column of times, which may be dates. `where` describes a row's cell, for messages."""

    column: Column
    is_missing: Callable[[str], bool]
    where: Callable[[int], str]

    def _blocks(self) -> Iterator[list[str]]:
        """Yield the column's texts in blocks, empty where they are missing."""
        for texts in text_blocks(self.column):
            absent = {cell for cell in set(texts) if cell == "NaT" or self.is_missing(cell.removesuffix(".0"))}
            yield ["" if cell in absent else cell for cell in texts]

    def _indexed_blocks(self) -> Iterator[tuple[list[str], dict[str, int]]]:
        """Yield each block of texts, with a dict from each distinct text to the first row of the block that holds it.

        Rows are counted from the top of the whole column.
        """
        start = 0
        for texts in self._blocks():
            first_rows: dict[str, int] = {}
            for row, cell in enumerate(texts, start):
                first_rows.setdefault(cell, row)
            yield texts, first_rows
            start += len(texts)

    def holds_dates(self) -> bool:
        """Return whether most of the column's distinct texts, counted block by block, are not numbers.

        Missing values do not count. It warns if the numbers all look like dates written as YYYYMMDD.
        """
        numbers, count, year_first = 0, 0, True
        for texts in self._blocks():
            present = set(texts) - {""}
            numbers, count = numbers + sum(map(looks_numeric, present)), count + len(present)
            year_first = year_first and 2 * numbers >= count and all(map(is_year_first_date, present))
        if count and year_first:
            first = next(row for row, cell in enumerate(chain.from_iterable(self._blocks())) if cell)
            warn(
                f"{self.where(first)} and the others look like YYYYMMDD, but are taken as plain numbers; to read them "
                "as dates, pass --date-order ymd"
            )
        return 2 * numbers < count

    def read(self, stated: str | None, fallback: str | None) -> Dates:
        """Return the column's dates, in the order that the user `stated`, or else the cells imply, or else `fallback`.

        The order is inferred from one cell for each distinct day, so that a long column of distinct times is never all
        in memory as text.
        """

        def parse(first_rows: dict[str, int], order: str | None) -> tuple[Dates, dict[str, int]]:
            rows = list(first_rows.values())
            dates = read_dates(list(first_rows), lambda at: self.where(rows[at]), stated, order)
            return dates, dict(zip(first_rows, dates.values.astype(np.int64).tolist(), strict=True))

        examples: dict[str, tuple[str, int]] = {}
        for _, first_rows in self._indexed_blocks():
            for cell, row in first_rows.items():
                examples.setdefault(_TIME_OF_DAY.sub(":", cell), (cell, row))
        settled, known = parse(dict(examples.values()), fallback)

        def ticks() -> Iterator[np.ndarray]:
            for texts, first_rows in self._indexed_blocks():
                unknown = {cell: row for cell, row in first_rows.items() if cell not in known}
                with warnings.catch_warnings(action="ignore"):  # the examples have drawn any warning already
                    # If the order makes no difference, the first is always among those that read every day.
                    _, parsed = parse(unknown, settled.order or ORDERS[0])
                yield np.array([parsed[cell] if cell in parsed else known[cell] for cell in texts], np.int64)

        return settled._replace(values=gathered(ticks(), len(self.column), np.int64).view(settled.values.dtype))

"""Reads a table's cells as numbers, dates or classes, minding decimal marks, missing values and stray words.

A cell "proves" a decimal mark if it is a number under that mark only: 0.125 proves the point, whereas 1.125 could also
mean 1125. A "code" is a number, such as -9999, that stands for a missing value.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from itertools import chain

import numpy as np

from ablink._data.censoring import SUBSTITUTION, censoring_advice, is_censored
from ablink._data.classes import are_classes, class_label, level_codes
from ablink._data.dates import Dates
from ablink._data.times import days_of
from ablink._files.blocks import blocks_of, gathered
from ablink._files.codes import suspected_codes
from ablink._files.dates import DateColumn
from ablink._files.numerals import Numeral, as_numbers, looks_numeric, missing_words, proven_mark, readings
from ablink._files.table import Column, Table, texts_of
from ablink._support.errors import listed, warn


def _as_number(word: str) -> float:
    try:
        return float(word.replace(",", "."))
    except ValueError:
        return np.nan


class Cells:
    """Interprets the columns of a `Table` as numbers, dates or classes.

    The other arguments are the user's options. `decimal` is the decimal mark, "." or ",", and `date_order` is the order
    of day, month and year, such as "dmy"; each is inferred if it is None. `missing` lists further words and numbers
    that stand for a missing value.
    """

    def __init__(
        self, table: Table, decimal: str | None = None, missing: Sequence[str] = (), date_order: str | None = None
    ) -> None:
        self.table, self._decimal, self.date_order = table, decimal, date_order
        self._dates: dict[int, Dates] = {}
        self._marks: dict[int, str] = {}
        self._in_use: dict[int, np.ndarray] = {}
        self._missing_words = missing_words(missing)
        self._missing_numbers = np.array(list(map(_as_number, missing)))

    def add(self, name: str, column: Column) -> None:
        """Append a column to the table. Any column that had this name is renamed."""
        self.table = self.table.with_column(name, column)

    def _is_missing(self, cell: str) -> bool:
        return cell.strip().casefold() in self._missing_words

    def _spelled(self, cells: Sequence[str]) -> list[str]:
        """Return the cells, with "" in place of those that must not count as evidence of the decimal mark.

        These are the numbers that the file stored as numbers and, if the user declared any missing values, missing
        cells.
        """
        cells = ["" if isinstance(cell, Numeral) else cell for cell in cells]
        return ["" if self._is_missing(cell) else cell for cell in cells] if len(self._missing_numbers) else cells

    def _text_blocks(self, index: int) -> Iterator[Sequence[str]]:
        """Yield a column's cells in blocks, or nothing if it is stored as numbers."""
        column = self.table.columns[index]
        return iter(()) if isinstance(column, np.ndarray) else blocks_of(column)

    def _first_and_count(self, index: int, matches: Callable[[str], bool]) -> tuple[int, int]:
        """Return the first row of column `index` whose text passes the test `matches`, and the number of such rows.

        Both are 0 if there is no such row.
        """
        first, count, start = 0, 0, 0
        for cells in self._text_blocks(index):
            if matching := set(filter(matches, set(cells))):
                rows = [row for row, cell in enumerate(cells, start) if cell in matching]
                first, count = first if count else rows[0], count + len(rows)
            start += len(cells)
        return first, count

    def _text(self, index: int, row: int) -> str:
        return texts_of(self.table.columns[index][row : row + 1])[0].strip()

    def _where(self, index: int, row: int) -> str:
        """Describe a cell for a message, by its file, line, text and column."""
        table, cell = self.table, self._text(index, row)
        shown = cell if len(cell) <= 60 else f"{cell[:57]}..."
        return f"{table.title}, {table.unit} {table.places[row]}: {shown!r} in column {table.names[index]}"

    def is_text(self, index: int) -> bool:
        """Return whether the column at `index` holds the names of classes, and not numbers."""
        counts = chain.from_iterable(Counter(cells).items() for cells in self._text_blocks(index))
        return are_classes(((cell, count) for cell, count in counts if not self._is_missing(cell)), looks_numeric)

    @cached_property
    def _table_marks(self) -> set[str]:
        """The set of decimal marks that are proved by the table's columns of numbers written as text.

        Only the first 1,000 rows of each column are examined.
        """
        spelled = (self._spelled(column[:1000]) for column in self.table.columns if not isinstance(column, np.ndarray))
        heads = ([cell for cell in cells if not self._is_missing(cell)] for cells in spelled)
        return {mark for head in heads if all(map(looks_numeric, head)) and (mark := proven_mark([head]))}

    def decimal_mark(self, index: int) -> str:
        """Return a column's decimal mark, "." or ",", from the user's option, its own cells, or the other columns.

        Raises `ValueError` if its numbers can still be read in two ways.
        """
        if index not in self._marks:
            proven = self._decimal or proven_mark(map(self._spelled, self._text_blocks(index)))
            self._marks[index] = proven or self._likely_mark(index)
        return self._marks[index]

    def _likely_mark(self, index: int) -> str:
        """Return the decimal mark of a column whose own cells leave it open, judging by the rest of the table.

        Raises `ValueError` if the rest of the table does not settle it either.
        """

        def cells() -> Iterator[str]:
            return chain.from_iterable(map(self._spelled, self._text_blocks(index)))

        doubtful = None  # the first row with two readings, or else with one
        for row, marks in enumerate(map(readings, cells())):
            if marks and (doubtful is None or len(marks) == 2):
                doubtful = row
            if len(marks) == 2:
                break
        if doubtful is None:
            return "."
        if len(self._table_marks) == 1:
            (mark,) = self._table_marks
            # Files do mix marks, so the other mark counts as thousands only if the column is not all alike in it.
            if mark in self._text(index, doubtful) or any(cell.strip().lstrip("-").isdigit() for cell in cells()):
                return mark
        if not self._table_marks and self.table.delimiter in (",", " ") and not any("," in cell for cell in cells()):
            return "."
        raise ValueError(
            f"{self._where(index, doubtful)} could hold a decimal mark or a thousands separator; "
            "settle it with --decimal point or --decimal comma"
        )

    def _not_a_number(self, index: int, row: int, advice: str) -> ValueError:
        """Return the error for a cell that is neither a finite number nor missing."""
        where = self._where(index, row)
        if not is_censored(self._text(index, row)):
            return ValueError(f"{where} is not a number; mend it, or declare it with --missing{advice}")
        _, count = self._first_and_count(index, lambda cell: is_censored(cell) and not self._is_missing(cell))
        return ValueError(
            f"{where} marks a value beyond a detection limit ({count:,} such in all), which ablink cannot model. "
            f"{censoring_advice('--family binomial')}. Empty only the cells that were never measured{advice}"
        )

    def _parsed_blocks(self, index: int, advice: str) -> Iterator[np.ndarray]:
        """Yield the numbers of a column of text in blocks, and raise at a cell that is neither a number nor missing."""
        mark, start = self.decimal_mark(index), 0
        for cells in self._text_blocks(index):
            values = as_numbers(cells, mark)
            stored = [row for row, cell in enumerate(cells) if isinstance(cell, Numeral)]
            values[stored] = [float(cells[row]) for row in stored]
            if len(self._missing_numbers):
                values[list(map(self._is_missing, cells))] = np.nan
            for row in np.flatnonzero(~np.isfinite(values)).tolist():
                if self._is_missing(cells[row]):
                    continue
                if np.isnan(values[row]) and looks_numeric(cells[row]):
                    where = self._where(index, start + row)
                    raise ValueError(f"{where} does not use the decimal mark {mark!r}; see --decimal")
                raise self._not_a_number(index, start + row, advice)
            start += len(cells)
            yield values

    def parse(self, index: int, advice: str = "") -> np.ndarray:
        """Return the numbers in column `index`, with NaN where they are missing.

        A cell that is neither a finite number nor missing raises `ValueError`, with `advice` appended to the message.
        """
        column = self.table.columns[index]
        if not isinstance(column, np.ndarray):
            return gathered(self._parsed_blocks(index, advice), len(column))
        values = np.ma.filled(column.astype(np.float64), np.nan)
        if len(faults := np.flatnonzero(np.isinf(values) & ~np.isin(values, self._missing_numbers))):
            raise self._not_a_number(index, faults[0], advice)
        return values

    def _without_codes(self, index: int, advice: str = "") -> np.ndarray:
        """Return a column's numbers, with NaN also for those that equal one of the user's codes for missing values."""
        values, column, codes = self.parse(index, advice), self.table.columns[index], self._missing_numbers
        if self.table.names[index] in self.table.coords:  # a code for missing values is not about these
            return values
        if isinstance(column, np.ndarray) and column.dtype.kind == "f":
            with np.errstate(over="ignore"):
                codes = codes.astype(column.dtype)  # -999.9 is another number in single precision
        values[np.isin(values, codes)] = np.nan
        return values

    def numbers(self, name: str, advice: str = "") -> np.ndarray:
        """Return the numbers of a column that the model uses, with NaN for missing values and declared codes.

        A number that looks like a code for missing but was not declared, such as -9999, draws a warning. `advice` is
        appended to the error message for a cell that is not a number.
        """
        index = self.table.index(name)
        if index not in self._in_use:
            self._in_use[index] = self._without_codes(index, advice)
            self._warn_of_codes(index, self._in_use[index])
        return self._in_use[index]

    def _warn_of_codes(self, index: int, values: np.ndarray) -> None:
        column = self.table.columns[index]
        dtype = column.dtype if isinstance(column, np.ndarray) else values.dtype
        for code, reason in suspected_codes(values, dtype).items():
            rows, text = np.flatnonzero(values == code), str(float(str(dtype.type(code)))).removesuffix(".0")
            warn(
                f"{self._where(index, rows[0])} ({len(rows):,} in all) {reason}; if it means missing, pass "
                f"--missing={text}"
            )

    def warn_of_dropped_limits(self, name: str) -> None:
        """Warn if the user declared a censored value, such as <0.5, to be missing, and the column `name` holds it.

        Dropping measurements beyond a detection limit biases the predictions.
        """
        if not any(map(is_censored, self._missing_words)):
            return
        index = self.table.index(name)
        first, count = self._first_and_count(index, lambda cell: self._is_missing(cell) and is_censored(cell))
        if count:
            warn(
                f"{self._where(index, first)} ({count:,} such in all) seems to mark a value beyond a detection limit. "
                "Dropping these rows as missing biases the map, since they hold its lowest or highest values; to keep "
                f"them, {SUBSTITUTION}"
            )

    def _date_column(self, index: int) -> DateColumn:
        return DateColumn(self.table.columns[index], self._is_missing, partial(self._where, index))

    def holds_dates(self, name: str) -> bool:
        """Return whether a column of times holds dates. Numbers count as dates only if the user gave a date order."""
        return bool(self.date_order) or self._date_column(self.table.index(name)).holds_dates()

    def dates(self, name: str, fallback: str | None = None) -> Dates:
        """Return the dates in the column `name`. From then on, `numbers` gives that column as days since 1970.

        `fallback` is the order of day, month and year, such as "dmy", to use if neither the user nor the cells settle
        it.
        """
        index = self.table.index(name)
        if index not in self._dates:
            self._dates[index] = self._date_column(index).read(self.date_order, fallback)
            self._in_use[index] = days_of(self._dates[index].values)
        return self._dates[index]

    def classes(self, name: str) -> list[str | None]:
        """Return a column's class labels, with None where they are missing. The rows of a class share one string."""
        index = self.table.index(name)
        column = self.table.columns[index]
        if isinstance(column, np.ndarray):
            values = self._without_codes(index)
            _, firsts, codes = np.unique(values, return_index=True, return_inverse=True)
            distinct_labels = [None if np.isnan(values[row]) else class_label(self._text(index, row)) for row in firsts]
            return np.array(distinct_labels, object)[codes].tolist()
        labels = {cell: None if self._is_missing(cell) else class_label(cell) for cell in set(column)}
        return [labels[cell] for cell in column]

    def indicators(self, name: str, levels: Sequence[str], rows: np.ndarray) -> np.ndarray:
        """Return the dummy variables of a column of classes at these `rows`, with shape (rows, levels - 1).

        The first level has no column, and a row is NaN where its class is missing.
        """
        absent, unseen = -1, -2
        codes, labels = level_codes(levels), self.classes(name)
        coded = np.fromiter((absent if label is None else codes.get(label, unseen) for label in labels), np.int32)[rows]
        if len(unseen_rows := rows[coded == unseen]):
            raise ValueError(
                f"{self._where(self.table.index(name), unseen_rows[0])} is a level that the fit did not see; it saw "
                f"{listed(levels, 30)}. To leave such results empty, declare it with --missing"
            )
        return np.where(coded[:, None] == absent, np.nan, coded[:, None] == np.arange(1, len(levels)))

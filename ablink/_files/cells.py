"""From a table's cells to numbers, dates and classes: decimal marks, missing values and stray words."""

import re
from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np

from ablink._data.classes import class_label, is_measurement, level_codes
from ablink._data.times import days_of
from ablink._files.dates import Dates, is_year_first_date, read_dates
from ablink._files.numerals import Numeral, as_numbers, looks_numeric, missing_words, proven_mark, readings
from ablink._files.table import Column, Table, texts_of
from ablink._support.errors import listed, warn

_CODES = re.compile(r"-?(9{3,}(\.9+|\.0)|99\.9+)|-99\.0|-32768\.0")
_FILL_VALUES = 1e20  # those of NetCDF and GDAL are this large or larger


def _as_number(word: str) -> float:
    try:
        return float(word.replace(",", "."))
    except ValueError:
        return np.nan


class Cells:
    """Reads a table's columns. `missing` adds missing values.

    `decimal` is "." or ",", and `date_order` such as "dmy", if the user said which.
    """

    def __init__(
        self, table: Table, decimal: str | None = None, missing: Sequence[str] = (), date_order: str | None = None
    ) -> None:
        self.table, self._decimal, self.date_order = table, decimal, date_order
        self._dates: dict[int, Dates] = {}
        self._in_use: dict[int, np.ndarray] = {}
        self._missing_words = missing_words(missing)
        self._missing_numbers = np.array(list(map(_as_number, missing)))

    def add(self, name: str, column: Column) -> None:
        self.table = self.table.with_column(name, column)

    def _is_missing(self, cell: str) -> bool:
        return cell.strip().casefold() in self._missing_words

    def _spelled(self, index: int, most: int | None = None) -> list[str]:
        """The cells whose numbers are spelled as text. The user's codes and the stored numbers are blank."""
        column = self.table.columns[index]
        if isinstance(column, np.ndarray):
            return []
        cells = ["" if isinstance(cell, Numeral) else cell for cell in column[:most]]
        return ["" if self._is_missing(cell) else cell for cell in cells] if len(self._missing_numbers) else cells

    def _text(self, index: int, row: int) -> str:
        return texts_of(self.table.columns[index][row : row + 1])[0].strip()

    def _where(self, index: int, row: int) -> str:
        table, cell = self.table, self._text(index, row)
        shown = cell if len(cell) <= 60 else f"{cell[:57]}..."
        return f"{table.title}, {table.unit} {table.places[row]}: {shown!r} in column {table.names[index]}"

    def is_text(self, index: int) -> bool:
        """Whether most of the column is words. A few words among numbers are a fault, and so is "12 m"."""
        column = self.table.columns[index]
        present = [] if isinstance(column, np.ndarray) else [cell for cell in column if not self._is_missing(cell)]
        return 2 * sum(looks_numeric(cell) or is_measurement(cell) for cell in present) < len(present)

    @cached_property
    def _table_marks(self) -> set[str]:
        spelled = (self._spelled(index, 1000) for index in range(len(self.table.columns)))
        heads = [[cell for cell in cells if not self._is_missing(cell)] for cells in spelled]
        return {mark for head in heads if all(map(looks_numeric, head)) and (mark := proven_mark(head))}

    def decimal_mark(self, index: int) -> str:
        """By the option, the column's own cells, or the other columns; an error if that leaves two readings."""
        cells = self._spelled(index)
        if mark := self._decimal or proven_mark(cells):
            return mark
        marked = [row for row, cell in enumerate(cells) if readings(cell)]
        doubtful = max(marked, key=lambda row: len(readings(cells[row])), default=None)
        if doubtful is None:
            return "."
        if len(self._table_marks) == 1:
            (mark,) = self._table_marks
            # Files do mix marks, so the other mark counts as thousands only if the column is not all alike in it.
            if mark in cells[doubtful] or any(cell.strip().lstrip("-").isdigit() for cell in cells):
                return mark
        if not self._table_marks and self.table.delimiter in (",", " ") and not any("," in cell for cell in cells):
            return "."
        raise ValueError(
            f"{self._where(index, doubtful)} could hold a decimal mark or a thousands separator; "
            "settle it with --decimal point or --decimal comma"
        )

    def parse(self, index: int, advice: str = "") -> np.ndarray:
        """The column's numbers, with NaN where they are missing."""
        column = self.table.columns[index]
        if isinstance(column, np.ndarray):
            values = np.ma.filled(column.astype(np.float64), np.nan)
            faults = np.flatnonzero(np.isinf(values) & ~np.isin(values, self._missing_numbers)).tolist()
        else:
            mark = self.decimal_mark(index)
            values = as_numbers(column, mark)
            stored = [row for row, cell in enumerate(column) if isinstance(cell, Numeral)]
            values[stored] = [float(column[row]) for row in stored]
            if len(self._missing_numbers):
                values[list(map(self._is_missing, column))] = np.nan
            faults = [row for row in np.flatnonzero(~np.isfinite(values)).tolist() if not self._is_missing(column[row])]
            if faults and np.isnan(values[faults[0]]) and looks_numeric(column[faults[0]]):
                where = self._where(index, faults[0])
                raise ValueError(f"{where} does not use the decimal mark {mark!r}; see --decimal")
        if faults:
            where = self._where(index, faults[0])
            raise ValueError(f"{where} is not a number; mend it, or declare it with --missing{advice}")
        return values

    def _without_codes(self, index: int, advice: str = "") -> np.ndarray:
        values, column, codes = self.parse(index, advice), self.table.columns[index], self._missing_numbers
        if self.table.names[index] in self.table.coords:  # a code for missing values is not about these
            return values
        if isinstance(column, np.ndarray) and column.dtype.kind == "f":
            with np.errstate(over="ignore"):
                codes = codes.astype(column.dtype)  # -999.9 is another number in single precision
        values[np.isin(values, codes)] = np.nan
        return values

    def numbers(self, name: str, advice: str = "") -> np.ndarray:
        """A column in use: declared codes are missing too, and undeclared ones draw a warning."""
        index = self.table.index(name)
        if index not in self._in_use:
            self._in_use[index] = self._without_codes(index, advice)
            self._warn_of_codes(index, self._in_use[index])
        return self._in_use[index]

    def _warn_of_codes(self, index: int, values: np.ndarray) -> None:
        column, distinct = self.table.columns[index], np.unique(values[~np.isnan(values)])
        stored = column.dtype.type if isinstance(column, np.ndarray) else float
        ends = {value: str(float(str(stored(value)))) for value in (*distinct[:2].tolist(), *distinct[-2:].tolist())}
        codes = [value for value, text in ends.items() if _CODES.fullmatch(text) or abs(value) >= _FILL_VALUES]
        others = np.setdiff1d(distinct, codes)
        for code in sorted(codes) if len(others) else []:
            # Negative codes are the usual ones, so they need lie less far out.
            if max(others[0] - code, code - others[-1]) > (0.2 if code < 0 else 2) * np.ptp(others):
                rows = np.flatnonzero(values == code)
                warn(
                    f"{self._where(index, rows[0])} ({len(rows)} in all) lies far from its other values; "
                    f"if it means missing, pass --missing={ends[code].removesuffix('.0')}"
                )

    def _date_texts(self, index: int) -> list[str]:
        """Empty where they are missing."""
        texts = texts_of(self.table.columns[index])
        absent = {cell for cell in set(texts) if cell == "NaT" or self._is_missing(cell.removesuffix(".0"))}
        return ["" if cell in absent else cell for cell in texts]

    def holds_dates(self, name: str) -> bool:
        """Whether a column of times is dates. Numbers are only if the user gave an order."""
        index = self.table.index(name)
        texts = self._date_texts(index)
        present = set(texts) - {""}
        if self.date_order or 2 * sum(map(looks_numeric, present)) < len(present):
            return True
        if present and all(map(is_year_first_date, present)):
            warn(
                f"{self._where(index, texts.index(min(present)))} and the others look like YYYYMMDD, but are taken as "
                "plain numbers; to read them as dates, pass --date-order ymd"
            )
        return False

    def dates(self, name: str, fallback: str | None = None) -> Dates:
        """A column of dates, in the `fallback` order if it proves none. From now on its numbers are days since 1970."""
        index = self.table.index(name)
        if index not in self._dates:
            dates = read_dates(self._date_texts(index), partial(self._where, index), self.date_order, fallback)
            self._dates[index] = dates
            self._in_use[index] = days_of(dates.values)
        return self._dates[index]

    def classes(self, name: str) -> list[str | None]:
        """The column's labels, with None where they are missing."""
        index = self.table.index(name)
        column = self.table.columns[index]
        if isinstance(column, np.ndarray):
            values = self._without_codes(index)
            _, firsts, codes = np.unique(values, return_index=True, return_inverse=True)
            found = [None if np.isnan(values[row]) else class_label(self._text(index, row)) for row in firsts]
            return [found[code] for code in codes.tolist()]
        labels = {cell: None if self._is_missing(cell) else class_label(cell) for cell in set(column)}
        return [labels[cell] for cell in column]

    def indicators(self, name: str, levels: Sequence[str], rows: np.ndarray) -> np.ndarray:
        """For `rows`, a column for each level but the first; NaN where the class is missing."""
        classes, codes = self.classes(name), level_codes(levels)
        for row in rows:
            if classes[row] is not None and classes[row] not in codes:
                raise ValueError(
                    f"{self._where(self.table.index(name), row)} is a level that the fit did not see; it saw "
                    f"{listed(levels, 30)}. To leave such results empty, declare it with --missing"
                )
        coded = np.array([codes.get(classes[row] or "", -1) for row in rows], int)[:, None]
        return np.where(coded < 0, np.nan, coded == np.arange(1, len(levels)))

"""From a sheet's text to numbers and classes: decimal marks, missing values and stray words."""

import re
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ablink._cli.reading import Sheet
from ablink._support.errors import listed, warn

_MISSING = frozenset({"", "na", "nan", "n/a", "#n/a", "#na", "<na>", "null", "#nv", "#n/b", "#n/d"})
_CODES = re.compile(r"-?(9{3,}(\.9+|\.0)|99\.9+)|-99\.0|-32768\.0")
_FILL_VALUES = 1e20  # those of NetCDF and GDAL are this large or larger
_QUANTITY = re.compile(r"\s*[<>$€£(]?\s*-?\d[\d.,]*(\s+\D+|\s*[%°)]\D*|)\s*")
_SPACERS = " '\u00a0\u202f\u2009\u2019"
_OTHER = {".": ",", ",": "."}


def _number_pattern(decimal: str) -> re.Pattern[str]:
    mark, spacer = re.escape(decimal), f"[{_OTHER[decimal]}{_SPACERS}]"
    grouped = rf"[1-9]\d{{0,2}}(?:{spacer}\d{{3}})+(?:{mark}\d*)?"
    return re.compile(rf"[-+\u2212]?(?:(?:\d+(?:{mark}\d*)?|{mark}\d+)(?:[eE][-+]?\d+)?|{grouped})", re.ASCII)


_NUMBER = {decimal: _number_pattern(decimal) for decimal in _OTHER}
_TO_FLOAT = {
    decimal: str.maketrans({decimal: ".", "\u2212": "-"} | dict.fromkeys(other + _SPACERS))
    for decimal, other in _OTHER.items()
}


def looks_numeric(cell: str) -> bool:
    return any(pattern.fullmatch(cell.strip()) for pattern in _NUMBER.values())


def _readings(cell: str) -> list[str]:
    """The decimal marks under which a cell with a mark is a number: one for 0.125, and both for 1.125."""
    if "." not in cell and "," not in cell:
        return []
    return [decimal for decimal, pattern in _NUMBER.items() if pattern.fullmatch(cell.strip())]


def _proven_mark(cells: Sequence[str]) -> str | None:
    """The decimal mark of the first cell that can be read only one way, unless it looks like a stray."""
    mark = next((readings[0] for readings in map(_readings, cells) if len(readings) == 1), None)
    if mark is None:
        return None
    # A few cells typed the other way must not turn all the rest into thousands.
    grouped = [cell for cell in cells if _OTHER[mark] in cell]
    outvoted = len(grouped) > sum(mark in cell for cell in cells)
    return None if outvoted and not any(_readings(cell) == [mark] for cell in grouped) else mark


def _as_number(word: str) -> float:
    try:
        return float(word.replace(",", "."))
    except ValueError:
        return np.nan


class Cells:
    """Reads a sheet's columns. `decimal` is "." or "," if the user said which; `missing` adds missing values."""

    def __init__(self, sheet: Sheet, decimal: str | None = None, missing: Sequence[str] = ()) -> None:
        self.sheet, self._decimal = sheet, decimal
        self._in_use: dict[int, np.ndarray] = {}
        self._missing_words = _MISSING | {word.strip().casefold() for word in missing}
        self._missing_numbers = list(map(_as_number, missing))

    def _is_missing(self, cell: str) -> bool:
        return cell.strip().casefold() in self._missing_words

    def _present(self, index: int) -> Sequence[str]:
        """The column, with the user's codes for missing values blanked out."""
        column = self.sheet.columns[index]
        return ["" if self._is_missing(cell) else cell for cell in column] if self._missing_numbers else column

    def _where(self, index: int, row: int) -> str:
        sheet = self.sheet
        cell = sheet.columns[index][row].strip()
        return f"{sheet.path}, line {sheet.lines[row]}: {cell!r} in column {sheet.names[index]}"

    def is_text(self, index: int) -> bool:
        """Whether most of the column is words. A few words among numbers are a fault, and so is "12 m"."""
        present = [cell for cell in self.sheet.columns[index] if not self._is_missing(cell)]
        return 2 * sum(looks_numeric(cell) or bool(_QUANTITY.fullmatch(cell)) for cell in present) < len(present)

    @cached_property
    def _sheet_marks(self) -> set[str]:
        heads = [[cell for cell in column[:1000] if not self._is_missing(cell)] for column in self.sheet.columns]
        return {mark for head in heads if all(map(looks_numeric, head)) and (mark := _proven_mark(head))}

    def decimal_mark(self, index: int) -> str:
        """By the option, the column's own cells, or the other columns; an error if that leaves two readings."""
        cells = self._present(index)
        if mark := self._decimal or _proven_mark(cells):
            return mark
        marked = [row for row, cell in enumerate(cells) if _readings(cell)]
        doubtful = max(marked, key=lambda row: len(_readings(cells[row])), default=None)
        if doubtful is None:
            return "."
        if len(self._sheet_marks) == 1:
            (mark,) = self._sheet_marks
            # Files do mix marks, so the other mark counts as thousands only if the column is not all alike in it.
            if mark in cells[doubtful] or any(cell.strip().lstrip("-").isdigit() for cell in cells):
                return mark
        if not self._sheet_marks and self.sheet.delimiter in ", " and not any("," in cell for cell in cells):
            return "."
        raise ValueError(
            f"{self._where(index, doubtful)} could hold a decimal mark or a thousands separator; "
            "settle it with --decimal point or --decimal comma"
        )

    def parse(self, index: int, advice: str = "") -> np.ndarray:
        """The column's numbers, with NaN where they are missing."""
        cells, mark = self._present(index), self.decimal_mark(index)
        matches, table = _NUMBER[mark].fullmatch, _TO_FLOAT[mark]
        values = np.array([float(cell.translate(table)) if matches(cell) else np.nan for cell in map(str.strip, cells)])
        for row in np.flatnonzero(~np.isfinite(values)).tolist():
            if looks_numeric(cells[row]) and np.isnan(values[row]) and not self._is_missing(cells[row]):
                raise ValueError(f"{self._where(index, row)} does not use the decimal mark {mark!r}; see --decimal")
            if not self._is_missing(cells[row]):
                raise ValueError(
                    f"{self._where(index, row)} is not a number; mend it, or declare it with --missing{advice}"
                )
        return values

    def numbers(self, name: str, advice: str = "") -> np.ndarray:
        """A column in use: declared codes are missing too, and undeclared ones draw a warning."""
        index = self.sheet.index(name)
        if index not in self._in_use:
            self._in_use[index] = values = self.parse(index, advice)
            values[np.isin(values, self._missing_numbers)] = np.nan
            self._warn_of_codes(index, values)
        return self._in_use[index]

    def _warn_of_codes(self, index: int, values: np.ndarray) -> None:
        distinct = np.unique(values[~np.isnan(values)])
        ends = {*distinct[:2].tolist(), *distinct[-2:].tolist()}
        codes = [value for value in ends if _CODES.fullmatch(repr(value)) or abs(value) >= _FILL_VALUES]
        others = np.setdiff1d(distinct, codes)
        for code in sorted(codes) if len(others) else []:
            # Negative codes are the usual ones, so they need lie less far out.
            if max(others[0] - code, code - others[-1]) > (0.2 if code < 0 else 2) * np.ptp(others):
                rows = np.flatnonzero(values == code)
                warn(
                    f"{self._where(index, rows[0])} ({len(rows)} in all) lies far from its other values; "
                    f"if it means missing, pass --missing={repr(code).removesuffix('.0')}"
                )

    def classes(self, name: str) -> list[str | None]:
        """The column's labels. A code is the same class whether it was saved as 2 or as 2.0."""
        column = self.sheet.columns[self.sheet.index(name)]
        labels = {cell: re.sub(r"^(-?\d+)[.,]0{1,2}$", r"\1", " ".join(cell.split())) for cell in set(column)}
        return [None if self._is_missing(cell) else labels[cell] for cell in column]

    def indicators(self, name: str, levels: Sequence[str], rows: np.ndarray) -> np.ndarray:
        """For `rows`, a column for each level but the first; NaN where the class is missing."""
        classes, codes = self.classes(name), {level: code for code, level in enumerate(levels)}
        for row in rows:
            if classes[row] is not None and classes[row] not in codes:
                where = self._where(self.sheet.index(name), row)
                raise ValueError(f"{where} is a level that the fit did not see; it saw {listed(levels, 30)}")
        coded = np.array([codes.get(classes[row] or "", -1) for row in rows], int)[:, None]
        return np.where(coded < 0, np.nan, coded == np.arange(1, len(levels)))

"""The one place that reads delimited text into columns of numbers or labels."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain, islice
from pathlib import Path

import numpy as np

from ablink._atomic import StrPath
from ablink._cli import numerals
from ablink._cli.decoding import read_utf8
from ablink._cli.dialect import find_header, name_key, rows_below
from ablink._errors import listed, warn

_BLOCK_ROWS = 500
_BEYOND_PLAIN = {mark: re.compile(rf"[^-+0-9eE\0{mark}]") for mark in numerals.OTHER_MARK}


@dataclass(frozen=True)
class ReadOptions:
    """What the user has settled; None means detect it. `delimiter` and `decimal` are the characters themselves."""

    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    missing: Sequence[str] = ()


@dataclass
class Table:
    """A file's cells, and each row's line in it."""

    path: Path
    options: ReadOptions
    delimiter: str
    names: list[str]
    lines: np.ndarray
    # A column is held as blocks of cells joined by NUL: a string for every cell would take ten times the memory.
    _blocks: list[list[str]] = field(repr=False)
    _read_as_numbers: set[int] = field(default_factory=set)

    def index(self, name: str) -> int:
        return _column_index(self.path, self.names, name)

    def cells(self, column: int) -> Iterator[str]:
        return chain.from_iterable(block.split("\0") for block in self._blocks[column])

    def locate(self, column: int, row: int) -> str:
        """A cell, for a message."""
        cell = next(islice(self.cells(column), row, None)).strip()
        return f"{self.path}, line {self.lines[row]}: {cell[:40]!r} in column {self.names[column]!r}"

    def numbers(self, column: int, remedy: str = "") -> np.ndarray:
        """The column's values, NaN where missing. `remedy` ends the message about a stray word."""
        self._read_as_numbers.add(column)
        mark, values = self._decimal_mark(column), np.empty(len(self.lines))
        for start, block in zip(range(0, len(values), _BLOCK_ROWS), self._blocks[column], strict=True):
            values[start : start + _BLOCK_ROWS] = self._parse_block(block, mark)
        if len(faults := np.flatnonzero(np.isinf(values))):
            where = self.locate(column, faults[0])
            cell = next(islice(self.cells(column), faults[0], None))
            if numerals.possible_marks(cell) == [numerals.OTHER_MARK[mark]]:
                raise ValueError(f"{where} lacks the column's decimal mark {mark!r}; correct it, or set --decimal")
            raise ValueError(f"{where} is not a finite number; correct it, or declare it with --missing{remedy}")
        values[np.isin(values, self._missing_numbers)] = np.nan
        for code in numerals.far_sentinels(values):
            rows = np.flatnonzero(values == float(code))
            warn(
                f"{self.locate(column, rows[0])} ({len(rows)} in all) is far outside the other values; "
                f"if it stands for a missing value, pass --missing={code}"
            )
        return values

    def labels(self, column: int) -> list[str]:
        """The column as classes, empty where missing. Codes such as 1, 1.0 and 1,0 are one class."""
        labels = {cell: self._label(cell) for cell in set(self.cells(column))}
        return [labels[cell] for cell in self.cells(column)]

    def holds_text(self, column: int, rows: int) -> bool:
        """Whether words outnumber numbers, in the first `rows`."""
        balance = 0
        for cell, count in Counter(islice(self.cells(column), rows)).items():
            if not self._is_missing(cell):
                balance += -count if numerals.is_quantity(cell) else count
        return balance > 0

    def passed_through(self) -> list[tuple[str, Iterator[str]]]:
        """Each column's name and cells as written, except that numbers get a decimal point and lose their grouping."""
        return [(name, self._respelled(column)) for column, name in enumerate(self.names)]

    def _respelled(self, column: int) -> Iterator[str]:
        cells = self.cells(column)
        # Beside decimal points in a comma-separated file, a cell such as 1,2 is likelier a list than a number.
        listlike = self.delimiter == "," and "." in self._marks_in_file
        if column not in self._read_as_numbers and (listlike or self.holds_text(column, _BLOCK_ROWS)):
            return cells
        try:
            mark = self._decimal_mark(column, quiet=True)
        except ValueError:  # a column that is not in use may stay ambiguous
            return cells
        if mark == "." and not any("," in block for block in self._blocks[column]):
            return cells
        return (numerals.standard(cell, mark) or cell if "," in cell or "." in cell else cell for cell in cells)

    @cached_property
    def _missing_words(self) -> frozenset[str]:
        return numerals.MISSING_WORDS | {word.strip().casefold() for word in self.options.missing}

    @cached_property
    def _missing_numbers(self) -> list[float]:
        return [value for word in self.options.missing if (value := _code_value(word)) is not None]

    def _is_missing(self, cell: str) -> bool:
        return cell.strip().casefold() in self._missing_words

    def _label(self, cell: str) -> str:
        value = _code_value(cell)
        if self._is_missing(cell) or value in self._missing_numbers:
            return ""
        return (
            " ".join(unicodedata.normalize("NFKC", cell).split()) if value is None else repr(value).removesuffix(".0")
        )

    def _parse_block(self, block: str, mark: str) -> list[float]:
        """NaN for a missing value, and infinity for a cell that is no number."""
        if not self.options.missing and not _BEYOND_PLAIN[mark].search(block):
            try:
                return [float(cell or "nan") for cell in block.replace(",", ".").split("\0")]
            except ValueError:
                pass
        return [
            np.nan if self._is_missing(cell) else float(numerals.standard(cell, mark) or "inf")
            for cell in block.split("\0")
        ]

    def _present(self, column: int) -> Iterator[str]:
        return (cell for cell in self.cells(column) if not self._is_missing(cell))

    @cached_property
    def _marks_in_file(self) -> set[str]:
        numeric = (column for column in range(len(self.names)) if not self.holds_text(column, _BLOCK_ROWS))
        return {mark for column in numeric if (mark := numerals.evident_mark(islice(self._present(column), 5000)))}

    def _decimal_mark(self, column: int, quiet: bool = False) -> str:
        """From the option, else the column's own cells, else the rest of the file."""
        if self.options.decimal:
            return self.options.decimal
        used = {mark for mark in ".," if any(mark in block for block in self._blocks[column])}
        if not used:
            return "."
        if mark := numerals.evident_mark(self._present(column)):
            if len(used) == 2 and not quiet:
                self._doubt_grouping(column, mark)
            return mark
        doubtful = (
            row
            for row, cell in enumerate(self.cells(column))
            if numerals.has_two_readings(cell) and not self._is_missing(cell)
        )
        if (row := next(doubtful, None)) is None:
            return "."
        elsewhere = self._marks_in_file or ({"."} if used == {"."} and self.delimiter in ", " else set())
        if len(elsewhere) == 1:
            (mark,) = elsewhere
            # Columns pasted from elsewhere keep their own mark, so grouping needs more evidence than its neighbours.
            if (
                used == {mark}
                or (self.delimiter, mark) == (",", ".")
                or any(cell.strip().isdigit() for cell in self.cells(column))
            ):
                return mark
        raise ValueError(
            f"{self.locate(column, row)} may hold a decimal mark or a thousands separator; "
            "say which mark is the decimal one with --decimal point or --decimal comma"
        )

    def _doubt_grouping(self, column: int, mark: str) -> None:
        """Among 1.5 and 2.25, a cell such as 1,234 may be a slip, unless one like 1,234.5 shows the habit."""
        other = numerals.OTHER_MARK[mark]
        grouped = {
            row: cell for row, cell in enumerate(self.cells(column)) if other in cell and numerals.standard(cell, mark)
        }
        if grouped and all(map(numerals.has_two_readings, grouped.values())):
            warn(f"{self.locate(column, min(grouped))} is read as thousands; confirm the decimal mark with --decimal")


def _code_value(code: str) -> float | None:
    """The value of a numeric code, which has no grouping and so may use either mark."""
    return float(code.replace(",", ".")) if re.fullmatch(r"-?\d+([.,]\d+)?([eE][-+]\d+)?", code.strip()) else None


def _column_index(path: Path, names: list[str], name: str) -> int:
    matches = [index for index, own in enumerate(names) if name_key(own) == name_key(name)]
    if len(matches) > 1:
        matches = [index for index in matches if names[index] == name.strip()] or matches
    if not matches:
        shown = listed([repr(own[:40]) for own in names if own], 50)
        raise ValueError(
            f"{path} has no column {name!r}; its columns are {shown} (if these are split wrongly, set --delimiter)"
        )
    if len(matches) > 1:
        raise ValueError(f"{path}: columns {listed([index + 1 for index in matches])} are all {name!r}; rename them")
    return matches[0]


def read_table(path: StrPath, wanted: Sequence[str], options: ReadOptions | None = None) -> Table:
    """Read the table whose header holds the `wanted` names."""
    path, options = Path(path), options or ReadOptions()
    text = read_utf8(path, options.encoding)
    header = find_header(text, wanted, options.delimiter)
    if header is None:
        raise ValueError(f"{path} is empty")
    for name in wanted:
        _column_index(path, header.names, name)
    rows, lines = rows_below(text, header), [np.empty(0, np.int64)]
    blocks: list[list[str]] = [[] for _ in header.names]
    try:
        while batch := list(islice(rows, _BLOCK_ROWS)):
            batch_lines, batch_rows = zip(*batch, strict=True)
            lines.append(np.array(batch_lines))
            for column, cells in zip(blocks, zip(*batch_rows, strict=True), strict=True):
                column.append("\0".join(cells))
    except ValueError as error:
        raise ValueError(f"{path}, {error}") from error
    kept = [k for k, name in enumerate(header.names) if name or any(block.strip("\0 \t") for block in blocks[k])]
    names = [header.names[k] for k in kept]
    return Table(path, options, header.delimiter, names, np.concatenate(lines), [blocks[k] for k in kept])

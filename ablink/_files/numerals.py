"""Recognises numbers and missing values in text, with either decimal mark and with separators of thousands."""

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress

import numpy as np

from ablink._data.classes import MISSING_WORDS

_SPACERS = " '\u00a0\u202f\u2009\u2019"
_OTHER = {".": ",", ",": "."}


class Numeral(str):
    """A cell of a text column that its file stored as a number, as a worksheet can.

    Its decimal mark is always a point, whichever mark the column's other cells use.
    """


def _number_pattern(decimal: str) -> re.Pattern[str]:
    """Return a regular expression for a number with this `decimal` mark, with or without thousands separators."""
    mark, spacer = re.escape(decimal), f"[{_OTHER[decimal]}{_SPACERS}]"
    grouped = rf"[1-9]\d{{0,2}}(?:{spacer}\d{{3}})+(?:{mark}\d*)?"
    return re.compile(rf"[-+\u2212]?(?:(?:\d+(?:{mark}\d*)?|{mark}\d+)(?:[eE][-+]?\d+)?|{grouped})", re.ASCII)


_NUMBER = {decimal: _number_pattern(decimal) for decimal in _OTHER}
_TO_FLOAT = {
    decimal: str.maketrans({decimal: ".", "\u2212": "-"} | dict.fromkeys(other + _SPACERS))
    for decimal, other in _OTHER.items()
}
_EITHER_NUMBER = re.compile("|".join(pattern.pattern for pattern in _NUMBER.values()), re.ASCII)
_PLAIN_CHARACTERS = {decimal: re.compile(rf"[-+0-9eE {decimal}]*") for decimal in _OTHER}


def missing_words(declared: Sequence[str]) -> frozenset[str]:
    """Return the set of texts that mean a missing value: the usual ones, and those that the user `declared`.

    A cell must be stripped and case-folded before it is looked up in the set.
    """
    return MISSING_WORDS | {word.strip().casefold() for word in declared}


def looks_numeric(cell: str) -> bool:
    """Return whether a cell's text is a number under either decimal mark."""
    return bool(_EITHER_NUMBER.fullmatch(cell.strip()))


def readings(cell: str) -> list[str]:
    """Return the decimal marks, of "." and ",", under which a cell's text is a valid number.

    0.125 gives ["."], and 1.125 gives both, since its point could separate thousands. A cell with neither gives [].
    """
    if "." not in cell and "," not in cell:
        return []
    return [decimal for decimal, pattern in _NUMBER.items() if pattern.fullmatch(cell.strip())]


def proven_mark(blocks: Iterable[Sequence[str]]) -> str | None:
    """Return the decimal mark of the first cell that is a number under one mark only, as 0.125 is and 1.125 is not.

    `blocks` holds a column's cells, in pieces. The result is None if there is no such cell. It is also None if more
    cells contain the other mark, since that cell may be a slip, unless a cell with the other mark as its thousands
    separator confirms it.
    """
    mark, cells_with = None, dict.fromkeys(_OTHER, 0)
    for cells in blocks:
        joined = "".join(cells)
        present = [symbol for symbol in _OTHER if symbol in joined]
        if present and mark is None:
            mark = next((marks[0] for marks in map(readings, cells) if len(marks) == 1), None)
        if mark and _OTHER[mark] in present and any(_OTHER[mark] in c and readings(c) == [mark] for c in cells):
            return mark
        for symbol in present:
            cells_with[symbol] += sum(symbol in cell for cell in cells)
    # A few cells typed the other way must not turn all the rest into thousands.
    return mark if mark and cells_with[_OTHER[mark]] <= cells_with[mark] else None


def as_numbers(cells: Sequence[str], mark: str) -> np.ndarray:
    """Return the cells' numbers, with NaN for each cell that is not a number under this decimal mark."""
    if _PLAIN_CHARACTERS[mark].fullmatch("".join(cells)):  # on these, Python's own rules are the same, and quicker
        with suppress(ValueError):
            return np.array([float(cell.replace(mark, ".")) if cell else np.nan for cell in cells])
    matches, table = _NUMBER[mark].fullmatch, _TO_FLOAT[mark]
    return np.array([float(cell.translate(table)) if matches(cell) else np.nan for cell in map(str.strip, cells)])

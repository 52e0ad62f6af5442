"""How numbers and missing values are spelled in text."""

import re
from collections.abc import Sequence

import numpy as np

from ablink._data.classes import MISSING_WORDS

_SPACERS = " '\u00a0\u202f\u2009\u2019"
_OTHER = {".": ",", ",": "."}


class Numeral(str):
    """A number that its file stored as a number, among text. Its decimal mark is a point, whatever the others'."""


def _number_pattern(decimal: str) -> re.Pattern[str]:
    mark, spacer = re.escape(decimal), f"[{_OTHER[decimal]}{_SPACERS}]"
    grouped = rf"[1-9]\d{{0,2}}(?:{spacer}\d{{3}})+(?:{mark}\d*)?"
    return re.compile(rf"[-+\u2212]?(?:(?:\d+(?:{mark}\d*)?|{mark}\d+)(?:[eE][-+]?\d+)?|{grouped})", re.ASCII)


_NUMBER = {decimal: _number_pattern(decimal) for decimal in _OTHER}
_TO_FLOAT = {
    decimal: str.maketrans({decimal: ".", "\u2212": "-"} | dict.fromkeys(other + _SPACERS))
    for decimal, other in _OTHER.items()
}


def missing_words(declared: Sequence[str]) -> frozenset[str]:
    """To be compared with cells that are stripped and case-folded."""
    return MISSING_WORDS | {word.strip().casefold() for word in declared}


def looks_numeric(cell: str) -> bool:
    return any(pattern.fullmatch(cell.strip()) for pattern in _NUMBER.values())


def readings(cell: str) -> list[str]:
    """The decimal marks under which a cell with a mark is a number: one for 0.125, and both for 1.125."""
    if "." not in cell and "," not in cell:
        return []
    return [decimal for decimal, pattern in _NUMBER.items() if pattern.fullmatch(cell.strip())]


def proven_mark(cells: Sequence[str]) -> str | None:
    """The decimal mark of the first cell that can be read only one way, unless it looks like a stray."""
    mark = next((marks[0] for marks in map(readings, cells) if len(marks) == 1), None)
    if mark is None:
        return None
    # A few cells typed the other way must not turn all the rest into thousands.
    grouped = [cell for cell in cells if _OTHER[mark] in cell]
    outvoted = len(grouped) > sum(mark in cell for cell in cells)
    return None if outvoted and not any(readings(cell) == [mark] for cell in grouped) else mark


def as_numbers(cells: Sequence[str], mark: str) -> np.ndarray:
    """With NaN for each cell that is not a number under this decimal mark."""
    matches, table = _NUMBER[mark].fullmatch, _TO_FLOAT[mark]
    return np.array([float(cell.translate(table)) if matches(cell) else np.nan for cell in map(str.strip, cells)])

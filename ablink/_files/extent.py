"""Estimates a text file's rows and the memory that they need, and tells whether its end is missing."""

import re
from collections.abc import Sequence

import numpy as np

from ablink._files.encodings import MOST_PADDING, zeros_error
from ablink._files.source import Source, unreadable_as_error
from ablink._files.table import Request

_SAMPLES, _SAMPLE_BYTES = 64, 2**14  # the most samples in which line ends are counted, and the size of each
_ROW_END = re.compile(rb"[\r\n]{1,4}")  # with any empty line that follows
_ROW_BYTES, _CELL_BYTES = 150, 24  # for a row, and for each of its cells in use
_DIGITS_ALIKE = str.maketrans("123456789", "0" * 9, "+-")
_CELLS_PER_PATTERN = 3  # a column is regular if it has at least this many cells for each pattern of digits


def estimated_rows(source: Source) -> float:
    """Estimate a text file's number of rows, from the line ends in samples that are spread evenly through it."""
    size, ends, sampled = source.size, 0, 0
    count = min(_SAMPLES, size // _SAMPLE_BYTES + 1)
    with source.open() as file:
        for start in np.linspace(0, max(size - _SAMPLE_BYTES, 0), count).astype(np.int64).tolist():
            with unreadable_as_error(source.title):
                file.seek(start)
                sample = file.read(_SAMPLE_BYTES)
            text = sample.replace(b"\x00", b"")  # UTF-16 has a zero between CR and LF
            if not text and size - start > MOST_PADDING:
                raise zeros_error(source)
            ends, sampled = ends + len(_ROW_END.findall(text)), sampled + len(sample)
    return size * ends / max(sampled, 1)


def row_bytes(request: Request) -> int:
    """Return roughly the bytes that `ablink predict` needs for each row of a text file. A fit needs more."""
    columns = sum(text.count(",") + 1 for text in (*request.wanted, *request.unless_located) if text)
    return _ROW_BYTES + _CELL_BYTES * columns


def is_cut_short(cell: str, above: Sequence[str]) -> bool:
    """Return whether a column's last `cell` looks truncated, as 12.3 does below 45.678 and 23.456.

    A cell's pattern is its text with every digit replaced by 0 and without signs. The last cell looks truncated if its
    pattern is a prefix of the pattern of a cell `above`, and equals none of their patterns. The result is False if the
    cells above have too many different patterns for that to be evidence.
    """
    last, patterns = cell.strip().translate(_DIGITS_ALIKE), {text.strip().translate(_DIGITS_ALIKE) for text in above}
    regular = len(above) >= _CELLS_PER_PATTERN * len(patterns)
    return regular and last not in patterns and any(pattern.startswith(last) for pattern in patterns)

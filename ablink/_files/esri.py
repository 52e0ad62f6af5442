"""Reads the text of an Esri ASCII grid, a raster format with a header of keywords and then the cells' values.

GDAL is not used for this, since it reads any non-numeric text as 0, and does not check the number of cells. A "word"
here is any run of characters between blanks, and is usually a number.
"""

import io
import math
import re
from collections import Counter, deque
from collections.abc import Generator
from contextlib import closing, suppress
from functools import cached_property

import numpy as np

from ablink._data.classes import MISSING_WORDS
from ablink._files.raster import check_size
from ablink._files.source import Source
from ablink._support.errors import warn

_KEYWORDS = {"ncols", "nrows", "xllcorner", "yllcorner", "xllcenter", "yllcenter", "cellsize", "dx", "dy"}
_NODATA = "nodata_value"
_IGNORED = ("byteorder",)
_NOT_NUMERIC = re.compile(r"[^-+.0-9eE ]")
_NAN = re.compile(r"-nan(\(ind\))?|-?1\.#(ind|qnan)0*")  # as C libraries print it
_WORDS_COMPARED = 1000  # with the last one, to tell whether that is whole
_PIECE = 2**20  # characters of a line that are read at a time


def _number(word: str) -> float:
    """Return a word's value, with a point or a comma as its decimal mark, or NaN if it is not a finite number."""
    word = word.replace(",", ".")
    with suppress(ValueError):
        if not _NOT_NUMERIC.search(word) and math.isfinite(value := float(word)):
            return value
    return math.nan


def _decimals(word: str) -> int:
    return len(word.replace(",", ".").partition(".")[2])


class EsriGrid:
    """An Esri ASCII grid whose header has been read. Its `values` are read when they are first needed."""

    def __init__(self, source: Source) -> None:
        self._source, self._title = source, source.title
        self._header: dict[str, str] = {}
        self._header_lines = 0
        with closing(self._lines()) as lines:
            for line, words, _ in lines:
                keys = [word.lower() for word in words[::2]]
                if keys[0] not in (*_KEYWORDS, _NODATA, *_IGNORED):
                    break
                if len(words) % 2:
                    raise ValueError(f"{self._title} is damaged: line {line} must hold a keyword and one value")
                self._header |= zip(keys, words[1::2], strict=True)
                self._header_lines = line
        self.shape = int(self._size("nrows")), int(self._size("ncols"))

    def _lines(self) -> Generator[tuple[int, list[str], bool], None, None]:
        """Yield (line number, words, whether whitespace follows the last word) for each line that is not blank.

        A last word with no whitespace after it may be cut short. A very long line is yielded in several pieces.
        """
        with io.TextIOWrapper(self._source.open(), "utf-8-sig", errors="replace") as file:
            line, unfinished = 1, ""
            while piece := file.readline(_PIECE):
                text = unfinished + piece.replace("\x1a", " ")  # with which DOS ended a file
                words, is_ended = text.split(), text[-1].isspace()
                unfinished = words.pop() if len(piece) == _PIECE and len(words) > 1 and not is_ended else ""
                if words:
                    yield line, words, is_ended or bool(unfinished)
                line += piece.endswith("\n")
            if unfinished:
                yield line, [unfinished], False

    def _entry(self, *keys: str) -> float:
        """Return the number that the header gives for the first of the keywords `keys` that is in the header."""
        key = next((key for key in keys if key in self._header), None)
        if key is None:
            raise ValueError(f"{self._title} is damaged or cut short: its header has no {keys[-1]}")
        if math.isnan(value := _number(self._header[key])):
            raise ValueError(f"{self._title} has {key} {self._header[key][:60]!r}, which is not a number; mend it")
        return value

    def _size(self, *keys: str) -> float:
        """Return a number from the header as `_entry` does, and refuse one that is not positive."""
        if (value := self._entry(*keys)) <= 0:
            raise ValueError(f"{self._title} has a {keys[-1]} of {value:g}, which must be positive; mend it")
        return value

    def corner_cell(self) -> str:
        """Return the text of a one-cell Esri ASCII grid, placed and sized as this grid's north-west cell.

        GDAL can find the georeferencing from this stand-in without reading the real cells.
        """
        width, height = self._size("dx", "cellsize"), self._size("dy", "cellsize")
        west, south = (
            self._entry(f"{axis}llcenter", f"{axis}llcorner") - step / 2 * (f"{axis}llcenter" in self._header)
            for axis, step in (("x", width), ("y", height))
        )
        south += (self.shape[0] - 1) * height
        return f"ncols 1\nnrows 1\nxllcorner {west!r}\nyllcorner {south!r}\ndx {width!r}\ndy {height!r}\n0.0\n"

    def _is_missing(self, word: str) -> bool:
        word = word.casefold()
        return word in MISSING_WORDS or word == self._header.get(_NODATA, "").casefold() or bool(_NAN.fullmatch(word))

    def _parse(self, line: int, words: list[str], text: str) -> np.ndarray:
        """Return the numbers of a line's `words`, which are joined in `text`, with NaN for those that mean missing."""
        if not _NOT_NUMERIC.search(pointed := text.replace(",", ".")):
            with suppress(ValueError):
                if np.isfinite(values := np.array(pointed.split(), np.float64)).all():
                    return values
        numbers = {word: _number(word) for word in dict.fromkeys(words)}
        for word, number in numbers.items():
            if math.isnan(number) and not self._is_missing(word):
                raise ValueError(
                    f"{self._title}, line {line}: {word[:60]!r} is not a number; mend it, or give it as the header's "
                    "NODATA_value"
                )
        return np.array([numbers[word] for word in words])

    @cached_property
    def values(self) -> np.ndarray:
        """The grid's cells, with shape (rows, columns) from north to south, masked where they are missing."""
        check_size(self._title, math.prod(self.shape), 0)
        values, count = np.empty(math.prod(self.shape)), 0
        lengths: Counter[int] = Counter()
        marks: dict[str, int] = {}
        last_words: deque[str] = deque(maxlen=_WORDS_COMPARED)
        is_ended = True
        nodata = self._header.get(_NODATA, "")
        for line, words, is_ended in self._lines():
            if line <= self._header_lines:
                continue
            if not is_ended and count + len(words) < len(values):
                words[-1] = "0"  # the file stops within this word, and the count below says so
            text = " ".join(words)
            numbers = self._parse(line, words, text)
            for mark in ".,":
                if mark in text and mark not in marks and any(mark in word and word != nodata for word in words):
                    marks[mark] = line
            values[count : count + len(words)] = numbers[: max(len(values) - count, 0)]
            count += len(words)
            last_words.extend(words)
            lengths[line] += len(words)
            if count > 2 * len(values):  # that is wrong already, however much follows
                break
        if len(marks) > 1:
            raise ValueError(
                f"{self._title} has a point in line {marks['.']} and a comma in line {marks[',']}; write its numbers "
                "with one decimal mark, and with blanks between them"
            )
        self._check_counts(lengths)
        if not is_ended:
            self._check_last_number(last_words)
        code = _number(nodata)
        # The header and the cells are often printed to different numbers of digits, above all for the largest float.
        is_code = np.abs(values - code) <= abs(code) * (1e-5 if abs(code) > 1e30 else 1e-7)
        return np.ma.array(values, mask=np.isnan(values) | is_code).reshape(self.shape)

    def _check_counts(self, lengths: Counter[int]) -> None:
        """Raise `ValueError` if the number of values does not match the header's rows and columns.

        `lengths` maps each line's number to how many values it holds. The format lets rows wrap anywhere. But if at
        least half the lines hold exactly one row, a line of any other length is reported as damaged.
        """
        (rows, columns), count = self.shape, lengths.total()
        odd = [line for line, length in lengths.items() if length != columns]
        stops_early = count < rows * columns and odd in ([], list(lengths)[-1:])
        if odd and 2 * len(odd) <= len(lengths) and not stops_early:
            raise ValueError(
                f"{self._title} is damaged: line {odd[0]} has {lengths[odd[0]]:,} values, but ncols is {columns:,}"
            )
        if count != rows * columns:
            raise ValueError(
                f"{self._title} is damaged{' or cut short' * (count < rows * columns)}: its header declares {rows:,} "
                f"rows of {columns:,} values, or {rows * columns:,}, but there are {count:,} up to line "
                f"{max(lengths, default=self._header_lines)}"
            )

    def _check_last_number(self, words: deque[str]) -> None:
        """Refuse or warn if a file with no final line end seems to have lost the last digits of its last number."""
        *earlier, last = words
        if self._is_missing(last):
            return
        earlier = [word for word in earlier if not self._is_missing(word)]
        decimals = set(map(_decimals, earlier))
        if len(decimals) == 1 and _decimals(last) < min(decimals):
            raise ValueError(
                f"{self._title} seems damaged or cut short: it stops at {last!r}, with fewer decimals than the numbers "
                "before and no line end; if it is whole, add a line end"
            )
        has_all_decimals = _decimals(last) > 0 and decimals == {_decimals(last)}
        if not has_all_decimals and any(len(word.lstrip("-")) > len(last.lstrip("-")) for word in earlier):
            warn(f"{self._title} has no final line end, so its last number, {last}, may have been cut short")

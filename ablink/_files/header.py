"""Finds where a table starts in text or in a worksheet: below any titles, and with or without a header.

A "record" is a line's number and its cells. The "wanted" columns are those that the user asked for, by name or by
number. The argument `blanks` says whether the cells are separated by whitespace.
"""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from ablink._files.numerals import looks_numeric, missing_words
from ablink._files.table import Request, plain_name
from ablink._support.errors import warn

Record = tuple[int, list[str]]
"""A line's number, and its cells."""

SEARCHED = 500  # the lines at a file's top among which its header is sought
NO_HEADER = "; it has no header, so name them by number"
_SAMPLE = 20  # rows that show what a column holds
_MOST_UNIT_ROWS = 2  # under a header, that may be skipped as holding units
UNITS_SEARCHED = 1 + _SAMPLE  # the rows under a header that `without_units` looks at


class Header(NamedTuple):
    """A candidate for a table's header, with the column `names` that it gives.

    `line` is the header's line number. If the table has no header, `present` is False, `line` is that of the first row,
    and the names are "1", "2" and so on. `doubtful` says that the line could be a row of numbers instead. Among the
    candidates under different delimiters, the highest `score` wins.
    """

    score: tuple[float, ...]
    line: int
    names: list[str]
    present: bool = True
    doubtful: bool = False

    def announce(self, title: str, unit: str) -> None:
        """Warn if the line that was taken as the header could be a row of numbers.

        In the message, `title` names the file, and `unit` is "line" or "row".
        """
        if self.doubtful:
            warn(f"{title}: {unit} {self.line} is mostly numbers, but was taken as the header; if it is a row, add one")


def _is_numbers(name: str) -> bool:
    return bool(re.fullmatch(r"[\d, ]+", name))


def _names(cells: list[str], wanted: set[str], blanks: bool) -> list[str]:
    """Return a line's cells as column names, without a leading # that only marks the line as a header."""
    names = [cell.strip() for cell in cells]
    if names[0].startswith("#") and plain_name(names[0]) not in wanted:  # as NumPy writes a header
        bare = names[0].lstrip("# ")
        if plain_name(bare) in wanted or blanks or all(map(_is_numbers, wanted)):
            names = [bare, *names[1:]] if bare else names[1:]
    return names


def _distinct(names: list[str]) -> int:
    return len(set(names) - {""})


def _by_names(records: Sequence[Record], request: Request, blanks: bool) -> Header | None:
    """Return as the header the record that holds the most names of wanted columns, or None if none holds any.

    Ties go first to a record with as many cells as the rows below it. A record that matches only numbers, such as "2",
    does not count, since it could be a row of data.
    """
    candidates = []
    for at, (line, cells) in enumerate(records):
        names = _names(cells, request.names, blanks)
        named = request.names & set(map(plain_name, names))
        if not all(map(_is_numbers, named)):
            below = [len(row) == len(names) for _, row in records[at + 1 : at + 1 + _SAMPLE]]
            fit = round(sum(below) / len(below) if below else 0.5) * min(len(names), 2)
            score = (len(named), fit, not cells[0].startswith("#"), 0 if blanks else _distinct(names))
            candidates.append(Header(score, line, names))
    return max(candidates, key=lambda header: header.score, default=None)


def _is_numbered_header(first: list[str], below: list[list[str]], wanted: set[str]) -> bool:
    """Return whether the row of numbers `first` is really a header, given the rows `below` it.

    It is if it holds a `wanted` name that cannot be a column's position, such as the year 2020. It also is if it counts
    the columns from 0 or 1, as a data frame's default labels do, and most cells below are not whole numbers.
    """
    numbers = [str(number) for number in range(len(first) + 1)]
    if wanted & set(first) - set(numbers[1:]):
        return True
    whole = [cell.strip().isdecimal() for row in below for cell in row]
    return first in (numbers[1:], numbers[:-1]) and 2 * sum(whole) < len(whole)


def _by_shape(records: Sequence[Record], request: Request, blanks: bool) -> Header:
    """Find a table's header from where its numbers start, for when no record holds the name of a wanted column.

    The data start at the first row of numbers. Among the lines of the table's width just above it, the header is the
    one with the most distinct names. If there is none, the result may say that no header is `present`.
    """
    plain = [record for record in records if not record[1][0].startswith("#")] or records
    width = Counter(len(cells) for _, cells in plain[: -_SAMPLE - 1 : -1]).most_common(1)[0][0]
    sample = [cells for _, cells in plain[-_SAMPLE:] if len(cells) == width]
    counts = [sum(map(looks_numeric, column)) for column in zip(*sample, strict=True)]
    numeric = [k for k, count in enumerate(counts) if count and 2 * count >= len(sample)]
    score = (0, width > 1 and any(counts), sum(counts) / width, width > 1)
    missing = missing_words(request.missing)

    def is_row(cells: list[str]) -> bool:
        if len(cells) != width:  # a ragged first row must not pass for a title
            return len(cells) > 1 and all(map(looks_numeric, cells))
        present = [cells[k] for k in numeric if cells[k].strip().casefold() not in missing]
        numbers = sum(map(looks_numeric, present))
        # One word among numbers is a fault in a row, to be reported if its column is in use.
        return numbers >= max(len(present) - 1, 2) or numbers == len(present) == len(numeric) == 1

    start = next((record for record in plain if is_row(record[1])), None)
    above: list[Header] = []
    for line, cells in reversed(records[: records.index(start)] if start else records):
        names = _names(cells, request.names, blanks)
        if len(names) == width:
            above.insert(0, Header(score, line, names, doubtful=2 * sum(map(looks_numeric, names)) > width))
        elif above:
            break
    header = max(above, key=lambda header: _distinct(header.names), default=None)
    if header and (_distinct(header.names) > 1 or width <= 2):  # or else a title, padded by a spreadsheet
        return header
    line, cells = start or plain[0]
    first = [cell.strip() for cell in cells]
    if _is_numbered_header(first, [row for number, row in plain[:_SAMPLE] if number > line], request.names):
        return Header(score, line, first, doubtful=True)
    return Header(score, line, [str(k + 1) for k in range(width)], present=False)


def find_header(records: Sequence[Record], request: Request, blanks: bool = False) -> Header:
    """Return the best guess at a table's `Header`, given the first non-empty `records` of its file."""
    return _by_names(records, request, blanks) or _by_shape(records, request, blanks)


def without_units(title: str, unit: str, records: list[Record], request: Request) -> list[Record]:
    """Return the `records` below a header, without up to two leading rows that hold units, such as mg/kg.

    Each row that is dropped draws a warning, in which `title` names the file and `unit` is "line" or "row".
    """
    below = [cells for _, cells in records[1 : 1 + _SAMPLE]]
    missing = missing_words(request.missing)

    def holds_numbers(k: int) -> bool:
        present = [row[k] for row in below if k < len(row) and row[k].strip().casefold() not in missing]
        return 2 * sum(map(looks_numeric, present)) >= max(len(present), 1)

    for skipped, (line, cells) in enumerate(records[:_MOST_UNIT_ROWS]):
        words = [k for k, cell in enumerate(cells) if cell.strip().casefold() not in missing]
        # 1 is the unit of a pure number, but in the first column it is more likely a row's label.
        numbers = [k for k in words if looks_numeric(cells[k]) and (cells[k].strip() != "1" or k == 0)]
        if numbers or not any(holds_numbers(k) and not looks_numeric(cells[k]) for k in words):
            return records[skipped:]
        shown = ", ".join(cells[k].strip() for k in words[:6])
        warn(f"{title}: {unit} {line} looks like units ({shown}), and was skipped")
    return records[_MOST_UNIT_ROWS:]

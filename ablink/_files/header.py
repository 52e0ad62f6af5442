"""Finds where a table starts in text or in a worksheet: below any titles, and with or without a header."""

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
    """A candidate for a table's header.

    `line` is that of the names or, if they are not `present`, of the first row. Among the candidates under different
    delimiters, the highest `score` wins.
    """

    score: tuple[float, ...]
    line: int
    names: list[str]
    present: bool = True
    doubtful: bool = False

    def announce(self, title: str, unit: str) -> None:
        """Warn if the line that was taken as the header could be a row of numbers."""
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
    """Return as the header the record that names most of the wanted columns and best fits the rows below.

    Numbers alone prove nothing, so the result is None if no record has a wanted word.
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
    """Return whether a first row of numbers is the header: of years, say, or a data frame's default labels."""
    numbers = [str(number) for number in range(len(first) + 1)]
    if wanted & set(first) - set(numbers[1:]):
        return True
    whole = [cell.strip().isdecimal() for row in below for cell in row]
    return first in (numbers[1:], numbers[:-1]) and 2 * sum(whole) < len(whole)


def _by_shape(records: Sequence[Record], request: Request, blanks: bool) -> Header:
    """Find a table's header without the help of names.

    The rows start where numbers do, and the header, if there is one, is the fullest line just above them.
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
    """Return the header among a file's first records that are not empty. `blanks` says that blanks separate cells."""
    return _by_names(records, request, blanks) or _by_shape(records, request, blanks)


def without_units(title: str, unit: str, records: list[Record], request: Request) -> list[Record]:
    """Return the rows under a header, less any first ones that hold only units above the numbers, such as mg/kg."""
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

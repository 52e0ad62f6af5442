"""Reads delimited text and Geo-EAS files as a stream, and finds their delimiter, header and rows.

Geo-EAS is the plain-text table format of geostatistical programs such as GSLIB. A "record" is the cells of one row,
which takes several lines if a quoted cell holds line ends.
"""

import re
from array import array
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain, islice

import numpy as np

from ablink._files.blocks import BLOCK_ROWS, BlockStore, StoredColumn
from ablink._files.encodings import LONGEST_LINE, Line, Lines
from ablink._files.extent import estimated_rows, is_cut_short, row_bytes
from ablink._files.header import NO_HEADER, SEARCHED, UNITS_SEARCHED, Header, Record, find_header, without_units
from ablink._files.numerals import looks_numeric
from ablink._files.records import MOST_FIELDS, TooManyFields, check_fields, long_cells, records
from ablink._files.source import Source
from ablink._files.table import Column, NoSuchColumn, Request, Table
from ablink._support.errors import listed, warn
from ablink._support.limits import check_rows

DELIMITERS = {"comma": ",", "semicolon": ";", "tab": "\t", "pipe": "|", "blanks": " "}
_DECLARED_DELIMITER = re.compile(r'"?sep=(.)"?')  # a first line that Excel reads
_SPREADSHEET_ERROR = re.compile(r"#(N/?[A-Z]|[A-Z/0]+[!?])\s*")  # such as #N/A or #DIV/0!
_GEO_EAS_COUNT = re.compile(r"[ \t]*([1-9]\d{0,3})([ \t][-+.\deE \t]*)?")  # a grid's shape may follow it
_GEO_EAS_MISSING = re.compile(r"-?(1(\.0*)?[eE]\+?0?31|0?\.10*[eE]\+?0?32)")
_BLOCK_BYTES = 2**20  # of the file, after which a block of rows is stored even if it is not full
_HEAD_CHARACTERS = 200_000  # once the first lines hold so many, fewer of them are searched for the header
_LONGEST_NAME = 10_000  # characters
_COMMENTS_SEARCHED = 100  # at each end of the comments that open a file


def _head(lines: Iterable[Line]) -> list[Line]:
    """Return a file's first non-blank lines, among which its header will be sought.

    Up to `SEARCHED` lines are taken after any opening comments. Fewer are taken if they are very long, but still enough
    to show how many columns the table has.
    """
    filled = (line for line in lines if line[1].strip())
    first_comments: list[Line] = []
    last_comments: deque[Line] = deque(maxlen=_COMMENTS_SEARCHED)
    head: list[Line] = []
    length = 0
    for line in filled:
        if not head and line[1].startswith("#") and len(line[1]) < _HEAD_CHARACTERS:
            (first_comments if len(first_comments) < _COMMENTS_SEARCHED else last_comments).append(line)
            continue
        head.append(line)
        length += len(line[1])
        if len(head) >= (SEARCHED if length < _HEAD_CHARACTERS else 10 if length < LONGEST_LINE / 5 else 3):
            break
    return [*first_comments, *last_comments, *head]


def _find_dialect(title: str, head: list[Line], request: Request, delimiters: Sequence[str]) -> tuple[Header, str]:
    """Return the header and the delimiter that suit a file's first lines best."""
    dialects, too_wide = [], None
    for delimiter in delimiters:
        try:
            # Line by line, since a title may hold a quote that it never closes; but a name may run over a line end.
            candidates = [
                next(records(title, head[at:], delimiter)) if line[1].count('"') % 2 else record
                for at, line in enumerate(head)
                for record in records(title, [line], delimiter)
            ]
        except TooManyFields as error:
            too_wide = error
            continue
        # Only a cell's start can show whether it is a name or a number.
        if candidates := [(line, [cell[:_LONGEST_NAME] for cell in cells]) for line, cells in candidates]:
            dialects.append((find_header(candidates, request, blanks=delimiter == " "), delimiter))
    best = max(dialects, key=lambda dialect: dialect[0].score, default=None)
    if too_wide and (best is None or len(best[0].names) == 1):
        raise too_wide
    if best is None:
        raise NoSuchColumn(f"{title} is empty")
    return best


def _filled(empty: Table, rows: Iterable[Record], width: int, lines: Lines, request: Request) -> Table:
    """Return a copy of the table `empty`, which has column names but no rows, that holds `rows` of `width` cells.

    `lines` is the stream from which the rows are being parsed. It tells how many bytes have been read, and whether the
    last line has no line end, in which case a last cell that looks truncated draws a warning.
    """
    store, places, block_start = BlockStore(), array("q"), 0
    block: list[list[str]] = []
    for line, cells in rows:
        if block and (len(block) == BLOCK_ROWS or lines.bytes_read > block_start + _BLOCK_BYTES):
            store.append(block)
            block, block_start = [], lines.bytes_read
        block.append(cells)
        places.append(line)
    if block:
        store.append(block)
    check_rows(empty.title, len(places), row_bytes(request))  # the estimate may have been too low
    columns: list[Column] = [StoredColumn(store, index) for index in range(width)]
    if places and places[-1] == lines.unfinished_line:
        *above, last = StoredColumn(store, width - 1)[-BLOCK_ROWS:]
        if is_cut_short(last, above):
            warn(
                f"{empty.title} may be cut short: its last line, {places[-1]}, has no line end, and stops at "
                f"{last.strip()[-60:]!r}, which is shorter than the cells above; check that it has all its rows"
            )
    consecutive = places and places[-1] - places[0] + 1 == len(places)
    return replace(empty, columns=columns, places=range(places[0], places[-1] + 1) if consecutive else np.array(places))


def _read_geo_eas(title: str, lines: Lines, request: Request) -> Table | None:
    """Return the table in a Geo-EAS file, or None for any other text.

    That format has a title, the number of columns, a line for each one's name, and then the rows.
    """
    rest = iter(lines)
    second = next(islice(rest, 1, None), None)
    if second is None or not (count := _GEO_EAS_COUNT.fullmatch(second[1])):
        return None
    width = int(count[1])
    names = []
    for _, name in islice(rest, width):
        words = name.split(maxsplit=MOST_FIELDS)
        if 2 * sum(map(looks_numeric, words)) > len(words):
            return None
        names.append(" ".join(words))

    def split() -> Iterator[Record]:
        for number, line in rest:
            line = line.replace(",", " ").replace("\t", " ")
            check_fields(title, number, line, " ")
            if cells := line.split():
                yield number, cells

    body = split()
    first = next(body, None)
    if first is None or not all(map(looks_numeric, first[1])):
        return None
    if len(first[1]) != width and len(first[1]) == len(names[-1].replace(",", " ").split()):
        return None  # a number in a title, above an ordinary header

    def rows() -> Iterator[Record]:
        for line, cells in chain([first], body):
            if len(cells) != width:
                advice = _mending(line, lines)
                raise ValueError(f"{title}, line {line}: {len(cells)} fields for {width} names; {advice}")
            yield line, ["" if _GEO_EAS_MISSING.fullmatch(cell) else cell for cell in cells]

    return _filled(Table(title, names, [], [], delimiter=" "), rows(), width, lines, request)


def _read_rows(lines: Lines, header: Header, empty: Table, request: Request) -> Table:
    """Return a copy of the table `empty`, which has column names but no rows, with the rows of delimited `lines`.

    Reading starts at the line of the `header`. Comments, rows of units and repeats of the header are skipped.
    """
    title, separator, width = empty.title, empty.delimiter, len(empty.names)
    in_use = empty.indices(request)
    below = islice(lines, header.line - 1, None)
    body = records(title, below, separator, partial(_are_rows, separator, width, in_use))
    header_cells = next(body)[1] if header.present else None
    if header.present:
        body = chain(without_units(title, "line", list(islice(body, UNITS_SEARCHED)), request), body)
    fields = width if separator == " " else max(len(header_cells or ()), width)
    commented = array("q")

    def rows() -> Iterator[Record]:
        for line, cells in body:
            if cells == header_cells:  # files joined end to end repeat their header
                continue
            if len(cells) != fields or cells[0][:1] == "#":
                if _is_comment(cells, width):
                    if len(cells) == width and any(_has_digits(cells[k]) for k in in_use if k):
                        commented.append(line)
                    continue
                if len(cells) < width or any(map(str.strip, cells[fields:])):
                    raise ValueError(
                        f"{title}, line {line}: {len(cells)} fields in a table of {width}; {_mending(line, lines)}, "
                        "quote any value that holds the delimiter, or set --delimiter"
                    )
                cells = cells[:fields] + [""] * (fields - len(cells))
            yield line, cells

    table = _filled(empty, rows(), fields, lines, request)
    if commented:
        warn(f"{title}: lines {listed(commented)} look like rows, but begin with # and so were skipped as comments")
    # A column with values but no name is kept, so that nothing is lost on the way to the output.
    columns = list(table.columns)
    while len(columns) > width and not any(map(str.strip, columns[-1])):
        columns.pop()
    return replace(table, names=empty.names + [""] * (len(columns) - width), columns=columns)


def read_text(source: Source, request: Request) -> Table:
    """Return the table in a file of delimited text or Geo-EAS. The wanted columns help to find its header."""
    title, lines = source.title, Lines(source, request.encoding)
    _, first_line = next(iter(lines), (1, ""))  # this comes first, since a file that is not text has no rows to count
    check_rows(title, estimated_rows(source), row_bytes(request), estimated=True)
    if table := _read_geo_eas(title, lines, request):
        return table
    declared = _DECLARED_DELIMITER.fullmatch(first_line)
    delimiters = [declared[1]] if declared else list(DELIMITERS.values())
    if request.delimiter:
        delimiters = [DELIMITERS[request.delimiter]]
    with long_cells():
        header, delimiter = _find_dialect(title, _head(islice(lines, bool(declared), None)), request, delimiters)
        names = list(header.names)
        while names and not names[-1]:
            names.pop()
        empty = Table(title, names, [], [], delimiter=delimiter, remark="" if header.present else NO_HEADER)
        table = _read_rows(lines, header, empty, request)
    header.announce(title, table.unit)
    return table


def _is_comment(cells: list[str], width: int) -> bool:
    """Return whether a record is a comment, and not a row whose first cell happens to begin with #."""
    if not cells[0].startswith("#") or _SPREADSHEET_ERROR.fullmatch(cells[0]):
        return False
    return len(cells) < width or cells[0][:2] in ("#", "# ") or not any(cells[1:])


def _has_digits(cell: str) -> bool:
    return any(map(str.isdigit, cell))


def _are_rows(separator: str, width: int, in_use: list[int], first: str, later: str) -> bool:
    """Return whether the lines `first` and `later` of one record each look like a whole row, joined by a stray quote.

    Both must have at least `width` cells, and `later` must have a digit in a column whose index is `in_use`.
    """
    row = later.split(None if separator == " " else separator, width)
    if len(row) < width or not any(_has_digits(row[k]) for k in in_use):
        return False
    return len(first.split(None if separator == " " else separator, width)) >= width


def _mending(line: int, lines: Lines) -> str:
    """Return the advice for a row of the wrong length on this line."""
    cause = "it has no line end, so the file may be cut short; " if line == lines.unfinished_line else ""
    return f"{cause}mend or remove the line"

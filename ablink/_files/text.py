"""Reads delimited text and Geo-EAS: the delimiter and the rows."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import chain, islice

from ablink._files.encodings import text_of
from ablink._files.header import NO_HEADER, SEARCHED, Header, Record, find_header, without_units
from ablink._files.numerals import looks_numeric
from ablink._files.source import Source
from ablink._files.table import Column, NoSuchColumn, Request, Table
from ablink._support.errors import listed, warn

DELIMITERS = {"comma": ",", "semicolon": ";", "tab": "\t", "pipe": "|", "blanks": " "}
_SPREADSHEET_ERROR = re.compile(r"#(N/?[A-Z]|[A-Z/0]+[!?])\s*")  # such as #N/A or #DIV/0!
_GEO_EAS_START = re.compile(r".*\n[ \t]*([1-9]\d{0,3})(?:[ \t]+[-+.\deE]+)*[ \t]*\n")  # a title, and a count
_GEO_EAS_MISSING = re.compile(r"-?(1(\.0*)?[eE]\+?0?31|0?\.10*[eE]\+?0?32)")
_LONGEST_CELL = 2**31 - 1


@contextmanager
def _long_cells() -> Iterator[None]:
    """The csv module's own limit is too short for an outline in WKT."""
    limit = csv.field_size_limit(_LONGEST_CELL)
    try:
        yield
    finally:
        csv.field_size_limit(limit)


def _records(text: str, delimiter: str, skip: int = 0) -> Iterator[Record]:
    """Each record that is not empty, with the line that it starts on."""
    lines: Iterator[str] = islice(io.StringIO(text), skip, None)
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    reader, start = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), skip + 1
    for cells in reader:
        if any(map(str.strip, cells)):
            yield start, cells
        start = skip + reader.line_num + 1


def _head(text: str) -> list[str]:
    """The first lines: fewer if they are long, but enough to show the table's shape."""
    count = min(SEARCHED, max(text.count("\n", 0, 200_000), 10))
    return text.split("\n", count)[:count]


def _find_dialect(head: list[str], request: Request, delimiters: Sequence[str]) -> tuple[Header, str] | None:
    found, joined = [], "\n".join(head)
    for delimiter in delimiters:
        # Line by line, since a title may hold a quote that it never closes; but a name may run over a line end.
        records = [
            (number, next(_records(joined, delimiter, number - 1))[1] if line.count('"') % 2 else cells)
            for number, line in enumerate(head, 1)
            for _, cells in _records(line, delimiter)
        ]
        if records:
            found.append((find_header(records, request, blanks=delimiter == " "), delimiter))
    return max(found, key=lambda dialect: dialect[0].score, default=None)


def _read_geo_eas(title: str, text: str) -> Table | None:
    """A title, the number of columns, a line for each one's name, and then rows; None for any other text."""
    if not (start := _GEO_EAS_START.match(text)):
        return None
    width = int(start[1])
    *names, body = text[start.end() :].split("\n", width)
    lines = ((number, line.replace(",", " ").split()) for number, line in enumerate(io.StringIO(body), width + 3))
    records = (record for record in lines if record[1])
    first = next(records, None)
    if first is None or not all(map(looks_numeric, first[1])):
        return None
    if any(2 * sum(map(looks_numeric, name.split())) > len(name.split()) for name in names):
        return None
    if len(first[1]) != width and len(first[1]) == len(names[-1].replace(",", " ").split()):
        return None  # a number in a title, above an ordinary header
    places, rows = zip(first, *records, strict=True)
    for line, cells in zip(places, rows, strict=True):
        if len(cells) != width:
            raise ValueError(f"{title}, line {line}: {len(cells)} fields for {width} names; mend or remove the line")
    columns: list[Column] = [
        ["" if _GEO_EAS_MISSING.fullmatch(cell) else cell for cell in column] for column in zip(*rows, strict=True)
    ]
    return Table(title, [" ".join(name.split()) for name in names], columns, places, delimiter=" ")


def _read_rows(text: str, header: Header, empty: Table, request: Request) -> Table:
    """Fills in a table that has only its names."""
    title, separator, width = empty.title, empty.delimiter, len(empty.names)
    in_use = empty.indices(request)
    records = _records(text, separator, header.line - 1)
    header_cells = next(records)[1] if header.present else None
    if header.present:
        records = chain(without_units(title, "line", list(islice(records, SEARCHED)), request), records)
    fields = len(header_cells or empty.names)
    rows, lines, commented = [], [], []
    raw_lines = text.split("\n") if '"' in text else []
    for line, cells in records:
        if raw_lines and (breaks := "".join(cells).count("\n")):
            _check_not_rows(title, line, raw_lines[line - 1 : line + breaks], separator, width, in_use)
        if len(cells) != fields or separator == " " or cells[0][:1] == "#":
            if _is_comment(cells, width):
                if len(cells) == width and any(_has_digits(cells[k]) for k in in_use if k):
                    commented.append(line)
                continue
            if len(cells) < width or any(map(str.strip, cells[max(fields, width) :])):
                raise ValueError(_ragged(title, line, len(cells), width))
        if cells != header_cells:  # files joined end to end repeat their header
            rows.append(cells)
            lines.append(line)
    if separator == " " and (wide := [k for k, cells in enumerate(rows) if len(cells) > width]):
        raise ValueError(_ragged(title, lines[wide[0]], len(rows[wide[0]]), width))
    if commented:
        warn(f"{title}: lines {listed(commented)} look like rows, but begin with # and so were skipped as comments")
    # A column with values but no name is kept, so that nothing is lost on the way to the output.
    columns: list[Column] = [[row[k] if k < len(row) else "" for row in rows] for k in range(fields)]
    while len(columns) > width and not any(map(str.strip, columns[-1])):
        columns.pop()
    return replace(empty, names=empty.names + [""] * (len(columns) - width), columns=columns, places=lines)


def read_text(source: Source, request: Request) -> Table:
    """Read the table that has the wanted columns."""
    title, text = source.title, text_of(source, request.encoding)
    if table := _read_geo_eas(title, text):
        return table
    delimiters = list(DELIMITERS.values())
    if declared := re.match(r'"?sep=(.)"?(?=\n)', text):
        text, delimiters = text[declared.end() :], [declared[1]]
    if request.delimiter:
        delimiters = [DELIMITERS[request.delimiter]]
    with _long_cells():
        dialect = _find_dialect(_head(text), request, delimiters)
        if dialect is None:
            raise NoSuchColumn(f"{title} is empty")
        header, delimiter = dialect
        names = list(header.names)
        while names and not names[-1]:
            names.pop()
        empty = Table(title, names, [], [], delimiter=delimiter, remark="" if header.present else NO_HEADER)
        table = _read_rows(text, header, empty, request)
    header.announce(title, table.unit)
    return table


def _is_comment(cells: list[str], width: int) -> bool:
    if not cells[0].startswith("#") or _SPREADSHEET_ERROR.fullmatch(cells[0]):
        return False
    return len(cells) < width or cells[0][:2] in ("#", "# ") or not any(cells[1:])


def _has_digits(cell: str) -> bool:
    return any(map(str.isdigit, cell))


def _check_not_rows(title: str, line: int, spanned: list[str], separator: str, width: int, in_use: list[int]) -> None:
    """A cell may run over several lines, but if those are rows, a stray quote has swallowed them."""
    first, *rest = (text.split(None if separator == " " else separator) for text in spanned)
    if len(first) >= width and any(len(row) >= width and any(_has_digits(row[k]) for k in in_use) for row in rest):
        raise ValueError(f"{title}, line {line}: a quote is left open, and takes in the rows below; close or remove it")


def _ragged(title: str, line: int, fields: int, width: int) -> str:
    return (
        f"{title}, line {line}: {fields} fields in a table of {width}; mend or remove the line, quote any value "
        "that holds the delimiter, or set --delimiter"
    )

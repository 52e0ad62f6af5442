"""Finding a table in text: its delimiter, its header and its rows."""

import csv
import io
import re
import unicodedata
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import NamedTuple

from ablink._cli.numerals import MISSING_WORDS, possible_marks

DELIMITERS = {"comma": ",", "semicolon": ";", "tab": "\t", "pipe": "|", "blanks": " "}

_LINES_SEARCHED = 300
_EXCEL_HINT = re.compile(rb'"?sep=([ -~\t])"?[,;\t]*\n', re.IGNORECASE)


class Header(NamedTuple):
    delimiter: str
    line: int
    names: list[str]


def name_key(name: str) -> str:
    """What two spellings of a column's name share, whatever their case and spacing."""
    return "_".join(unicodedata.normalize("NFKC", name).casefold().split())


def _records(text: bytes, delimiter: str, first_line: int) -> Iterator[tuple[int, int, list[str]]]:
    """Each record's first line, last line and cells."""
    lines: Iterator[str] = islice(io.TextIOWrapper(io.BytesIO(text), "utf-8"), first_line - 1, None)
    if delimiter == " ":
        lines = (line.expandtabs(1).strip() + "\n" for line in lines)
    reader, line = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), first_line
    try:
        for cells in reader:
            last = first_line + reader.line_num - 1
            yield line, last, cells
            line = last + 1
    except csv.Error as error:
        raise ValueError(f"line {line}: a field is too long; is a quote left open?") from error


def _names(cells: list[str], delimiter: str, wanted: set[str]) -> list[str]:
    names = [cell.strip() for cell in cells]
    bare = names[0].lstrip("# ")
    # NumPy's savetxt, among others, writes the header as a comment.
    if name_key(names[0]) not in wanted and name_key(bare) in wanted:
        names[0] = bare
    elif delimiter == " " and names[0] == "#":
        del names[0]
    return names


def find_header(text: bytes, wanted: Sequence[str], delimiter: str | None) -> Header | None:
    """The line that holds most of the `wanted` names; among equals, the first that heads rows of its own width."""
    if delimiter is None and (hint := _EXCEL_HINT.match(text)):
        delimiter = hint[1].decode()
    keys, head = set(map(name_key, wanted)), list(islice(io.BytesIO(text), _LINES_SEARCHED))
    candidates = []
    for separator in delimiter or DELIMITERS.values():
        # Each line is split alone, so that a quote left open in a title cannot swallow the header.
        split = [
            (line, next(_records(raw[:100_000].decode(errors="ignore").encode(), separator, 1))[2])
            for line, raw in enumerate(head, 1)
        ]
        filled = [(line, cells) for line, cells in split if "".join(cells).strip()]
        for at, (line, cells) in enumerate(filled):
            if head[line - 1].count(b'"') % 2:  # a name may be wrapped over two lines
                cells = next(_records(b"".join(head[line - 1 : line + 9]), separator, 1))[2]
            names, below = _names(cells, separator, keys), [row for _, row in filled[at + 1 : at + 11]]
            named = len(keys.intersection(map(name_key, names)))
            aligned = 2 * sum(len(row) == len(names) for row in below) >= len(below)
            above_numbers = bool(below) and any(map(possible_marks, below[0]))
            merit = (named, aligned and any(names[1:]), aligned, not cells[0].startswith("#"), above_numbers)
            candidates.append((merit, Header(separator, line, names)))
    return max(candidates, key=lambda candidate: candidate[0])[1] if candidates else None


def _is_comment(cells: list[str], width: int) -> bool:
    """For a record that begins with #. A full row that begins with #12 or #N/A is data."""
    if len(cells) != width or cells[0].startswith(("# ", "##")):
        return True
    return not any(cells[1:]) and cells[0].casefold() not in MISSING_WORDS


def rows_below(text: bytes, header: Header) -> Iterator[tuple[int, list[str]]]:
    """Each row's line and as many cells as there are names; comments, empty rows and repeated headers are left out."""
    width = len(header.names)
    named_width = max((index + 1 for index, name in enumerate(header.names) if name), default=0)
    records = _records(text, header.delimiter, header.line)
    header_cells = next(records)[2]
    for line, last, cells in records:
        if not "".join(cells).strip() or cells == header_cells:
            continue
        if last > line and any(
            cell.partition("\n")[2].count(header.delimiter) >= max(width - 1, 1)
            for cell in cells
            if header.delimiter != " " or cell.endswith("\n")
        ):
            raise ValueError(f"line {line}: a quote is left open, and takes in the rows up to line {last}")
        if cells[0][:1] == "#" and _is_comment(cells, width):
            continue
        if len(cells) != width:
            if len(cells) < named_width or "".join(cells[width:]).strip():
                raise ValueError(
                    f"line {line}: {len(cells)} fields, but the header on line {header.line} has {named_width}; "
                    "mend or delete the line, quote values that hold the delimiter, or set --delimiter"
                )
            cells = (cells + [""] * width)[:width]
        yield line, cells

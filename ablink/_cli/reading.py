"""The one place that reads delimited text: its compression, encoding, delimiter and header."""

import codecs
import csv
import gzip
import io
import re
import unicodedata
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from ablink._support.errors import listed, warn

DELIMITERS = {"comma": ",", "semicolon": ";", "tab": "\t", "pipe": "|", "blanks": " "}
_BINARY = {
    b"PK\x03\x04": "a workbook or zip file",
    b"\xd0\xcf\x11\xe0": "a workbook",
    b"\x89HDF": "HDF5",
    b"PAR1": "Parquet",
}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_HEADER_SEARCH = 500  # records
_SPREADSHEET_ERROR = re.compile(r"#(N/?[A-Z]|[A-Z/0]+[!?])\s*")  # such as #N/A or #DIV/0!


def plain_name(name: str) -> str:
    """A column's name without regard to case, spacing or how accents are composed."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


@dataclass(frozen=True)
class Sheet:
    """A file's cells as text, by column, with each row's line in the file."""

    path: Path
    delimiter: str
    names: list[str]
    columns: list[Sequence[str]]
    lines: list[int]

    def index(self, name: str) -> int:
        exact = [k for k, own in enumerate(self.names) if own == name]
        found = exact or [k for k, own in enumerate(self.names) if plain_name(own) == plain_name(name)]
        if len(found) > 1:
            raise ValueError(f"{self.path} has {len(found)} columns named {name!r}; rename all but one")
        if not found:
            raise ValueError(f"{self.path} has no column {name!r}; its columns are {listed(self.names, 40)}")
        return found[0]


def _guess_encoding(raw: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if raw.startswith(mark):
            return encoding
    even, odd = raw[:2000:2].count(0), raw[1:2000:2].count(0)
    if max(even, odd) > min(len(raw), 2000) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    try:
        raw.decode("utf-8")
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"


def _text_of(path: Path, encoding: str | None) -> str:
    try:
        raw = path.read_bytes()
        if raw.startswith(b"\x1f\x8b"):
            raw = gzip.decompress(raw)
    except (OSError, EOFError, zlib.error) as error:
        raise ValueError(f"cannot read {path}: {getattr(error, 'strerror', None) or error}") from None
    for magic, kind in _BINARY.items():
        if raw.startswith(magic):
            raise ValueError(f"{path} is {kind}, not delimited text; save it as CSV")
    try:
        text = raw.decode(encoding or _guess_encoding(raw))
    except (UnicodeError, LookupError) as error:
        raise ValueError(f"cannot decode {path} ({error}); name its encoding with --encoding") from None
    text = text.replace("\ufeff", "").rstrip("\x1a\x00")
    if "\x00" in text:
        raise ValueError(f"{path} is not delimited text; save it as CSV, or name its encoding with --encoding")
    return re.sub(r"\r+\n|\r", "\n", text) if "\r" in text else text


def _records(text: str, delimiter: str, skip: int = 0) -> Iterator[tuple[int, list[str]]]:
    """Each record that is not empty, with the line that it starts on."""
    lines: Iterator[str] = islice(io.StringIO(text), skip, None)
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    reader, start = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), skip + 1
    for cells in reader:
        if any(map(str.strip, cells)):
            yield start, cells
        start = skip + reader.line_num + 1


def _header_names(cells: list[str], delimiter: str, wanted: set[str]) -> list[str]:
    names = [cell.strip() for cell in cells]
    if names[0].startswith("#") and plain_name(names[0]) not in wanted:  # as NumPy writes a header
        bare = names[0].lstrip("# ")
        if plain_name(bare) in wanted or delimiter == " ":
            names = [bare, *names[1:]] if bare else names[1:]
    return names


def _find_header(text: str, wanted: set[str], delimiters: Sequence[str]) -> tuple[str, int, list[str]] | None:
    """The delimiter, line and names of the record that names most of `wanted` and best fits the rows below."""
    best, top = None, (-1, 0, False, 0)
    head = text[:200_000].split("\n")[:_HEADER_SEARCH]
    for delimiter in delimiters:
        # Line by line, since a title may hold a quote that it never closes.
        records = [(number, cells) for number, line in enumerate(head, 1) for _, cells in _records(line, delimiter)]
        for at, (line, cells) in enumerate(records):
            names = _header_names(cells, delimiter, wanted)
            if head[line - 1].count('"') % 2:  # a name that runs over a line end
                names = _header_names(next(_records("\n".join(head), delimiter, line - 1))[1], delimiter, wanted)
            below = [len(row) == len(names) for _, row in records[at + 1 : at + 21]]
            fit = sum(below) / len(below) if below else 0.5
            named = len(wanted & set(map(plain_name, names)))
            distinct = len(set(names) - {""}) * (delimiter != " ")
            score = (named, round(fit) * min(len(names), 2), not cells[0].startswith("#"), distinct)
            if score > top:
                best, top = (delimiter, line, names), score
    return best


def read_sheet(path: Path, wanted: Sequence[str], delimiter: str | None = None, encoding: str | None = None) -> Sheet:
    """Read the table whose header names the `wanted` columns."""
    text = _text_of(path, encoding)
    declared = re.match(r'"?sep=(.)"?\n', text)
    delimiters = [DELIMITERS[delimiter]] if delimiter else [declared[1]] if declared else list(DELIMITERS.values())
    try:
        header = _find_header(text, set(map(plain_name, wanted)), delimiters)
        if header is None:
            raise ValueError(f"{path} is empty")
        separator, header_line, names = header
        while names and not names[-1]:
            names.pop()
        in_use = [Sheet(path, separator, names, [], []).index(name) for name in wanted]
        records = _records(text, separator, header_line - 1)
        _, header_cells = next(records)
        rows, lines, commented = [], [], []
        raw_lines = text.split("\n") if '"' in text else []
        for line, cells in records:
            if raw_lines and (breaks := "".join(cells).count("\n")):
                _check_not_rows(path, line, raw_lines[line - 1 : line + breaks], separator, len(names), in_use)
            if len(cells) != len(header_cells) or separator == " " or cells[0][:1] == "#":
                if _is_comment(cells, len(names)):
                    if len(cells) == len(names) and any(_has_digits(cells[k]) for k in in_use if k):
                        commented.append(line)
                    continue
                if len(cells) < len(names) or any(map(str.strip, cells[max(len(header_cells), len(names)) :])):
                    raise ValueError(_ragged(path, line, len(cells), len(names)))
            if cells != header_cells:  # files joined end to end repeat their header
                rows.append(cells)
                lines.append(line)
    except csv.Error as error:
        raise ValueError(f"cannot read {path} as delimited text: {error}; is a quote left open?") from None
    if separator == " " and (wide := [k for k, cells in enumerate(rows) if len(cells) > len(names)]):
        raise ValueError(_ragged(path, lines[wide[0]], len(rows[wide[0]]), len(names)))
    if commented:
        warn(f"{path}: lines {listed(commented)} look like rows, but begin with # and so were skipped as comments")
    # A column with values but no name is kept, so that nothing is lost on the way to the output.
    columns: list[Sequence[str]] = [[row[k] if k < len(row) else "" for row in rows] for k in range(len(header_cells))]
    while len(columns) > len(names) and not any(map(str.strip, columns[-1])):
        columns.pop()
    return Sheet(path, separator, names + [""] * (len(columns) - len(names)), columns, lines)


def _is_comment(cells: list[str], width: int) -> bool:
    if not cells[0].startswith("#") or _SPREADSHEET_ERROR.fullmatch(cells[0]):
        return False
    return len(cells) < width or cells[0][:2] in ("#", "# ") or not any(cells[1:])


def _has_digits(cell: str) -> bool:
    return any(map(str.isdigit, cell))


def _check_not_rows(path: Path, line: int, spanned: list[str], separator: str, width: int, in_use: list[int]) -> None:
    """A cell may run over several lines, but if those are rows, a stray quote has swallowed them."""
    first, *rest = (text.split(None if separator == " " else separator) for text in spanned)
    if len(first) >= width and any(len(row) >= width and any(_has_digits(row[k]) for k in in_use) for row in rest):
        raise ValueError(f"{path}, line {line}: a quote is left open, and takes in the rows below; close or remove it")


def _ragged(path: Path, line: int, fields: int, width: int) -> str:
    return (
        f"{path}, line {line}: {fields} fields under a header of {width}; mend or remove the line, quote any value "
        "that holds the delimiter, or set --delimiter"
    )

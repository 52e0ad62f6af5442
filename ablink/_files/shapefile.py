"""Catches faults in a Shapefile that GDAL does not report: truncated or mismatched files, and text among numbers.

A Shapefile is several files: the .shp holds the shapes, the .shx their index, and the .dbf their table of attributes.
"""

import re
import struct
from pathlib import Path

import numpy as np

from ablink._files.source import damaged
from ablink._files.table import Column

_SHAPES_HEADER, _INDEX_ENTRY, _FIELD_ENTRY = 100, 8, 32  # bytes
_DBASE_HEADER = "<4xIHH"  # the number of rows, and the lengths of the header and of a row
_NUMBER_BYTES = b"0123456789+-.eE *\0"
_EXPECTED_BYTES = {b"N": _NUMBER_BYTES, b"F": _NUMBER_BYTES, b"D": b"0123456789 \0"}


def _beside(path: Path, suffix: str) -> Path | None:
    """Return the file beside `path` that has this suffix in lower or upper case, or None."""
    return next((file for file in map(path.with_suffix, (suffix, suffix.upper())) if file.exists()), None)


def _fields_at(path: Path, layout: str, offset: int = 0) -> tuple:
    """Return the values that the `struct` format `layout` unpacks from a file, starting at byte `offset`.

    Bytes past the file's end are read as 0x01. A truncated header then declares a length greater than the file's, and
    so fails the check of its length.
    """
    with path.open("rb") as file:
        file.seek(offset)
        return struct.unpack(layout, file.read(size := struct.calcsize(layout)).ljust(size, b"\x01"))


def _check_end(title: str, file: Path, length: int, last_record: int, record_size: int) -> None:
    """Raise an error if a file is shorter than `length` bytes, or its last record is zeros, as after a broken download.

    That record starts at byte `last_record`, and has `record_size` bytes; a size of 0 skips the test for zeros.
    """
    if (size := file.stat().st_size) < length:
        raise damaged(title, f"its {file.suffix} file has {size:,} bytes, fewer than its header states")
    if record_size and not any(_fields_at(file, f"{record_size}B", last_record)):
        raise damaged(title, f"its {file.suffix} file ends in zeros")


def _count_of_shapes(title: str, shapes: Path, index: Path) -> int:
    """Check that the .shp file `shapes` and the .shx file `index` are whole, and return the number of shapes.

    Both formats state lengths and offsets in units of two bytes.
    """
    shapes_length, index_length = (2 * _fields_at(file, ">24xI")[0] for file in (shapes, index))
    count = (index_length - _SHAPES_HEADER) // _INDEX_ENTRY
    last_entry, entry_size = max(index_length - _INDEX_ENTRY, 0), _INDEX_ENTRY if count else 0
    _check_end(title, index, index_length, last_entry, entry_size)
    _check_end(title, shapes, shapes_length, 2 * _fields_at(index, ">I", last_entry)[0], entry_size)
    return count


def check_shapefile(title: str, path: Path) -> None:
    """Refuse a Shapefile whose files are cut short or do not match.

    GDAL gives no point for a feature past the end of the .shp, and drops the rows that either file lacks.
    """
    shapes, index, attributes = (_beside(path, suffix) for suffix in (".shp", ".shx", ".dbf"))
    if shapes and not index:
        raise ValueError(f"{title} lacks its .shx file; keep a Shapefile's .shp, .shx, .dbf and .prj together")
    count = _count_of_shapes(title, shapes, index) if shapes and index else None
    if attributes:
        rows, header_length, row_length = _fields_at(attributes, _DBASE_HEADER)
        length = header_length + rows * row_length
        _check_end(title, attributes, length, length - row_length, row_length if rows else 0)
        if count not in (None, rows):
            raise damaged(title, f"it has {count:,} shapes, and its .dbf file has {rows:,} rows")


def dbase_columns(path: Path, names: list[str]) -> dict[str, Column]:
    """Return the .dbf file's numeric or date columns that hold a malformed cell, such as <0.5 or 1,5, as text by name.

    GDAL would keep only a part of such a cell. `names` lists all the file's columns, in order.
    """
    if not (attributes := _beside(path, ".dbf")) or not names:
        return {}
    rows, header_length, row_length = _fields_at(attributes, _DBASE_HEADER)
    content = np.memmap(attributes, np.uint8, "r")
    records = content[header_length : header_length + rows * row_length].reshape(rows, row_length)
    kept, start = records[:, 0] != ord("*"), 1  # a star marks a deleted row
    columns: dict[str, Column] = {}
    for number, name in enumerate(names, 1):
        kind, width = _fields_at(attributes, "11xc4xB", _FIELD_ENTRY * number)
        raw = records[kept, start : start + width].tobytes() if kind in _EXPECTED_BYTES else b""
        if raw and raw.translate(None, _EXPECTED_BYTES[kind]):
            cells = [raw[at : at + width].strip(b" *\0").decode("latin-1") for at in range(0, len(raw), width)]
            if kind == b"D":
                cells = [re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", cell) for cell in cells]
            columns[name] = cells
        start += width
    return columns

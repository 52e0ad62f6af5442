"""Reads Parquet, as one file or as several parts, with the points and the coordinate system of GeoParquet."""

import io
import json
import os
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from ablink._files.crs import WGS84, system_of
from ablink._files.numerals import Numeral
from ablink._files.points import with_geometry, with_points, with_shapes
from ablink._files.source import Source, damaged, unreadable_as_error
from ablink._files.table import Column, Request, Table, iso_texts, plain_name, texts_of
from ablink._files.values import cell_of
from ablink._support.errors import require
from ablink._support.limits import check_memory, check_rows, fits_in_memory

_BYTES_PER_NUMBER, _BYTES_PER_TEXT, _BYTES_PER_POINT = 24, 80, 300  # at the peak of reading


def _column(values: Any, types: Any) -> Column:
    """Return an Arrow array as a table's column of numbers or text. `types` is the module `pyarrow.types`."""
    if types.is_dictionary(values.type):  # each distinct text is made once, however many rows have it
        levels = _column(values.dictionary, types)
        if not isinstance(levels, np.ndarray):
            levels = [*levels, ""]
            return [levels[index] for index in values.indices.cast("int64").fill_null(-1).to_numpy()]
        values = values.dictionary_decode()
    if types.is_floating(values.type):
        return values.to_numpy(zero_copy_only=False)
    if types.is_integer(values.type):
        return np.ma.array(values.fill_null(0).to_numpy(), mask=values.is_null().to_numpy(zero_copy_only=False))
    if types.is_timestamp(values.type) or types.is_date(values.type):
        return iso_texts(values.to_numpy(zero_copy_only=False), "Z" if getattr(values.type, "tz", None) else "")
    return list(map(cell_of, values.to_pylist()))


def _as_cells(column: Column) -> Sequence[str]:
    """Return a column as text, in which any stored numbers are marked as `Numeral`s."""
    return [text and Numeral(text) for text in texts_of(column)] if isinstance(column, np.ndarray) else column


def _joined(pieces: list[Column]) -> Column:
    """Join the pieces of one column, whose types may differ from one Parquet file to the next."""
    if len(pieces) == 1:
        return pieces[0]
    if pieces and all(isinstance(piece, np.ndarray) for piece in pieces):
        return np.ma.concatenate(pieces) if any(map(np.ma.isMaskedArray, pieces)) else np.concatenate(pieces)
    return [cell for piece in pieces for cell in _as_cells(piece)]


class _Deferred(Sequence[str]):
    """A column that the model does not use, and that is read only when needed, as for copying it to the output."""

    def __init__(self, length: int, read: Callable[[], Column]) -> None:
        self._length, self._read = length, read

    @cached_property
    def _cells(self) -> Sequence[str]:
        return _as_cells(self._read())

    def __len__(self) -> int:
        return self._length

    def __getitem__(self, index: Any) -> Any:
        return self._cells[index]

    def __iter__(self) -> Iterator[str]:
        return iter(self._cells)


class _ClosedBetweenReads(io.RawIOBase):
    """A binary stream over a `Source` that reopens the file for each read, and closes it again.

    A folder may hold more Parquet files than a process may have open at once.
    """

    def __init__(self, source: Source) -> None:
        self._source, self._position = source, 0

    def readable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + (self._source.size if whence == os.SEEK_END else whence * self._position)
        return self._position

    def read(self, size: int = -1) -> bytes:
        with self._source.open() as file:
            file.seek(self._position)
            block = file.read(size)
        self._position += len(block)
        return block


class Part:
    """One Parquet file of a table, of which only the footer, which holds the metadata, has been read.

    `keys` maps the names of further columns to their constant values, which come from folder names such as year=2020.
    """

    def __init__(self, source: Source, keys: dict[str, str]) -> None:
        self._types, parquet = require("pyarrow", "parquet").types, require("pyarrow.parquet", "parquet")
        self.title = source.title
        stream = _ClosedBetweenReads(source)
        opened = partial(parquet.ParquetFile, stream, page_checksum_verification=True, pre_buffer=False)
        with unreadable_as_error(self.title, "Parquet"):
            footer = opened()
            metadata, self._schema = footer.metadata, footer.schema_arrow
            self.geo = json.loads((metadata.metadata or {}).get(b"geo", "{}"))
            groups = [metadata.row_group(k) for k in range(metadata.num_row_groups)]
            self._stored: dict[str, list[Any]] = {name: [] for name in self._schema.names}
            for chunk in (group.column(k) for group in groups for k in range(group.num_columns)):
                path = chunk.path_in_schema
                while path and path not in self._stored:  # a nested column has a path for each of its leaves
                    path = path.rpartition(".")[0]
                self._stored[path].append(chunk)
            self._file = opened(metadata=metadata, read_dictionary=list(filter(self._has_dictionary, self._stored)))
            self.rows = max(metadata.num_rows, sum(group.num_rows for group in groups))
        self.keys = {name: value for name, value in keys.items() if name not in self._stored}
        self.names = [*self._schema.names, *self.keys]

    def _has_dictionary(self, name: str) -> bool:
        """Return whether a column is dictionary-encoded, so that rows with equal text can share one string."""
        return name not in self.geo.get("columns", ()) and all(
            chunk.path_in_schema == name and chunk.has_dictionary_page and "DELTA" not in str(chunk.encodings)
            for chunk in self._stored[name]
        )

    def holds_numbers(self, name: str) -> bool:
        """Return whether the Parquet file stores a column as integers or floats."""
        kinds = [self._schema.field(k).type for k in self._schema.get_all_field_indices(name)]
        return bool(kinds) and all(self._types.is_floating(kind) or self._types.is_integer(kind) for kind in kinds)

    def memory_for(self, name: str) -> int:
        """Estimate the bytes that reading a column takes, from the sizes that the Parquet footer declares."""
        chunks = self._stored.get(name, [])
        values = max(sum(chunk.num_values for chunk in chunks), self.rows)
        if self.holds_numbers(name):
            return values * _BYTES_PER_NUMBER
        return values * _BYTES_PER_TEXT + 3 * sum(chunk.total_uncompressed_size for chunk in chunks)

    def arrays(self, name: str, occurrence: int = 0) -> list[Any]:
        """Read the column `name`, and return it as a list of consecutive Arrow arrays.

        If several columns have that name, `occurrence` says which is meant, counting from 0.
        """
        with unreadable_as_error(self.title, "Parquet"):
            stored = self._file.read([name], use_threads=False)
            values = stored.column(stored.schema.get_all_field_indices(name)[occurrence])
            values.validate(full=True)
        if len(values) != self.rows:
            raise damaged(self.title, f"column {name} has {len(values):,} of its {self.rows:,} rows")
        return values.chunks

    def pieces(self, name: str, occurrence: int) -> list[Column]:
        """Read the column `name`, and return it as consecutive pieces, each an array of numbers or a list of texts.

        If several columns have that name, `occurrence` says which is meant, counting from 0.
        """
        if name in self.keys:
            return [[self.keys[name]] * self.rows]
        with unreadable_as_error(self.title, "Parquet"):
            return [_column(array, self._types) for array in self.arrays(name, occurrence)]


def _located(table: Table, geometry: list[Any], about: dict[str, Any]) -> Table:
    """Return the table with coordinates from a GeoParquet column of geometries, if those are points.

    `geometry` holds the column's Arrow arrays, and `about` is its entry in the file's GeoParquet metadata.
    """
    crs = about.get("crs", WGS84)  # absent means longitude and latitude, and null means unknown
    if crs:
        require("pyproj", "parquet")
    system = system_of(json.dumps(crs) if isinstance(crs, dict) else crs, table.title)
    encoding = about.get("encoding", "WKB")
    if encoding == "WKB":
        return with_geometry(table, (shape for chunk in geometry for shape in chunk.to_pylist()), system)
    if encoding != "point":
        return with_shapes(table, f"{encoding}s")
    axes = [getattr(chunk, "storage", chunk).flatten()[:3] for chunk in geometry]
    points = [np.column_stack([axis.to_numpy(zero_copy_only=False) for axis in chunk]) for chunk in axes]
    return with_points(table, np.concatenate(points or [np.empty((0, 2))]), system)


def _check_alike(title: str, parts: list[Part]) -> None:
    """Refuse Parquet files that differ in their columns or coordinate systems."""

    def traits(part: Part) -> dict[str, Any]:
        systems = {name: about.get("crs", WGS84) for name, about in part.geo.get("columns", {}).items()}
        return {"columns": sorted(part.names), "coordinate systems": systems}

    first = traits(parts[0])
    for part in parts[1:]:
        for trait, value in traits(part).items():
            if value != first[trait]:
                raise ValueError(
                    f"{title} is not one table: {parts[0].title} and {part.title} have different "
                    f"{trait}; name one file, or put the parts of each table in a folder of their own"
                )


def read_parts(title: str, parts: list[Part], request: Request) -> Table:
    """Return the rows of several Parquet files as one table. Columns that are not in use may be read later or never."""
    parts = [part for part in parts if part.rows] or parts[:1]
    _check_alike(title, parts)
    rows, geo = sum(part.rows for part in parts), parts[0].geo
    check_rows(title, rows)
    shapes = geo.get("columns", {})
    names = [name for name in parts[0].names if name not in shapes]
    primary = geo.get("primary_column") if geo.get("primary_column") in shapes.keys() & parts[0].names else None
    memory = {name: sum(part.memory_for(name) for part in parts) for name in names}

    def read(index: int) -> Column:
        name = names[index]
        check_memory(memory[name], f"reading column {name} of {title}", "leave it out of the file")
        return _joined([piece for part in parts for piece in part.pieces(name, names[:index].count(name))])

    eager = {name for k, name in enumerate(names, 1) if request.names & {plain_name(name), str(k)}}
    needed = sum(map(memory.__getitem__, eager)) + (rows * _BYTES_PER_POINT if primary else 0)
    check_memory(needed, f"reading the {rows:,} rows of {title}", "take a part of them")
    numeric = {name for name in names if parts[0].holds_numbers(name)} - eager
    if fits_in_memory(needed + 10 * sum(map(memory.__getitem__, numeric))):  # numbers are far smaller than their text
        eager |= numeric
    columns = [read(k) if name in eager else _Deferred(rows, partial(read, k)) for k, name in enumerate(names)]
    table = Table(title, names, columns, range(1, rows + 1), "row")
    if primary is None:
        return table
    return _located(table, [chunk for part in parts for chunk in part.arrays(primary)], shapes[primary])


def read_parquet(source: Source, request: Request) -> Table:
    """Return the table in one Parquet or GeoParquet file."""
    return read_parts(source.title, [Part(source, {})], request)

"""Reads Parquet, with the points and the coordinate system of GeoParquet."""

import json
from typing import Any

import numpy as np

from ablink._files.crs import WGS84, system_of
from ablink._files.numerals import Numeral
from ablink._files.points import with_geometry, with_points, with_shapes
from ablink._files.source import Source, unreadable_as_error
from ablink._files.table import Column, Table, iso_texts
from ablink._support.errors import require


def _column(values: Any, types: Any) -> Column:
    if types.is_dictionary(values.type):
        values = values.dictionary_decode()
    if types.is_floating(values.type):
        return values.to_numpy(zero_copy_only=False)
    if types.is_integer(values.type):
        return np.ma.array(values.fill_null(0).to_numpy(), mask=values.is_null().to_numpy(zero_copy_only=False))
    if types.is_timestamp(values.type) or types.is_date(values.type):
        return iso_texts(values.to_numpy(zero_copy_only=False), "Z" if getattr(values.type, "tz", None) else "")
    text = Numeral if types.is_decimal(values.type) else str
    return [
        "" if cell is None else cell.hex() if isinstance(cell, bytes) else text(cell) for cell in values.to_pylist()
    ]


def _located(table: Table, geometry: Any, about: dict[str, Any]) -> Table:
    crs = about.get("crs", WGS84)  # absent means longitude and latitude, and null means unknown
    if crs:
        require("pyproj", "parquet")
    system = system_of(json.dumps(crs) if isinstance(crs, dict) else crs, table.title)
    encoding = about.get("encoding", "WKB")
    if encoding == "WKB":
        return with_geometry(table, geometry.to_pylist(), system)
    if encoding != "point":
        return with_shapes(table, f"{encoding}s")
    axes = getattr(geometry, "storage", geometry).flatten()
    return with_points(table, np.column_stack([axis.to_numpy(zero_copy_only=False) for axis in axes[:3]]), system)


def read_parquet(source: Source) -> Table:
    arrow, parquet = require("pyarrow", "parquet"), require("pyarrow.parquet", "parquet")
    data = source.read()
    with unreadable_as_error(source.title, "Parquet"):
        file = parquet.ParquetFile(arrow.BufferReader(data))
        stored = file.read(use_threads=False)
        geo = json.loads((file.metadata.metadata or {}).get(b"geo", "{}"))
        shapes = geo.get("columns", {})
        kept = [k for k, name in enumerate(stored.column_names) if name not in shapes]
        columns = [_column(stored.column(k).combine_chunks(), arrow.types) for k in kept]
    table = Table(source.title, [stored.column_names[k] for k in kept], columns, range(1, len(stored) + 1), "row")
    if (primary := geo.get("primary_column")) not in shapes or primary not in stored.column_names:
        return table
    return _located(table, stored.column(primary).combine_chunks(), shapes[primary])

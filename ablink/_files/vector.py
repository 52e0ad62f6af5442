"""Reads the layers of GeoPackages and Shapefiles through GDAL."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ablink._files.crs import system_of
from ablink._files.geopackage import check_geopackage, geopackage_columns
from ablink._files.points import with_geometry
from ablink._files.shapefile import check_shapefile, dbase_columns
from ablink._files.source import Source, damaged, unreadable_as_error
from ablink._files.table import Column, Request, Table, iso_texts
from ablink._files.values import cell_of
from ablink._support.errors import require
from ablink._support.limits import check_rows

VECTOR_SUFFIXES = {"GPKG": ".gpkg", "Shapefile": ".shp", "ESRIJSON": ".json"}
"""The formats that are read here, with the suffix by which GDAL knows each."""

_KIND = "a file of features"
_BYTES_PER_FEATURE, _BYTES_PER_NUMBER, _BYTES_PER_TEXT = 300, 16, 70  # rough costs in memory of reading each


def _column(values: np.ndarray, stored: str) -> Column:
    """Convert the `values` of one field, as pyogrio read them, to a table's column.

    `stored` names the field's dtype in the file. It is needed because pyogrio returns integers and booleans as floats
    if any is null.
    """
    if values.dtype.kind == "M":
        return iso_texts(values)
    if stored.startswith("datetime"):  # older versions of pyogrio give GDAL's own form
        return [(text or "").replace("/", "-").replace(" ", "T") for text in values]
    if values.dtype.kind not in "biuf":
        return list(map(cell_of, values))
    if stored == "bool":
        return ["" if value != value else str(bool(value)) for value in values.tolist()]
    if stored.startswith("int") and values.dtype.kind == "f":
        return np.ma.array(np.nan_to_num(values).astype(np.int64), mask=np.isnan(values))
    return values


class VectorFile:
    """An open GeoPackage, Shapefile or Esri JSON file. `names` lists its layers, each a table of geometries."""

    def __init__(self, title: str, path: Path) -> None:
        self._pyogrio = require("pyogrio", "vector")
        self._title, self._path = title, path
        with unreadable_as_error(title, _KIND):
            names = [str(name) for name, _ in self._pyogrio.list_layers(path)]
        self.names = [name for name in names if name != "layer_styles"]  # QGIS keeps its styles there

    def _stored_columns(self, layer: str, about: dict[str, Any]) -> dict[str, Column]:
        """Read directly from the file the columns of a `layer` that GDAL could misread, and return them by name.

        `about` is pyogrio's description of the layer. The result is empty for a Shapefile with two columns of one name.
        """
        names = list(map(str, about["fields"]))
        if about["driver"] == "ESRI Shapefile" and len(set(names)) == len(names):
            return dbase_columns(self._path, names)
        return geopackage_columns(self._path, layer, about) if about["driver"] == "GPKG" else {}

    def read(self, name: str, request: Request) -> Table:
        """Return the layer `name` as a table, with a row for each feature and the coordinates of any points."""
        title = f"{self._title}:{name}" if len(self.names) > 1 else self._title
        with unreadable_as_error(title, _KIND):
            about = self._pyogrio.read_info(self._path, layer=name, encoding=request.encoding, force_feature_count=True)
        names, count = list(map(str, about["fields"])), about["features"]
        row_bytes = sum(_BYTES_PER_TEXT if stored == "object" else _BYTES_PER_NUMBER for stored in about["dtypes"])
        check_rows(title, count, _BYTES_PER_FEATURE + row_bytes)
        with unreadable_as_error(title, _KIND):
            stored = self._stored_columns(name, about)
            remaining = [field for field in names if field not in stored] if stored else None
            read_layer = partial(self._pyogrio.raw.read, self._path, layer=name, encoding=request.encoding)
            meta, ids, geometries, fields = read_layer(columns=remaining, return_fids=True, datetime_as_string=True)
        if any(len(column) != len(ids) for column in stored.values()):
            raise damaged(title, f"only {len(ids):,} of its features can be read")
        columns = list(map(_column, fields, map(str, meta["dtypes"])))
        if stored:  # some versions of pyogrio return the chosen columns in another order
            stored |= zip(map(str, meta["fields"]), columns, strict=True)
            columns = [stored[field] for field in names]
        remark = "; its .dbf file is missing" if about["driver"] == "ESRI Shapefile" and not names else ""
        table = Table(title, names, columns, range(1, len(ids) + 1), "feature", remark=remark)
        return table if geometries is None else with_geometry(table, geometries, system_of(about["crs"], title))


@contextmanager
def open_vector(source: Source, kind: str) -> Iterator[VectorFile]:
    """Open a file as a `VectorFile`. `kind` is its format, a key of `VECTOR_SUFFIXES`.

    A Shapefile or GeoPackage is first checked for truncation.
    """
    suffix = source.path.suffix if source.path.suffix.lower() in (".dbf", ".shx") else VECTOR_SUFFIXES[kind]
    if kind == "GPKG" and source.head[68:70] != b"GP":  # another SQLite database, such as SpatiaLite's
        suffix = ".sqlite"
    with source.on_disk(suffix) as path:
        if kind == "Shapefile":
            check_shapefile(source.title, path)
        elif kind == "GPKG":
            check_geopackage(source)
        yield VectorFile(source.title, path)

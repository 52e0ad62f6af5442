"""Reads the layers of GeoPackages, Shapefiles and GeoJSON."""

from pathlib import Path

import numpy as np

from ablink._files.crs import system_of
from ablink._files.points import with_geometry
from ablink._files.source import unreadable_as_error
from ablink._files.table import Column, Request, Table, iso_texts
from ablink._support.errors import require

_KIND = "a file of features"


def _column(values: np.ndarray, stored: str) -> Column:
    """Whole numbers and flags arrive as floats if any is null, so `stored` says what they were."""
    if values.dtype.kind == "M":
        return iso_texts(values)
    if stored.startswith("datetime"):  # older versions of pyogrio give GDAL's own form
        return [(text or "").replace("/", "-").replace(" ", "T") for text in values]
    if values.dtype.kind not in "biuf":
        return ["" if value is None else value.hex() if isinstance(value, bytes) else str(value) for value in values]
    if stored == "bool":
        return ["" if value != value else str(bool(value)) for value in values.tolist()]
    if stored.startswith("int") and values.dtype.kind == "f":
        return np.ma.array(np.nan_to_num(values).astype(np.int64), mask=np.isnan(values))
    return values


class VectorFile:
    def __init__(self, title: str, path: Path) -> None:
        self._pyogrio = require("pyogrio", "vector")
        self._title, self._path = title, path
        with unreadable_as_error(title, _KIND):
            names = [str(name) for name, _ in self._pyogrio.list_layers(path)]
        self.names = [name for name in names if name != "layer_styles"]  # QGIS keeps its styles there

    def read(self, name: str, request: Request) -> Table:
        title = f"{self._title}:{name}" if len(self.names) > 1 else self._title
        with unreadable_as_error(title, _KIND):
            about, features, geometries, fields = self._pyogrio.raw.read(
                self._path, layer=name, encoding=request.encoding, return_fids=True, datetime_as_string=True
            )
        columns = [_column(values, str(stored)) for values, stored in zip(fields, about["dtypes"], strict=True)]
        table = Table(title, list(map(str, about["fields"])), columns, range(1, len(features) + 1), "feature")
        return table if geometries is None else with_geometry(table, geometries, system_of(about["crs"], title))

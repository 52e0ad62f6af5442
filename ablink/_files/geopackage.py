"""Catches two faults in a GeoPackage that GDAL does not report: a truncated file, and values that GDAL would misread.

A GeoPackage is an SQLite database, which is stored in pages of a fixed size.
"""

import re
import sqlite3
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

from ablink._files.source import Source, damaged
from ablink._files.table import Column
from ablink._files.values import column_of

# The storage classes of SQLite that GDAL reads faithfully, by the kind of NumPy type that it gives a column.
_FAITHFUL = {"f": "'real', 'integer'", "i": "'integer'", "b": "'integer'"}


def check_geopackage(source: Source) -> None:
    """Raise an error if the file's size is not a whole number of pages. SQLite would silently pad it with zeros."""
    page_size = int.from_bytes(source.head[16:18])
    if source.size % (page_size if page_size > 1 else 2**16):
        raise damaged(source.title, "it ends within one of its pages")


def _quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def geopackage_columns(path: Path, layer: str, about: dict[str, Any]) -> dict[str, Column]:
    """Read directly from SQLite the columns of a `layer` that GDAL could misread, and return them by name.

    These are the columns of dates, and any column with a value that is not of its declared type, which SQLite allows.
    GDAL reads <0.5 among numbers as 0, and 01/11/21 as a day in 2001. `about` is pyogrio's description of the layer.
    """
    mode = "mode=ro" if Path(f"{path.resolve()}-wal").exists() else "immutable=1"  # which needs no writable folder
    order = f"ORDER BY {_quoted(about['fid_column'])}" if about.get("fid_column") else ""
    columns = {}
    with closing(sqlite3.connect(f"{path.as_uri()}?{mode}", uri=True)) as database:
        database.text_factory = lambda raw: raw.decode(errors="replace")
        for name, stored in zip(map(str, about["fields"]), about["dtypes"], strict=True):
            if stored == "object":  # any value is read as its text
                continue
            query = f"SELECT {_quoted(layer)}.{_quoted(name)} FROM {_quoted(layer)}"
            if faithful := _FAITHFUL.get(np.dtype(stored).kind):
                misfits = f"{query} WHERE typeof({_quoted(name)}) NOT IN ('null', {faithful}) LIMIT 1"
                if not database.execute(misfits).fetchone():
                    continue
            values = [value for (value,) in database.execute(f"{query} {order}")]
            if stored == "bool":
                values = [bool(value) if value in (0, 1) else value for value in values]
            elif not faithful:  # a GeoPackage spells out the milliseconds of every time
                values = [re.sub(r"(:\d\d)\.0+\b", r"\1", one) if isinstance(one, str) else one for one in values]
            columns[name] = column_of(values)
    return columns

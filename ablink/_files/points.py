"""Gives a table its coordinates from a column of point geometries."""

import struct
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from ablink._files.crs import System, could_be_degrees
from ablink._files.table import Table
from ablink._support.errors import warn

_POINT, _MULTIPOINT = 1, 4
_KINDS = {2: "lines", 3: "polygons", 4: "multipoints", 5: "lines", 6: "polygons"}
_EXTENDED_Z, _EXTENDED_SRID = 0x80000000, 0x20000000  # PostGIS's flags
NOWHERE = (np.nan, np.nan, np.nan)


class _NotPoints(ValueError):
    """A geometry is not a point. The message names its kind, such as "polygons"."""


def _point(wkb: bytes | None) -> tuple[float, ...]:
    """Return the (x, y, z) of a point in well-known binary (WKB), with NaN for any coordinate that it lacks.

    A multipoint that holds a single point counts as that point. Any other geometry raises `_NotPoints`.
    """
    if not wkb:
        return NOWHERE
    order = "<" if wkb[0] else ">"
    (code,) = struct.unpack_from(f"{order}I", wkb, 1)
    dimensions, kind = divmod(code & 0xFFFF, 1000)
    start = 9 if code & _EXTENDED_SRID else 5
    if kind == _MULTIPOINT and struct.unpack_from(f"{order}I", wkb, start)[0] <= 1:
        return _point(wkb[start + 4 :])
    if kind != _POINT:
        raise _NotPoints(_KINDS.get(kind, "other shapes"))
    if dimensions in (1, 3) or code & _EXTENDED_Z:
        return struct.unpack_from(f"{order}3d", wkb, start)
    return (*struct.unpack_from(f"{order}2d", wkb, start), np.nan)


def with_shapes(table: Table, kind: str) -> Table:
    """Return the table with a `remark`, for error messages, that it holds shapes such as "polygons" and not points.

    `kind` is the word for the shapes. They give no coordinates, but the user may still name columns that do.
    """
    return replace(table, remark=f"; it holds {kind}, not points: save their centroids, or name columns with --coords")


def with_points(table: Table, points: np.ndarray, system: System | None) -> Table:
    """Return the table with coordinates from `points`, of shape (rows, 2 or 3) and NaN where a row has no place."""
    if system and system.lonlat and not could_be_degrees(points):  # GeoJSON claims degrees unless it says otherwise
        warn(f"{table.title} claims longitude and latitude, but holds no degrees; name its system with --crs")
        system = None
    axes = list(points.T[: 2 if np.isnan(points[:, 2:]).all() else 3])
    return table.with_coords(axes, system)


def with_geometry(table: Table, geometries: Iterable[bytes | None], system: System | None) -> Table:
    """Return the table with coordinates from each row's geometry in well-known binary, if those are all points."""
    try:
        return with_points(table, np.array(list(map(_point, geometries))).reshape(-1, 3), system)
    except _NotPoints as kind:
        return with_shapes(table, str(kind))
    except struct.error:
        raise ValueError(f"cannot read {table.title}: a geometry is cut short") from None

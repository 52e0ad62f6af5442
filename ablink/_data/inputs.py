"""Checks on users' sites, responses and parameters."""

import re
from itertools import permutations
from typing import Any

import numpy as np

from ablink._data.arrays import as_floats, rows_where
from ablink._data.censoring import refuse_censored
from ablink._data.data_frames import (
    Columns,
    NamedColumns,
    Names,
    as_matrix,
    lone_column_name,
    row_of,
    table_of,
)
from ablink._data.options import shown
from ablink._support.errors import listed, warn
from ablink._support.limits import MAX_SITES

_LATITUDE = re.compile(r"(x|y|dec|geo|gps)?lat(s|dd|deg|dec|wgs)?|\w*latitud\w*|breite\w*")
_LONGITUDE = re.compile(r"(x|dec|geo|gps)?(lon|long|lng)(s|dd|deg|dec|wgs)?|\w*longitud\w*|l(ä|ae)nge\w*")
_NORTHWARD = re.compile(rf"{_LATITUDE.pattern}|north(ing)?|y")
_EASTWARD = re.compile(rf"{_LONGITUDE.pattern}|east(ing)?|x")


def _is_named_like(axis: re.Pattern[str], name: str) -> bool:
    words = re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())
    return any(map(axis.fullmatch, words))


def _warn_if_latitude_first(names: Names) -> None:
    if names and _is_named_like(_NORTHWARD, names[0]) and _is_named_like(_EASTWARD, names[1]):
        warn(
            f"the coordinates are named {listed(names)}, but are taken as longitude, then latitude; "
            f"give them as {listed(names[::-1])}"
        )


def lie_within_degrees(longitudes: np.ndarray, latitudes: np.ndarray) -> bool:
    """Whether there is at least one site, and every latitude is within ±90 and every longitude within ±540 degrees."""
    return bool(len(longitudes) and np.abs(longitudes).max() <= 540 and np.abs(latitudes).max() <= 90)


def warn_if_degrees(coords: Columns) -> None:
    """Warn of planar coordinates whose names and values are those of longitude and latitude."""
    for (east, longitude), (north, latitude) in permutations(enumerate(coords.names or ()), 2):
        named_so = _is_named_like(_LONGITUDE, longitude) and _is_named_like(_LATITUDE, latitude)
        if named_so and lie_within_degrees(coords.values[:, east], coords.values[:, north]):
            order = "" if (east, north) == (0, 1) else f", with {longitude} first and {latitude} second"
            warn(
                f"{longitude} and {latitude} look like degrees, but are taken as planar coordinates, which distorts "
                f"distances; if they are degrees, fit with lonlat=True{order}"
            )
            return


def _as_sites(coords: np.ndarray, lonlat: bool) -> np.ndarray:
    """Return coordinates as (n, 1 to 3), after checking their shape, their number and any latitudes."""
    if coords.ndim == 1:
        coords = coords[:, None]
    if coords.ndim != 2 or not 1 <= coords.shape[1] <= 3:
        advice = "; it looks transposed, so pass coords.T" if coords.ndim == 2 and 1 <= len(coords) <= 3 else ""
        raise ValueError(f"coords must have shape (n, 1 to 3), one row for each site, not {coords.shape}{advice}")
    if len(coords) > MAX_SITES:
        raise ValueError(f"{len(coords):,} sites are past the limit of {MAX_SITES:,}")
    if lonlat and coords.shape[1] == 1:
        raise ValueError("with lonlat=True, coords must be (longitude, latitude) and perhaps a height, not 1 column")
    if lonlat and (beyond := np.abs(coords[:, 1]) > 90).any():
        raise ValueError(
            f"latitude is beyond 90 degrees in {rows_where(beyond)}: are the columns "
            "swapped, or not in degrees? They must be longitude, then latitude"
        )
    return coords


def as_coords(data: Any, lonlat: bool) -> Columns:
    """Return a user's coordinates as a checked matrix (n, 1 to 3), with any names of their columns."""
    table = table_of(data)
    coords = _as_sites(as_matrix(table, "coords") if table else as_floats(data, "coords"), lonlat)
    names = table.names if table else lone_column_name(data) if coords.shape[1] == 1 else None
    if lonlat:
        _warn_if_latitude_first(names)
    return Columns(coords, names)


def as_targets(data: Any, like: Columns, lonlat: bool) -> np.ndarray:
    """Return the coordinates of sites to predict, (n, dimensions), with the columns of the model's coordinates `like`.

    `data` may hold no sites at all, and a single site may be given as a flat sequence such as (x, y).
    """
    dimensions, wanted = like.values.shape[1], like.names or ()
    table = row_of(data, wanted or [""] * dimensions) or table_of(data, wanted)
    names = (table.names if table else None) or ()
    if table and wanted and names != wanted:
        if set(wanted) <= set(names):
            table = NamedColumns([table.column(name) for name in wanted])
        elif any(new != old and new in wanted for new, old in zip(names, wanted, strict=False)):
            raise ValueError(f"coords has the columns {listed(names)}, but the model's are {listed(wanted)}")
    coords = as_matrix(table, "coords") if table else as_floats(data, "coords")
    if coords.ndim == 1 and len(coords) in (0, dimensions):
        coords = coords.reshape(-1, dimensions)
    coords = _as_sites(coords, lonlat)
    if coords.shape[1] != dimensions:
        raise ValueError(f"coords has shape {coords.shape}, but the model's sites have {dimensions} coordinates each")
    if lonlat and table and names != wanted:
        _warn_if_latitude_first(table.names)
    return coords


def as_response(data: Any, rows: int, *, varying: bool = True) -> np.ndarray:
    """Return y as a finite vector of length `rows`. If it must be `varying`, a constant y is refused."""
    refuse_censored(data, "y")
    y = as_floats(data, "y")
    if y.ndim == 2 and y.shape[1] == 1:
        y = y.ravel()
    if y.ndim != 1:
        raise ValueError(f"y must have shape (n,) or (n, 1), not {y.shape}")
    if len(y) != rows:
        raise ValueError(f"the lengths differ: y has {len(y)} rows and coords has {rows}")
    if varying and np.ptp(y) <= 4 * np.spacing(np.abs(y).max()):
        raise ValueError(f"y is constant (every value is {y[0]:g}), so there is no variation to model")
    return y


def as_coefficients(data: Any, count: int) -> np.ndarray:
    """Return a user's beta as a finite vector of length `count`."""
    beta = np.atleast_1d(as_floats(data, "beta"))
    if beta.shape != (count,):
        raise ValueError(f"beta must list {count} coefficients, any intercept first, not shape {beta.shape}")
    return beta


def as_probability(value: Any, name: str) -> np.ndarray:
    """Return an option as an array of probabilities strictly between 0 and 1."""
    probability = as_floats(value, name)
    if not np.all((probability > 0) & (probability < 1)):
        raise ValueError(f"{name} must lie strictly between 0 and 1, such as 0.95, not {shown(value)}")
    return probability

"""What the CF conventions' attributes say of a NetCDF variable: whether it is an axis, and what its values mean."""

from contextlib import suppress
from typing import Any

import numpy as np

from ablink._files.table import iso_texts
from ablink._support.errors import require

# The names, standard names and units that mark x, and those that mark y.
ANGLES = (
    {"lon", "long", "longitude", "degreeseast", "degreeeast"},
    {"lat", "latitude", "degreesnorth", "degreenorth"},
)
LENGTHS = (
    {"x", "easting", "projectionxcoordinate", "gridlongitude"},
    {"y", "northing", "projectionycoordinate", "gridlatitude"},
)
_UNWRITTEN = 9.969209968386869e36  # what the netCDF library leaves in floats that were never written


def is_axis(variable: Any, words: set[str]) -> bool:
    said = [variable.name, *(variable.attrs.get(key) for key in ("standard_name", "axis", "units"))]
    return variable.dtype.kind in "iuf" and any(str(word).lower().replace("_", "") in words for word in said)


def unpacked(variable: Any) -> np.ndarray:
    """Masked and scaled. xarray's own decoding overlooks valid ranges and cells that were never written."""
    packed, about = np.asarray(variable.values), variable.attrs
    absent = np.isin(packed, [code for key in ("_FillValue", "missing_value") for code in _numbers(about, key, packed)])
    if packed.dtype.kind == "f":
        absent |= packed >= _UNWRITTEN
    limits = np.array(about.get("valid_range", [about.get("valid_min", -np.inf), about.get("valid_max", np.inf)]))
    if packed.dtype.kind == "i" and str(about.get("_Unsigned")).lower() == "true":
        unsigned = f"u{packed.dtype.itemsize}"
        packed = packed.astype(unsigned)
        limits = limits.astype(unsigned) if limits.dtype.kind == "i" else limits
    values = packed
    if "scale_factor" in about or "add_offset" in about:
        values = packed.astype(np.float64) * about.get("scale_factor", 1) + about.get("add_offset", 0)
    if limits.dtype.kind in "iuf":
        # Limits are in the packed units, unless they are floats and the packed values are not.
        stated = [
            np.asarray(about[key]).dtype.kind for key in ("valid_range", "valid_min", "valid_max") if key in about
        ]
        limited = values if "f" in stated and packed.dtype.kind != "f" else packed
        absent |= (limited < limits[0]) | (limited > limits[-1])
    return np.ma.array(values.astype(values.dtype.newbyteorder("=")), mask=absent)


def _numbers(about: dict[str, Any], key: str, like: np.ndarray) -> list[Any]:
    """An attribute's numbers, rounded as the variable's are."""
    codes = np.ravel(about.get(key, []))
    if codes.dtype.kind not in "iuf":
        return []
    return list(codes.astype(like.dtype) if like.dtype.kind == "f" else codes)


def values_of(variable: Any) -> np.ndarray:
    """Numbers, or text with times in ISO 8601."""
    if variable.dtype.kind not in "iuf":
        texts = [
            cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell) for cell in variable.values.flat
        ]
        return np.array(texts, object).reshape(variable.shape)
    if " since " in str(variable.attrs.get("units")):
        with suppress(ValueError, ImportError, OverflowError):  # months, or a model's calendar: these stay numbers
            xarray = require("xarray", "netcdf")
            times = xarray.decode_cf(xarray.Dataset({"times": variable}))["times"].values
            if times.dtype.kind == "M":
                return np.array(iso_texts(times.ravel()), object).reshape(times.shape)
    return unpacked(variable)

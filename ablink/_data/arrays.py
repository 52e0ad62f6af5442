"""Conversion of any library's array to finite float64, without losing sight of the values that it marks as missing."""

from collections.abc import Mapping
from itertools import chain
from typing import Any

import numpy as np

from ablink._data.options import clipped
from ablink._support.errors import listed

_LARGEST = 1e100  # squares and their sums must stay finite
_UNUSABLE = "NaN, infinite or masked values"


def rows_where(faulty: np.ndarray) -> str:
    """Return a phrase for an error message that lists the rows in which the mask `faulty` has any true value.

    The command line recognises this phrase, and replaces the row numbers by line numbers of the input file.
    """
    return f"rows {listed(np.unique(np.nonzero(np.atleast_1d(faulty))[0]).tolist())} (counted from 0)"


def _nests_masks(items: list[Any] | tuple[Any, ...]) -> bool:
    kinds = set(map(type, items))
    if kinds and kinds <= {list, tuple}:
        kinds = set(map(type, chain.from_iterable(items)))
    return any(issubclass(kind, np.ma.MaskedArray) for kind in kinds)


def _with_mask(data: Any) -> np.ndarray:
    """Return the data as an array, which is a masked one if they mark any values as missing."""
    if isinstance(data, list | tuple) and _nests_masks(data):
        return np.ma.stack([_with_mask(item) for item in data])
    if hasattr(data, "isna") and (missing := np.asarray(data.isna())).any():  # pandas' NA has no float
        return np.ma.array(np.asarray(data, dtype=object), mask=missing)
    if getattr(data, "null_count", 0) and hasattr(data, "to_pylist"):  # Arrow's dictionaries lose their nulls
        return np.ma.array(np.array(data.to_pylist(), dtype=object), mask=np.asarray(data.is_null()))
    array = np.asanyarray(data)  # a netCDF4.Variable gives a masked array
    if isinstance(attrs := getattr(data, "attrs", None), Mapping) and array.dtype.kind in "iuf":
        for key in ("_FillValue", "missing_value"):  # still there if xarray or h5py has not applied them
            if key in attrs:
                array = np.ma.masked_where(np.isin(array, attrs[key]), array)
    return array


def as_array(data: Any, what: str) -> np.ndarray:
    """Return a plain array of any type, with NaN for masked values. `what` names the data in errors."""
    try:
        array = _with_mask(data)
        if np.ma.isMaskedArray(array) and array.dtype.kind not in "cMmV" and np.ma.is_masked(array):
            kind = float if array.dtype.kind in "biuf" else object
            return np.where(np.ma.getmaskarray(array), np.nan, np.ma.getdata(array).astype(kind))
        if isinstance(data, list | tuple) and array.dtype.kind in "SU":
            return np.array(data, dtype=object)  # numbers beside text stay numbers
        return np.asarray(array)
    except (TypeError, ValueError) as error:
        raise _not_numbers(what, error) from None


def _not_numbers(what: str, cause: object) -> ValueError:
    return ValueError(f"{what} must be a rectangular array of real numbers ({clipped(cause)})")


def _unusable(what: str, fault: str, faulty: np.ndarray) -> ValueError:
    return ValueError(f"{what} has {fault} in {rows_where(faulty)}; drop or mend those rows")


def to_floats(data: Any, what: str) -> np.ndarray:
    """Return a C-ordered float64 copy, with NaN where values are missing."""
    array = as_array(data, what)
    if array.dtype.kind in "cMmV":
        raise _not_numbers(what, f"its type is {array.dtype}")
    try:
        return np.array(array, dtype=np.float64, order="C")
    except (TypeError, ValueError, OverflowError) as error:
        raise _not_numbers(what, error) from None


def finite(array: np.ndarray, what: str) -> np.ndarray:
    """Return the array, or raise a `ValueError` that names its rows with NaN, infinite or huge values."""
    if not (usable := np.abs(array) < _LARGEST).all():
        raise _unusable(what, f"values beyond {_LARGEST:g}" if np.isfinite(array).all() else _UNUSABLE, ~usable)
    return array


def as_floats(data: Any, what: str) -> np.ndarray:
    """Return a C-ordered float64 copy, and refuse any value that is missing or not finite."""
    return finite(to_floats(data, what), what)


def refuse_masked(**inputs: Any) -> None:
    """Raise a `ValueError` if any of these inputs, other than a data frame, has masked values.

    Call it before passing data to a library that would drop the mask, and silently use the values beneath it.
    """
    for what, data in inputs.items():
        if not hasattr(data, "columns") and np.ma.is_masked(array := _with_mask(data)):
            raise _unusable(what, _UNUSABLE, np.ma.getmaskarray(array))

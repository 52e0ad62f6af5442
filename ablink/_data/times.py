"""Times as numbers: the user's own, or days since 1970 for dates."""

import datetime
from typing import Any

import numpy as np

from ablink._data.arrays import as_floats, refuse_masked, rows_where
from ablink._data.options import shown

_DAY, _EPOCH = np.timedelta64(1, "D"), np.datetime64("1970-01-01")


def _moment(value: Any) -> np.datetime64 | np.timedelta64:
    """One date or duration, from Python, pandas or ISO 8601 text. A time zone becomes UTC."""
    if value is None or value != value or (isinstance(value, str) and not value.strip()):
        return np.datetime64("NaT", "us")
    if isinstance(value, datetime.timedelta):
        return np.timedelta64(value)
    if isinstance(value, str):
        text = value.strip()
        value = (
            np.datetime64(text)
            if len(text) == len("2020-01") and text[4] == "-"
            else datetime.datetime.fromisoformat(text)
        )
    value = value.to_timestamp() if hasattr(value, "to_timestamp") else value  # a pandas Period
    if isinstance(value, datetime.datetime) and value.tzinfo:
        value = value.astimezone(datetime.UTC).replace(tzinfo=None)
    if not isinstance(value, datetime.date | np.datetime64):
        raise TypeError
    return np.array(value, "datetime64[us]").ravel()[0]


def _moments(cells: np.ndarray) -> np.ndarray:
    known: dict[Any, Any] = {}
    for cell in cells.ravel().tolist():
        try:
            if cell not in known:
                known[cell] = _moment(cell)
        except (TypeError, ValueError):
            raise ValueError(
                f"time has {shown(cell)}, and takes numbers, dates, or text like 2024-03-05 or 2024-03-05T14:30; "
                "convert other text first, as with pandas.to_datetime(..., dayfirst=True)"
            ) from None
    return np.array([known[cell] for cell in cells.ravel().tolist()]).reshape(cells.shape)


def _are_numbers(cells: np.ndarray) -> bool:
    present = [cell for cell in cells.ravel()[:1000].tolist() if cell is not None and type(cell).__name__ != "NAType"]
    try:
        np.array(present, dtype=float)
    except (TypeError, ValueError):
        return False
    return not any(isinstance(cell, np.datetime64) for cell in present)


def as_times(data: Any) -> tuple[np.ndarray, bool]:
    """The times, and whether they were dates. Durations count as plain numbers of days."""
    zoned = getattr(getattr(data, "dtype", None), "tz", None) is not None  # pandas would give slow objects
    raw = np.asarray(data, dtype="datetime64[us]") if zoned else np.asarray(data)
    if raw.dtype.kind not in "MmOU" or (raw.dtype.kind in "OU" and _are_numbers(raw)):
        return as_floats(data, "time"), False
    if np.ma.is_masked(data):
        refuse_masked(time=np.ma.array(np.zeros(raw.shape), mask=data.mask))
    raw = _moments(raw) if raw.dtype.kind in "OU" else raw
    if raw.dtype.kind not in "Mm":
        raise ValueError("time mixes dates with durations")
    if np.isnat(raw).any():
        raise ValueError(f"time is missing in {rows_where(np.isnat(raw).ravel())}; drop or mend those rows")
    dated = raw.dtype.kind == "M"
    return np.asarray((raw - _EPOCH if dated else raw.astype("timedelta64[us]")) / _DAY), dated

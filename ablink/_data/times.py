"""Times as numbers: the user's own, or days since 1970 for dates."""

import contextlib
import datetime
import math
import re
from typing import Any

import numpy as np

from ablink._data.arrays import as_array, as_floats, rows_where, to_floats
from ablink._data.classes import MISSING_WORDS
from ablink._data.options import shown

_DAY, _EPOCH = np.timedelta64(1, "D"), np.datetime64("1970-01-01")
_MONTH = re.compile(r"\d{4}-\d\d")
# Units that NumPy cannot compare with a day, and the nearest that it can.
_COMPARABLE = {"Y": "s", "M": "s", "ps": "ns", "fs": "ns", "as": "ns"}


def as_cells(data: Any, what: str) -> np.ndarray:
    """A column of any type as a plain array, with NaN, NaT or None where it marks values as missing."""
    if getattr(getattr(data, "dtype", None), "tz", None) is not None:  # pandas would give slow objects
        return np.asarray(data, dtype="datetime64[us]")
    cells = as_array(data.as_py() if hasattr(data, "as_py") else data, what)
    if cells.dtype.kind in "Mm" and isinstance(data, list | tuple):  # NumPy takes a duration among dates for a date
        return np.array(data, dtype=object)
    if cells.dtype.kind in "Mm" and np.ma.is_masked(data):
        return np.where(data.mask, np.array("NaT", cells.dtype), cells)
    return cells


def is_missing(cell: Any) -> bool:
    return cell is None or type(cell).__name__ == "NAType" or cell != cell


def days_of(moments: Any) -> Any:
    """From NumPy's dates or durations of any unit."""
    kind, unit = moments.dtype.kind, np.datetime_data(moments.dtype)[0]
    if unit in _COMPARABLE:
        moments = moments.astype(f"{kind}8[{_COMPARABLE[unit]}]")
    return (moments - _EPOCH if kind == "M" else moments) / _DAY


def date_text(days: float) -> str:
    """In ISO 8601, to the millisecond, and no longer than need be."""
    return str(np.datetime_as_string(_EPOCH + np.timedelta64(round(days * 86_400_000), "ms"), "auto"))


def moment_of(cell: Any) -> np.datetime64 | np.timedelta64 | None:
    """A date or duration of Python, NumPy or pandas, or ISO 8601 text; otherwise None. A time zone becomes UTC."""
    if isinstance(cell, str):
        with contextlib.suppress(ValueError):
            cell = datetime.datetime.fromisoformat(f"{cell}-01" if _MONTH.fullmatch(cell) else cell)
    elif hasattr(cell, "start_time"):  # a pandas Period
        cell = cell.start_time
    if isinstance(cell, datetime.datetime) and cell.tzinfo:
        cell = cell.astimezone(datetime.UTC).replace(tzinfo=None)
    if isinstance(cell, datetime.date):
        return np.datetime64(cell)
    if isinstance(cell, datetime.timedelta):
        return np.timedelta64(cell)
    return cell if isinstance(cell, np.datetime64 | np.timedelta64) else None


def _time_of(cell: Any) -> tuple[float, bool]:
    """Its number, which is NaN if it is missing, and whether it is a date."""
    if isinstance(cell, str | bytes):
        cell = (cell.decode(errors="replace") if isinstance(cell, bytes) else cell).strip()
    if is_missing(cell) or (isinstance(cell, str) and cell.casefold() in {"nat", *MISSING_WORDS}):
        return math.nan, False
    if not isinstance(cell, np.datetime64 | np.timedelta64):
        with contextlib.suppress(TypeError, ValueError, OverflowError):
            return float(cell), False
    if (moment := moment_of(cell)) is None:
        raise ValueError(
            f"time has {shown(cell)}, and takes numbers, dates, or text like 2024-03-05 or 2024-03-05T14:30; "
            "convert anything else first, as with pandas.to_datetime(..., dayfirst=True)"
        )
    return float(days_of(moment)), isinstance(moment, np.datetime64)


def distinct_cells(cells: np.ndarray, what: str) -> tuple[list[Any], np.ndarray]:
    """The distinct values, and each cell's index among them."""
    if cells.dtype.kind not in "OT":
        values, index = np.unique(cells, return_inverse=True)
        return list(values), index.reshape(cells.shape)
    position: dict[Any, int] = {}
    try:
        index = np.array([position.setdefault(cell, len(position)) for cell in cells.ravel().tolist()], np.int64)
    except TypeError:
        raise ValueError(f"{what} must hold one plain value for each row, not lists or arrays") from None
    return list(position), index.reshape(cells.shape)


def as_times(data: Any) -> tuple[np.ndarray, bool]:
    """The times, and whether they were dates. Durations count as plain numbers of days."""
    cells = as_cells(data, "time")
    if cells.dtype.kind in "OSTU":
        distinct, index = distinct_cells(cells, "time")
        times, dates = np.array([_time_of(cell) for cell in distinct], float).reshape(-1, 2).T[:, index]
    else:
        times = days_of(cells) if cells.dtype.kind in "Mm" else to_floats(cells, "time")
        dates = np.array(cells.dtype.kind == "M")
    if np.isnan(times).any():
        raise ValueError(f"time is missing in {rows_where(np.isnan(times))}; drop or mend those rows")
    if dates.any() and not dates.all():
        raise ValueError(f"time has dates, but numbers or durations in {rows_where(dates == 0)}; give one kind")
    return as_floats(times, "time"), bool(dates.any())

"""Conversion of times to numbers: plain numbers stay as they are, and dates become days since 1970."""

import contextlib
import datetime
import math
import re
from typing import Any

import numpy as np

from ablink._data.arrays import as_array, as_floats, rows_where, to_floats
from ablink._data.classes import MISSING_WORDS
from ablink._data.dates import Wording, check_zones, has_zone, is_year_first_date, parse_dates
from ablink._data.options import shown
from ablink._support.errors import warn

_DAY, _EPOCH = np.timedelta64(1, "D"), np.datetime64("1970-01-01")
_MONTH = re.compile(r"\d{4}-\d\d")
# Units that NumPy cannot compare with a day, and the nearest that it can.
_COMPARABLE = {"Y": "s", "M": "s", "ps": "ns", "fs": "ns", "as": "ns"}


def as_cells(data: Any, what: str) -> np.ndarray:
    """Return a column of any type as a plain array, with NaN, NaT or None where it marks values as missing."""
    if getattr(getattr(data, "dtype", None), "tz", None) is not None:  # pandas would give slow objects
        return np.asarray(data, dtype="datetime64[us]")
    cells = as_array(data.as_py() if hasattr(data, "as_py") else data, what)
    if cells.dtype.kind in "Mm" and isinstance(data, list | tuple):  # NumPy takes a duration among dates for a date
        return np.array(data, dtype=object)
    if cells.dtype.kind in "Mm" and np.ma.is_masked(data):
        return np.where(data.mask, np.array("NaT", cells.dtype), cells)
    return cells


def is_missing(cell: Any) -> bool:
    """Return whether a cell is None, NaN, NaT or pandas' NA."""
    return cell is None or type(cell).__name__ == "NAType" or cell != cell


def days_of(moments: Any) -> Any:
    """Return NumPy's dates as days since 1970, or its durations as days, whatever their unit."""
    kind, unit = moments.dtype.kind, np.datetime_data(moments.dtype)[0]
    if unit in _COMPARABLE:
        moments = moments.astype(f"{kind}8[{_COMPARABLE[unit]}]")
    return (moments - _EPOCH if kind == "M" else moments) / _DAY


def date_text(days: float) -> str:
    """Return days since 1970 as ISO 8601 text, to the millisecond, and no longer than need be."""
    return str(np.datetime_as_string(_EPOCH + np.timedelta64(round(days * 86_400_000), "ms"), "auto"))


def moment_of(cell: Any) -> np.datetime64 | np.timedelta64 | None:
    """Convert a date or duration to `np.datetime64` or `np.timedelta64`, or return None if the cell is neither.

    The cell may be a Python, NumPy or pandas object, or a date as ISO 8601 text. A time with a zone becomes UTC.
    """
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


def distinct_cells(cells: np.ndarray, what: str) -> tuple[list[Any], np.ndarray]:
    """Return the distinct values, and each cell's index among them."""
    if cells.dtype.kind not in "OT":
        values, index = np.unique(cells, return_inverse=True)
        return list(values), index.reshape(cells.shape)
    position: dict[Any, int] = {}
    try:
        index = np.array([position.setdefault(cell, len(position)) for cell in cells.ravel().tolist()], np.int64)
    except TypeError:
        raise ValueError(f"{what} must hold one plain value for each row, not lists or arrays") from None
    return list(position), index.reshape(cells.shape)


def _plain_cell(cell: Any) -> Any:
    """Return a number or numeric text as a float, and a missing value as NaN.

    Other text is stripped of surrounding white space, and anything else is returned as it is.
    """
    if isinstance(cell, str | bytes):
        cell = (cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)).strip()
    if is_missing(cell) or (isinstance(cell, str) and cell.casefold() in {"nat", *MISSING_WORDS}):
        return math.nan
    if not isinstance(cell, np.datetime64 | np.timedelta64):
        with contextlib.suppress(TypeError, ValueError, OverflowError):
            return float(cell)
    return cell


def _has_zone(cell: Any) -> bool | None:
    """Whether a time of day comes with a zone; None for anything without a time of day."""
    if isinstance(cell, np.datetime64):
        return None if np.datetime_data(cell.dtype)[0] in ("Y", "M", "W", "D") else False
    if isinstance(cell, datetime.datetime):
        return cell.utcoffset() is not None
    return has_zone(cell) if isinstance(cell, str) else None


def _times_of(distinct: list[Any], index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Convert a column of text or objects to each row's time as a float, and a mask of the rows that are dates.

    `distinct` lists the column's distinct cells, and `index` gives each row's position in that list. Dates become days
    since 1970, durations become days, and missing cells become NaN.
    """
    cells = list(map(_plain_cell, distinct))

    def mention(k: int) -> str:
        return f"{shown(cells[k])} in row {np.argmax(index.ravel() == k)} (counted from 0)"

    convert = "convert the column first, as with pandas.to_datetime(..., dayfirst=True)"
    wording = Wording(
        lambda k: f"time has {mention(k)}, which",
        mention,
        f"mend it, or {convert}",
        f"write all the dates one way, or {convert}",
        lambda _: convert,
    )
    texts = [cell if isinstance(cell, str) else "" for cell in cells]
    times = days_of(parse_dates(texts, wording).values)
    dated = ~np.isnan(times)
    for k in np.flatnonzero(~dated).tolist():
        if isinstance(cells[k], float):
            times[k] = cells[k]
        elif (moment := moment_of(cells[k])) is None:
            raise ValueError(f"time has {mention(k)}, and takes numbers, dates, or text like 2024-03-05T14:30")
        else:
            times[k], dated[k] = days_of(moment), isinstance(moment, np.datetime64)
    if not all(texts):  # among text alone, the parser has checked
        check_zones({zone: k for k, cell in enumerate(cells) if (zone := _has_zone(cell)) is not None}, wording)
    return times[index], dated[index]


def _warn_of_packed_dates(times: np.ndarray) -> None:
    """Warn if the times look like YYYYMMDD, since 20240131 and 20240201 are taken as numbers 70 apart."""
    if not times.size or times.min() < 1e7:
        return
    if all(is_year_first_date(f"{time:.0f}") and time % 1 == 0 for time in np.unique(times)):
        warn(
            f"time has {times.flat[0]:.0f} and other values that look like YYYYMMDD, but they are taken as plain "
            'numbers; to read them as dates, convert them, as with pandas.to_datetime(..., format="%Y%m%d")'
        )


def as_times(data: Any) -> tuple[np.ndarray, bool]:
    """Return the times as floats, and whether they were dates. Durations count as plain numbers of days."""
    cells = as_cells(data, "time")
    if cells.dtype.kind in "OSTU":
        times, dates = _times_of(*distinct_cells(cells, "time"))
    else:
        times = days_of(cells) if cells.dtype.kind in "Mm" else to_floats(cells, "time")
        dates = np.array(cells.dtype.kind == "M")
    if np.isnan(times).any():
        raise ValueError(f"time is missing in {rows_where(np.isnan(times))}; drop or mend those rows")
    if dates.any() and not dates.all():
        raise ValueError(f"time has dates, but numbers or durations in {rows_where(dates == 0)}; give one kind")
    times = as_floats(times, "time")
    if not dates.any() and cells.dtype.kind != "f":  # the command line gives floats, and has warned in its own words
        _warn_of_packed_dates(times)
    return times, bool(dates.any())

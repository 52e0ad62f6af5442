"""Turns the times of a NetCDF file, which count from an epoch in some calendar, into ordinary dates."""

import datetime
import re
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from ablink._files.cf import Variable
from ablink._files.dates import read_dates
from ablink._files.table import iso_texts
from ablink._support.errors import require

_DAY = 86_400_000_000  # microseconds
_MICROSECONDS = {
    "nanosecond|nanosec|nsec|ns": 1e-3,
    "microsecond|microsec|usec|us": 1,
    "millisecond|millisec|msec|ms": 1e3,
    "second|sec|s": 1e6,
    "minute|min": 6e7,
    "hour|hr|h": 3.6e9,
    "day|d": _DAY,
    "week": 7 * _DAY,
    "common_year": 365 * _DAY,
}
_MONTHS = {"month": 1, "mon": 1, "year": 12, "yr": 12}
_CALENDAR_ALIASES = {"": "standard", "gregorian": "standard", "utc": "standard", "tai": "standard", "360": "360_day"}
_REAL_CALENDARS = ("standard", "proleptic_gregorian")
# cftime's own parser drops what it does not expect, such as an hour alone or the zone -6:00 of CF's own example.
_UNITS = re.compile(
    r"(?P<unit>\w+) since (?P<year>-?\d{1,4})(?:-(?P<month>\d\d?)(?:-(?P<day>\d\d?))?)?"
    r"(?:[ t_](?P<hour>\d\d?)(?::(?P<minute>\d\d?)(?::(?P<second>\d\d?(?:\.\d*)?))?)?"
    r"(?:(?: ?utc| ?gmt)? ?(?P<sign>[-+ ])(?P<zone_hours>\d\d?)(?::?(?P<zone_minutes>\d\d))?)?)?"
    r"(?: ?(?:z|utc?|gmt|\+00:?00))?"
)
_FIRST, _LAST = np.datetime64("0001-01-01", "us"), np.datetime64("9999-12-31T23:59:59", "us")
_LONGEST = 20_000 * 365 * _DAY  # of a count from the epoch; far longer ones would overflow


def _parts_of(units: str) -> re.Match[str]:
    """Parse units such as "days since 2001-01-31" into a match with named groups: unit, year, month and so on.

    An epoch that is not in the form of the CF conventions, such as 2001/01/31, is parsed like a date in a CSV file.
    """
    unit, _, epoch = units.partition(" since ")
    if not _UNITS.fullmatch(units) and re.search(r"\d{4}", epoch):
        with suppress(ValueError):
            units = f"{unit} since {read_dates([epoch], str).values[0]}".lower()
    if not (parts := _UNITS.fullmatch(units)):
        raise ValueError("the epoch is not a date such as 2001-01-31")
    return parts


def _epoch(parts: re.Match[str], calendar: str) -> Any:
    """Return the moment from which times count, in UTC, as a `cftime.datetime`. `parts` comes from `_parts_of`."""
    hour, minute, second, zone_hours, zone_minutes = (
        float(parts[name] or 0) for name in ("hour", "minute", "second", "zone_hours", "zone_minutes")
    )
    zone = (60 * zone_hours + zone_minutes) * (-1 if parts["sign"] == "-" else 1)
    day = (int(parts[name] or 1) for name in ("year", "month", "day"))
    midnight = require("cftime", "netcdf").datetime(*day, calendar=calendar)
    return midnight + datetime.timedelta(hours=hour, minutes=minute - zone, seconds=second)


def _real_dates(epoch: Any, elapsed: np.ndarray) -> np.ndarray:
    """Return the moments that lie `elapsed` microseconds after an epoch in the real world's calendar."""
    cftime = require("cftime", "netcdf")
    origin = cftime.datetime(1970, 1, 1, calendar=epoch.calendar, has_year_zero=epoch.has_year_zero)
    return (np.datetime64("1970-01-01", "us") + np.timedelta64(epoch - origin)) + elapsed.astype("m8[us]")


def _model_dates(epoch: Any, elapsed: np.ndarray) -> tuple[np.ndarray, bool]:
    """Convert times in a climate model's calendar, such as 360_day, to real dates of the same year, month and day.

    The times are `elapsed` microseconds after `epoch`. Returns the dates as datetime64, and whether any had to be
    shifted.

    Where the model's February is longer than the real one, the real month's last day and the surplus days are squeezed
    together into that last day. Times thus stay distinct and in order, and a time's date does not depend on which other
    times its file holds.
    """
    moments = [epoch + datetime.timedelta(microseconds=count) for count in elapsed.tolist()]
    fields = [(m.year, m.month, m.daysinmonth, m.day, m.hour, m.minute, m.second, m.microsecond) for m in moments]
    year, month, model_days, day, hour, minute, second, microsecond = np.array(fields, np.int64).reshape(-1, 8).T
    months = (12 * (year - 1970) + month - 1).astype("M8[M]")
    real_days = ((months + 1).astype("M8[D]") - months.astype("M8[D]")).astype(np.int64)
    into_month = (day - 1) * _DAY + (3600 * hour + 60 * minute + second) * 1_000_000 + microsecond
    into_last_day = np.maximum(into_month - (real_days - 1) * _DAY, 0)
    moved_by = into_last_day - into_last_day // np.maximum(model_days - real_days + 1, 1)
    return months.astype("M8[us]") + (into_month - moved_by).astype("m8[us]"), bool(moved_by.any())


def _dates(variable: Variable, counts: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Convert `counts`, in a time variable's units such as "days since 2001-01-31", to datetime64.

    Returns the dates and a list of warnings for the user. Raises `ValueError` if the conversion is not possible.
    """
    units, calendar = variable.text("units"), variable.text("calendar").lower()
    calendar, notes = _CALENDAR_ALIASES.get(calendar, calendar), []
    parts = _parts_of(" ".join(units.lower().split()))
    if "month_lengths" in variable.attrs:
        raise ValueError("the file defines a calendar of its own")
    if months := _MONTHS.get(parts["unit"].removesuffix("s")):
        if calendar != "360_day":
            notes.append(f"counts in {units!r}, which were read as calendar months or years, of unequal length")
        step, calendar = 30.0 * months * _DAY, "360_day"  # in which adding 30 days adds one calendar month
    else:
        step = next((size for names, size in _MICROSECONDS.items() if re.fullmatch(f"({names})s?", parts["unit"])), 0)
    if not step:
        raise ValueError(f"{parts['unit']} is not a known unit of time")
    if np.any(np.abs(counts) > _LONGEST / step):
        raise ValueError("some lie outside the years 1 to 9999")
    tick = 1000 if step > 1e6 else 1  # below a millisecond, a fraction of a day or an hour holds only rounding error
    elapsed = np.rint(counts * (step / tick)).astype(np.int64) * tick
    with warnings.catch_warnings(action="ignore"):  # of years before 1, which CF frowns on but Julian days count from
        epoch = _epoch(parts, calendar)
        if calendar in _REAL_CALENDARS:
            dates, moved = _real_dates(epoch, elapsed), False
        else:
            dates, moved = _model_dates(epoch, elapsed)
    if np.any((dates < _FIRST) | (dates > _LAST)):
        raise ValueError("some lie outside the years 1 to 9999")
    if moved:
        notes.append(
            f"has the {calendar} calendar, whose February has days that the real one lacks; the times from the real "
            "month's last day on were squeezed into that day, in order"
        )
    return dates, notes


def values_of(variable: Variable, tell: Callable[[str], object]) -> np.ndarray:
    """Return a NetCDF variable's numbers or text, with times as ISO 8601 text.

    `tell` is called with a warning's message if times had to be adjusted, or could not be converted and stay numbers.
    """
    if not variable.is_numeric:
        texts = variable.texts()
        if variable.is_time:  # WRF puts an underscore before the hour
            texts.flat[:] = [re.sub(r"(?<=-\d\d)_(?=\d\d:)", "T", text) for text in texts.flat]
        return texts
    numbers = variable.numbers()
    if " since " not in variable.text("units").lower():
        return numbers
    counts = np.ma.filled(numbers.astype(np.float64), np.nan)
    known = np.isfinite(counts) & (counts != -(2.0**63))  # which is how xarray writes a missing date
    distinct, index = np.unique(counts[known], return_inverse=True)
    subject = f"{variable.name} in {variable.title}"
    try:
        dates, notes = _dates(variable, distinct)
    except ValueError as error:
        tell(
            f"{subject} has the units {variable.text('units')!r} in the {variable.text('calendar') or 'standard'} "
            f"calendar, which give no dates ({error}); its times stay plain numbers, so any other file must count "
            "from the same epoch in the same unit"
        )
        return numbers
    for note in notes:
        tell(f"{subject} {note}")
    texts = np.full(counts.shape, "", object)
    texts[known] = np.array(iso_texts(dates), object)[index]
    return texts

"""Parses dates and times from text, and infers whether a column gives the day, the month or the year first.

An "order" is one of "dmy", "mdy" and "ymd". A cell such as 27/11/2032 is valid under only one order, and so settles the
order of its whole column.
"""

import datetime
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ablink._support.errors import warn

ORDERS = ("dmy", "mdy", "ymd")

_MONTH_NAMES = "january february march april may june july august september october november december"
_MONTHS = {name[:end]: k for k, name in enumerate(_MONTH_NAMES.split(), 1) for end in (3, None)} | {"sept": 9}
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_PACKED = re.compile(r"^(\d{7,8})((?:\d\d){1,3})?(?:\.0+)?$")  # such as 20321127 or 203211270804
_PACKED_YEARS = range(1800, 2201)  # so narrow that a packed date never reads both year first and year last
_CLOCK = re.compile(
    r"(?:(?<=\d)[t_]|,? (?:at )?(?=\d\d?(?:[:.]\d\d| ?[ap])))"
    r"(?P<hour>\d\d?)(?:[:.]?(?P<minute>\d\d)(?:[:.]?(?P<second>\d\d(?:[.,]\d+)?))?)? ?(?:(?P<half>[ap])\.? ?m\.?)?"
    r"(?P<zone> ?(?:z|utc|gmt)? ?"
    r"(?:(?P<sign>[-+])(?P<hours>\d\d?):?(?P<minutes>\d\d)?(?::(?P<seconds>\d\d))?)?)$"
)
_DAY = re.compile(r"[a-z0-9][-/., a-z0-9年月日]*")
_WEEK = re.compile(r"^\d{4}-?w\d\d(-?\d)?")  # ISO 8601's 2032-W48-6
_ZONED_DAY = re.compile(r"\s*\d{4}-\d\d-\d\d ?(Z|[-+]\d\d:?\d\d|\+\d\d)\s*")
_FILLERS = re.compile(r"(?<=\d)(st|nd|rd|th)\b( of)?")
_FIRST_SHORT_YEAR = 1969  # as in POSIX
_EPOCH = datetime.date(1970, 1, 1).toordinal()


class Dates(NamedTuple):
    """A parsed column of dates, whose `values` are in UTC, and NaT where missing.

    `order` is the order in which the fields were read, such as "dmy", or None if several orders give the same dates.
    `assumed` is true if another order would give different valid dates, so that the caller's fallback was used.
    """

    values: np.ndarray
    order: str | None
    assumed: bool


class Wording(NamedTuple):
    """The phrases of error messages about dates, which differ between Python and the command line.

    Attributes:
        subject: Takes a row's index, and returns words for its cell that can start a message.
        mention: Takes a row's index, and returns words for its cell that can stand later in a message.
        mend: What to do about a cell that is no date.
        unify: What to do about dates in several forms.
        settle: What to do about dates that can be read in each of the given orders.
    """

    subject: Callable[[int], str]
    mention: Callable[[int], str]
    mend: str
    unify: str
    settle: Callable[[Sequence[str]], str]


class _Day(NamedTuple):
    """The possible meanings of one date's text, without its time of day.

    `readings` maps each order that gives a valid date to that date's days since 1970. `plain` is true if the text's
    form fixes its order, by a month's name or a leading four-digit year. `short_year` is true if the year has two
    digits.
    """

    readings: dict[str, int]
    plain: bool
    short_year: bool


def _since_epoch(fields: Sequence[str], order: str) -> int | None:
    """Return the days since 1970 for three fields in an `order` such as "dmy", or None if they make no date."""
    year, month, day = (fields[order.index(part)] for part in "ymd")
    if len(year) not in (2, 4) or len(day) > 2:
        return None
    try:
        full = int(year) if len(year) == 4 else _FIRST_SHORT_YEAR + (int(year) - _FIRST_SHORT_YEAR) % 100
        return datetime.date(full, _MONTHS.get(month) or int(month), int(day)).toordinal() - _EPOCH
    except (ValueError, OverflowError):
        return None


def _unpacked(digits: str, order: str) -> list[str]:
    """Split eight digits into the fields of `order`. All the fields are empty if the year is not a likely one."""
    fields = [digits[:4], digits[4:6], digits[6:]] if order == "ymd" else [digits[:2], digits[2:4], digits[4:]]
    return fields if int(fields[order.index("y")]) in _PACKED_YEARS else [""] * 3


def _day(text: str, stated: str | None) -> _Day | None:
    """Return the dates that `text` can mean under each order, or None if it does not have the form of a date.

    `stated` is the order that the user gave, if any. A month and year with no day mean the first of that month.
    """
    fields = re.findall(r"\d+|[a-z]+", _FILLERS.sub("", text)) if _DAY.fullmatch(text) else []
    if not all(field.isdecimal() or field in _MONTHS for field in fields):
        return None
    short_year = all(len(field) <= 2 for field in fields if field.isdecimal())
    plain = None
    if len(fields) == 2 and not short_year and "." not in text:
        fields = [*sorted(fields, key=lambda field: not (field.isdecimal() and len(field) == 4)), "1"]
    if text.isdecimal() and len(text) in (7, 8):  # as a number, it may have lost its leading zero
        readings = {order: _since_epoch(_unpacked(text.zfill(8), order), order) for order in ORDERS}
    elif len(fields) == 3:
        if fields[0] in _MONTHS:
            plain = "mdy"
        elif len(fields[0]) == 4:
            plain = "ymd"
        elif fields[1] in _MONTHS:
            plain = "ymd" if short_year and stated == "ymd" else "dmy"
        readings = {order: _since_epoch(fields, plain or order) for order in ORDERS}
    else:
        return None
    return _Day({order: days for order, days in readings.items() if days is not None}, bool(plain), short_year)


def _seconds(clock: re.Match[str]) -> float | None:
    """Return a matched time of day as seconds after midnight UTC on its date, or None if it is invalid, as 25:61 is."""
    hour, minute, hours, minutes = (int(clock[name] or 0) for name in ("hour", "minute", "hours", "minutes"))
    second = float((clock["second"] or "0").replace(",", "."))
    if clock["half"]:
        if hour > 12:
            return None
        hour = hour % 12 + (12 if clock["half"] == "p" else 0)
    local = 3600 * hour + 60 * minute + second
    if max(minute, minutes) > 59 or second >= 61 or hours > 14 or (hour > 23 and local != 86400):
        return None
    offset = 3600 * hours + 60 * minutes + int(clock["seconds"] or 0)
    return local - offset * (-1 if clock["sign"] == "-" else 1)


def _split(cell: str) -> tuple[str, re.Match[str] | None]:
    """Split a cell into the text of its date, and the regular expression's match of its time of day, or None."""
    text = _WEEKDAY.sub("", " ".join(cell.casefold().split()))
    if week := _WEEK.match(text):
        with suppress(ValueError):
            text = f"{datetime.date.fromisoformat(week[0].upper())}{text[week.end() :]}"
    if packed := _PACKED.match(text):
        text = f"{packed[1]}t{packed[2]}" if packed[2] else packed[1]
    clock = _CLOCK.search(text)
    return text[: clock.start()] if clock else text, clock


def looks_like_date(cell: str) -> bool:
    """Return whether a cell has the shape of a date, with or without a time of day."""
    return _day(_split(cell)[0], None) is not None


def has_zone(cell: str) -> bool | None:
    """Whether a date's time of day comes with a zone; None if it has no time of day."""
    clock = _split(cell)[1]
    return bool(clock["zone"]) if clock else None


def check_zones(first_rows: dict[bool, int], wording: Wording) -> None:
    """Raise a `ValueError` if some times have a time zone and others do not.

    `first_rows` maps True to a row that has a zone, and False to a row that has none, where such rows exist.
    """
    if len(first_rows) > 1:
        raise ValueError(
            f"{wording.subject(first_rows[False])} has no time zone, unlike {wording.mention(first_rows[True])}; "
            "give all or none one"
        )


def _why_no_date(cell: str) -> str:
    if _ZONED_DAY.fullmatch(cell):
        return "is not a date: it has a time zone but no time of day, as in 2032-11-27T00:00+09:00"
    if re.fullmatch(r"\s*\d{5}([.,]\d+)?\s*", cell):
        return "is not a date but a number, perhaps a spreadsheet's count of days that has lost its date format"
    return "is not a date, such as 2032-11-27 or 27/11/2032 8:04"


def is_year_first_date(cell: str) -> bool:
    """Return whether a cell is a valid date, with any time of day, when read as year, month and day."""
    text, clock = _split(cell)
    day = _day(text, "ymd")
    return day is not None and "ymd" in day.readings and (clock is None or _seconds(clock) is not None)


def _possible_orders(days: dict[int, _Day], stated: str | None, wording: Wording) -> list[str]:
    """Return the orders under which all the `days` are valid dates, or raise a `ValueError` if there is none.

    `days` maps the first row in which each distinct date occurs to its possible meanings. If the user `stated` an
    order, only that one is tried.
    """
    possible = [stated] if stated else list(ORDERS)
    proof, where, other = next(iter(days), 0), wording.subject, wording.mention
    for row, day in days.items():
        # A spreadsheet that swaps day and month where it can leaves such a mix, so neither kind can be trusted.
        if day.plain != days[proof].plain:
            raise ValueError(f"{where(row)} is in another form than {other(proof)}; {wording.unify}")
        left = [order for order in possible if order in day.readings]
        if not left and stated:
            raise ValueError(f"{where(row)} is not a date under --date-order {stated}; mend it, or the option")
        if not left:
            raise ValueError(f"{where(row)} is in another order than {other(proof)}; {wording.unify}")
        if left != possible:
            possible, proof = left, row
    return possible


def _warn_of_centuries(days: dict[int, _Day], order: str, where: Callable[[int], str]) -> None:
    short = {day.readings[order]: row for row, day in days.items() if day.short_year}
    if short and max(short) - min(short) > 50 * 365.25:
        first, last = (np.datetime64(end(short), "D").astype("M8[Y]") for end in (min, max))
        warn(
            f"{where(short[max(short)])} was read as in {last}, and others as early as {first}; "
            "if that is wrong, write the years in full"
        )


def parse_dates(
    cells: Sequence[str], wording: Wording, stated: str | None = None, fallback: str | None = None
) -> Dates:
    """Parse a column of text as dates, with empty cells as missing values.

    The fields are read in the `stated` order if there is one, and otherwise in an order under which every cell is
    valid. If several such orders give different dates, `fallback` chooses among them, and without it a `ValueError` is
    raised. `wording` supplies the phrases of the messages.
    """
    where = wording.subject
    days: dict[int, _Day] = {}
    first_rows: dict[str, int] = {}
    moments: dict[str, tuple[int, float]] = {}  # the first row of a cell's day, and its seconds
    zoned: dict[bool, int] = {}
    for row, cell in enumerate(cells):
        if not cell or cell in moments:
            continue
        text, clock = _split(cell)
        if text not in first_rows:
            if (day := _day(text, stated)) is None:
                raise ValueError(f"{where(row)} {_why_no_date(cell)}; {wording.mend}")
            days[row], first_rows[text] = day, row
        seconds = _seconds(clock) if clock else 0.0
        if seconds is None or not days[first_rows[text]].readings:
            raise ValueError(f"{where(row)} is an impossible date or time; {wording.mend}")
        moments[cell] = first_rows[text], seconds
        if clock:
            zoned.setdefault(bool(clock["zone"]), row)
    check_zones(zoned, wording)

    possible = _possible_orders(days, stated, wording)
    doubtful = [row for row, day in days.items() if len({day.readings[order] for order in possible}) > 1]
    if doubtful and fallback not in possible:
        raise ValueError(f"{where(doubtful[0])} can be read in more than one order; {wording.settle(possible)}")
    order = fallback if fallback in possible else possible[0]
    _warn_of_centuries(days, order, where)
    ticks = {
        cell: days[row].readings[order] * 86_400_000_000 + round(1e6 * seconds)
        for cell, (row, seconds) in moments.items()
    }
    values = np.array([ticks.get(cell) for cell in cells], "M8[us]")
    return Dates(values, order if doubtful or len(possible) == 1 else None, bool(doubtful))

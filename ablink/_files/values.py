"""Builds a table's column from Python values whose types may differ by row, as in JSON, SQLite or a worksheet."""

import datetime
import json
from collections.abc import Sequence
from contextlib import suppress
from decimal import Decimal
from typing import Any

import numpy as np

from ablink._files.numerals import Numeral
from ablink._files.table import Column


def cell_of(value: Any) -> str:
    """Return a value of any type as a table's cell. Text stays exactly as it is, and a number becomes a `Numeral`."""
    if value is None or isinstance(value, str):
        return value or ""
    if isinstance(value, float | int | Decimal) and not isinstance(value, bool):
        return Numeral(str(value).removesuffix(".0")) if value == value else ""
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if isinstance(value, list | dict):
        return json.dumps(value, ensure_ascii=False, default=str)
    return value.hex() if isinstance(value, bytes) else str(value)


def column_of(values: Sequence[Any]) -> Column:
    """Return values as a table's column: an array if they are all numbers or None, and otherwise text."""
    types = set(map(type, values)) - {type(None)}
    with suppress(OverflowError):
        if types == {int}:
            return np.ma.array([value or 0 for value in values], np.int64, mask=[value is None for value in values])
        if types in ({float}, {int, float}):
            return np.array(values, np.float64)
    return list(map(cell_of, values))

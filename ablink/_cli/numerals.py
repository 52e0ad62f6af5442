"""How numbers are spelled: decimal marks, thousands separators and codes for missing values."""

import re
from collections.abc import Iterable

import numpy as np

MISSING_WORDS = frozenset(
    ["", "na", "nan", "-nan", "n/a", "n.a.", "<na>", "null", "#n/a", "#na", "#nv", "#n/b", "#n/d"]
)
OTHER_MARK = {".": ",", ",": "."}

_GAPS = " '\u2019\u00a0\u2009\u202f"
_QUANTITY = re.compile(r"[<>~$€£]\s*[-+]?\d.*|[-+]?\d+([.,]\d+\D*|[ %°]\D*)")
_SENTINEL = re.compile(r"-99|-?(99\.9+|9{3,}(\.9+)?)|-32768|-?32767|-?[\d.]+e\+[23]\d")


def _grammar(mark: str) -> re.Pattern[str]:
    group = f"[{OTHER_MARK[mark]}{_GAPS}]"
    plain = rf"(\d+([{mark}]\d*)?|[{mark}]\d+)([eEdD][-+]?\d+)?"
    grouped = rf"[1-9]\d{{0,2}}({group}\d{{3}})+([{mark}]\d*)?"
    return re.compile(rf"[-+\u2212]?({plain}|{grouped})", re.ASCII)


_GRAMMARS = {mark: _grammar(mark) for mark in OTHER_MARK}
_RESPELLINGS = {mark: str.maketrans(f"{mark}\u2212dD", ".-ee", other + _GAPS) for mark, other in OTHER_MARK.items()}


def standard(cell: str, mark: str) -> str | None:
    """The number with a decimal point and no grouping, or None if `cell` is no number under this decimal mark."""
    cell = cell.strip()
    return cell.translate(_RESPELLINGS[mark]) if _GRAMMARS[mark].fullmatch(cell) else None


def possible_marks(cell: str) -> list[str]:
    """The decimal marks under which `cell` is a number: none for a word, both for 12 or 1,234."""
    return [mark for mark, grammar in _GRAMMARS.items() if grammar.fullmatch(cell.strip())]


def is_quantity(cell: str) -> bool:
    """Whether `cell` is meant as a number, even if marred as in <0.5 or 12 m."""
    return bool(possible_marks(cell) or _QUANTITY.fullmatch(cell.strip()))


def has_two_readings(cell: str) -> bool:
    return ("." in cell or "," in cell) and len(possible_marks(cell)) == 2


def evident_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark shown by the first cell that has only one reading."""
    readings = (possible_marks(cell) for cell in cells if "." in cell or "," in cell)
    return next((marks[0] for marks in readings if len(marks) == 1), None)


def far_sentinels(values: np.ndarray) -> list[str]:
    """Customary codes for a missing value, such as -9999, that lie far outside the other values."""
    distinct = np.unique(values[~np.isnan(values)])
    extremes = {value: f"{value!r}".removesuffix(".0") for value in distinct[:3].tolist() + distinct[-3:].tolist()}
    codes = {value: text for value, text in extremes.items() if _SENTINEL.fullmatch(text)}
    others = distinct[~np.isin(distinct, list(codes))]
    if len(others) == 0:
        return []
    low, high = others[0], others[-1]
    # Skewed data have long upper tails, so a high code must lie farther out than a low one.
    return [text for value, text in codes.items() if not low - (high - low) / 10 <= value <= high + (high - low)]

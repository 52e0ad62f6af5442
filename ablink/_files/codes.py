"""Finds numbers that seem to stand for a missing value, such as -9999 among heights or -9 among concentrations."""

import numpy as np

_FILL_VALUES = 1e20  # those of NetCDF and GDAL are this large or larger
_NINES = [float(f"{'9' * whole}.{'9' * decimals}") for whole in range(1, 13) for decimals in range(7)]
_OTHER_CODES = [-1, -999.25, -7777, -8888, -9998, -32767, -32768, 32767, 65535]
_CODES = [*(-code for code in _NINES), *(code for code in _NINES if code >= 99), *_OTHER_CODES]
_NEIGHBORS = 10  # the distinct values near a code that show how the data are spaced, and how often they repeat


def _candidates(ordered: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Return those of the sorted values `ordered` that are common codes for missing, such as -9999 or 1e20.

    `dtype` is the type in which the file stored the values, and to which the codes are rounded.
    """
    codes = np.array(_CODES)
    if dtype.kind == "f":  # -999.9 is another number in single precision, and 99999999 cannot be written in it
        with np.errstate(over="ignore"):
            stored = codes.astype(dtype)
        codes = stored[stored.astype(str).astype(float) == codes].astype(float)
    present = codes[np.searchsorted(ordered, codes, "right") > np.searchsorted(ordered, codes)]
    ends = ordered[[0, -1]]
    return np.union1d(present, ends[np.abs(ends) >= _FILL_VALUES])


def _evidence(code: float, count: int, ordinary: np.ndarray, counts: np.ndarray) -> str | None:
    """Return a phrase that says why the value `code` seems to stand for missing, or None if it looks like data.

    `code` occurs `count` times in its column. `ordinary` holds the column's other distinct values, sorted, and `counts`
    says how often each of those occurs.
    """
    gap, spread = max(ordinary[0] - code, code - ordinary[-1]), ordinary[-1] - ordinary[0]  # the gap is negative inside
    small = -10 < code < 100  # ordinary data hold these often, so they need more evidence
    if small and len(ordinary) < 2:
        return None  # such as a column of -1 and 1
    at = int(np.searchsorted(ordinary, code))
    near = slice(max(at - _NEIGHBORS, 0), at + _NEIGHBORS)
    step = np.median(np.diff(ordinary[near])) if len(ordinary) > 1 else 0.0
    # On a grid, or among counts, the outermost value lies one step from the next.
    on_grid, most_near = np.isclose(gap, step, rtol=0.01), counts[near].max()
    if gap > (2 if -10 < code < 9999 else 0.2) * spread and not on_grid:
        return "lies far from its other values"
    if code < 0 <= ordinary[0] and not on_grid and (code != -1 or count > 2):
        return "is its only negative value"
    # A cap, such as 99.9% or a correlation of -1, is frequent too, but the data come right up to it.
    if code != -1 and gap > 3 * step and count > max(most_near, 2):
        return "is repeated, and lies apart from its other values"
    if (code < -1 or (code == -1 and ordinary[0] >= 0)) and len(ordinary) > 2 and count >= 5 * max(most_near, 2):
        return "is far more frequent than the values around it"
    return None


def suspected_codes(values: np.ndarray, dtype: np.dtype) -> dict[float, str]:
    """Return each of a column's values that seems to be a code for missing, with the reason in words.

    The file stored the column as `dtype`.
    """
    ordered = np.sort(values)
    ordered = ordered[: np.searchsorted(ordered, np.nan)]
    if len(ordered) == 0 or len(codes := _candidates(ordered, dtype)) == 0:
        return {}
    distinct, counts = np.unique(ordered, return_counts=True)
    is_code = np.isin(distinct, codes)
    if is_code.all():
        return {}
    ordinary, ordinary_counts = distinct[~is_code], counts[~is_code]
    pairs = zip(distinct[is_code].tolist(), counts[is_code].tolist(), strict=True)
    return {code: reason for code, count in pairs if (reason := _evidence(code, count, ordinary, ordinary_counts))}

"""Tells rows that were copied by mistake from readings that agree because they are rounded."""

import numpy as np

from ablink._data.places import Places
from ablink._support.errors import listed, warn

_SLACK = 3.0  # the rate of chance ties is only roughly known
_UNLIKELY = 1e-3
_RECURRING = 5


def _pairs(counts: np.ndarray) -> float:
    return float(np.sum(counts * (counts - 1.0)) / 2)


def _too_many(kinds: np.ndarray, y: np.ndarray, copies: np.ndarray) -> bool:
    """For distinct rows, sorted by their kind and then by `y`, that each occur `copies` times."""
    from scipy.special import gammainc

    if len(copies) > 10 and np.gcd.reduce(copies) > 1:  # the whole file, more than once
        return True
    levels, level = np.unique(y, return_inverse=True)
    ties, alike = _pairs(copies), _pairs(np.bincount(kinds, copies))
    # Rounding shows as ties between rows of different kinds, and as rows of one kind that lie one step apart.
    tie_rate = (_pairs(np.bincount(level, copies)) - ties) / max(_pairs(np.sum(copies)) - alike, 1)
    within, gaps = np.diff(kinds) == 0, np.diff(y)
    adjacent = within & (gaps < 1.5 * gaps[within].min(initial=np.inf))
    if adjacent.sum() < _RECURRING:  # some pair is always the closest
        adjacent &= gaps < 1.5 * np.diff(levels).min()
    if tie_rate > 0:
        adjacent |= within & (np.diff(level) == 1)
    chance = alike * tie_rate + np.sum((copies[:-1] * copies[1:])[adjacent])
    return chance == 0 or gammainc(ties, _SLACK * chance) < _UNLIKELY


def warn_of_copied_rows(places: Places, y: np.ndarray) -> None:
    if not places.repeats:
        return
    rows = places.summing_order(y)
    starts = np.flatnonzero(np.append(True, (np.diff(places.kind) != 0) | (np.diff(y[rows]) != 0)))
    copies = np.diff(starts, append=len(rows))
    if copies.max() > 1 and _too_many(places.kind[starts], y[rows[starts]], copies):
        warn(
            f"rows {listed(np.sort(rows[np.repeat(copies > 1, copies)]).tolist())} (counted from 0) are repeated "
            "whole, which drives the nugget towards zero; drop the duplicates unless they are separate measurements"
        )

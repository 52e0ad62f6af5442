"""Warns of rows that were duplicated by mistake, but not of readings that agree merely because they were rounded."""

import numpy as np

from ablink._data.places import Places
from ablink._support.errors import listed, warn

_SLACK = 3.0  # a factor on the expected number of chance ties, which is only roughly known
_SIGNIFICANCE = 1e-3  # the Poisson tail probability below which ties are not put down to chance
_LEAST_RECURRENCES = 5  # how often the smallest gap between readings must recur to count as their rounding step


def _pair_count(counts: np.ndarray) -> float:
    return float(np.sum(counts * (counts - 1.0)) / 2)


def _too_many_ties(kinds: np.ndarray, y: np.ndarray, copies: np.ndarray) -> bool:
    """Return whether more rows are identical than the rounding of `y` would explain.

    Each array has an entry for each distinct row, sorted by `kinds` and then by `y`. Rows have the same integer in
    `kinds` if they agree in every column but the response. `copies` counts how often each distinct row occurs.
    """
    from scipy.special import gammainc

    if len(copies) > 10 and np.gcd.reduce(copies) > 1:  # the whole file, more than once
        return True
    levels, level = np.unique(y, return_inverse=True)
    ties, alike = _pair_count(copies), _pair_count(np.bincount(kinds, copies))
    # Rounding shows as ties between rows of different kinds, and as rows of one kind that lie one step apart.
    tie_rate = (_pair_count(np.bincount(level, copies)) - ties) / max(_pair_count(np.sum(copies)) - alike, 1)
    within, gaps = np.diff(kinds) == 0, np.diff(y)
    adjacent = within & (gaps < 1.5 * gaps[within].min(initial=np.inf))
    if adjacent.sum() < _LEAST_RECURRENCES:  # some pair is always the closest
        adjacent &= gaps < 1.5 * np.diff(levels).min()
    if tie_rate > 0:
        adjacent |= within & (np.diff(level) == 1)
    chance = alike * tie_rate + np.sum((copies[:-1] * copies[1:])[adjacent])
    return chance == 0 or gammainc(ties, _SLACK * chance) < _SIGNIFICANCE


def warn_of_copied_rows(places: Places, y: np.ndarray) -> None:
    """Warn if rows that agree in every column, y included, are too many to be chance."""
    if not places.repeats:
        return
    rows = places.summing_order(y)
    starts = np.flatnonzero(np.append(True, (np.diff(places.kind) != 0) | (np.diff(y[rows]) != 0)))
    copies = np.diff(starts, append=len(rows))
    if copies.max() > 1 and _too_many_ties(places.kind[starts], y[rows[starts]], copies):
        warn(
            f"rows {listed(np.sort(rows[np.repeat(copies > 1, copies)]).tolist())} (counted from 0) are repeated "
            "whole, which drives the nugget towards zero; drop the duplicates unless they are separate measurements"
        )

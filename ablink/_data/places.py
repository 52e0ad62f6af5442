"""Groups the data's rows by the place where they were observed, in an order that does not depend on the input's."""

from functools import cached_property

import numpy as np


def rounding_error(positions: np.ndarray) -> float:
    """Return a bound on how far rounding alone can have moved any of these positions."""
    return 16 * float(np.spacing(np.abs(positions).max()))


def refined(ranks: np.ndarray, columns: np.ndarray, noise: float = 0.0) -> np.ndarray:
    """Return new ranks, numbered from 0 without gaps, that break the ties in `ranks` by each of `columns` in turn.

    `columns` is (rows, columns). Consecutive sorted values that differ by at most `noise` remain tied.
    """
    ranks = ranks.copy()
    for column in columns.T:
        if (highest := ranks.max()) == len(ranks) - 1:
            break
        rows = np.lexsort((column, ranks)) if highest else np.argsort(column)
        gaps = (np.diff(column[rows]) > noise) | (np.diff(ranks[rows]) > 0)
        ranks[rows] = np.concatenate([[0], np.cumsum(gaps)])
    return ranks


def position_ranks(*groups: np.ndarray, within: np.ndarray | None = None) -> np.ndarray:
    """Return each row's index among the sorted distinct positions. Positions that differ only by rounding are equal.

    Each of `groups` is an array (rows, columns) in one unit, such as space or time, and gets its own rounding
    tolerance. If labels `within` are given, rows are sorted by label first, and rows with different labels never share
    an index.
    """
    ranks = np.zeros(len(groups[0]), np.int64) if within is None else np.unique(within, return_inverse=True)[1]
    for group in groups:
        ranks = refined(ranks, group, rounding_error(group))
    return ranks


def runs(starts: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return the concatenation of `arange(start, start + count)` for each start and count."""
    return np.repeat(starts - np.cumsum(counts) + counts, counts) + np.arange(counts.sum())


def inverse_permutation(permutation: np.ndarray) -> np.ndarray:
    """Return the position of each index in a permutation, as int32."""
    inverse = np.empty(len(permutation), np.int32)
    inverse[permutation] = np.arange(len(permutation), dtype=np.int32)
    return inverse


class Places:
    """The rows, sorted so that those of one place are adjacent. Nothing here depends on the response.

    Attributes:
        rows: The indices of the user's rows, in sorted order. `place` and `kind` are in this order too.
        place: The index of each sorted row's place.
        kind: An integer for each sorted row, which is equal for rows that differ in nothing but their response.
        starts: The position of each place's first row among the sorted rows.
        repeats: The number of rows minus the number of places.
    """

    def __init__(self, place: np.ndarray, kind: np.ndarray, rows: np.ndarray) -> None:
        self.rows, self.starts = rows, np.flatnonzero(np.diff(place, prepend=-1))
        self.repeats = len(rows) - len(self.starts)
        # With no repeats, all three count the rows, and one array serves.
        self.place: np.ndarray = place if self.repeats else self.starts
        self.kind: np.ndarray = kind if self.repeats else self.starts

    @classmethod
    def of(cls, place: np.ndarray, columns: np.ndarray) -> "Places":
        """Group the rows by `place`, which holds each row's index among the sorted distinct places.

        `columns` (rows, columns) holds the rows' other values, except the response, and orders the rows within a place.
        """
        kind = refined(place, columns)
        if kind.max() == len(kind) - 1:
            rows = inverse_permutation(kind)
        else:
            # Rows that are alike are scrambled, since a file may be sorted by its response.
            rows = np.lexsort((np.random.default_rng(0).permutation(len(kind)), kind))
        return cls(place[rows], kind[rows], rows)

    def apart(self) -> "Places":
        """Return the same rows with each as a separate place."""
        steps = np.arange(len(self.rows))
        return Places(steps, steps, self.rows)

    @cached_property
    def counts(self) -> np.ndarray:
        """The number of rows at each place."""
        return np.diff(self.starts, append=len(self.rows)).astype(np.int32)

    def summing_order(self, y: np.ndarray) -> np.ndarray:
        """Return `rows`, with the rows that differ only in their response sorted by `y`.

        Sums that are taken in this order are the same to the last bit, however the user's rows were shuffled.
        """
        return self.rows[np.lexsort((y[self.rows], self.kind))] if self.repeats else self.rows

    def first_seen(self, rows: np.ndarray) -> np.ndarray:
        """Return, for each place, the position in `rows` at which it first occurs.

        `rows` is a permutation of the user's rows.
        """
        return np.minimum.reduceat(inverse_permutation(rows)[self.rows], self.starts)

    def rearranged(self, places: np.ndarray) -> "Places":
        """Return a copy in which the place numbered `places[k]` becomes place k, with the rows sorted to match."""
        if not self.repeats:
            return Places(self.place, self.kind, self.rows[places])
        steps = runs(self.starts[places], self.counts[places])
        place, kind = (np.cumsum(np.diff(ranks[steps], prepend=-1) != 0) - 1 for ranks in (self.place, self.kind))
        return Places(place, kind, self.rows[steps])

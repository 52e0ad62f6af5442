"""The empirical semivariogram, the mean of (y_i - y_j)^2 / 2 by distance, from a sample of pairs at all scales."""

from typing import NamedTuple

import numpy as np


class BinnedVariogram(NamedTuple):
    """The mean distance, semivariance and number of pairs in each bin. `members` has each pair's bin, or -1."""

    distance: np.ndarray
    semivariance: np.ndarray
    pairs: np.ndarray
    members: np.ndarray


def sample_pairs(n: int, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the first and second indices of at most `most` distinct pairs among n sites.

    All the pairs are returned if there are no more than `most`. Otherwise pairs (i, i + step) are drawn, with a
    log-uniform step. If the sites are in a kd-tree's order, this gives pairs at every scale of distance.
    """
    if n * (n - 1) // 2 <= most:
        first, second = np.triu_indices(n, 1)
        return first, second
    rng = np.random.default_rng(0)
    steps = np.exp(rng.uniform(0, np.log(n - 1), most)).astype(np.int64)
    first = rng.integers(n - steps)
    return np.divmod(np.unique(first * n + first + steps), n)


def binned_variogram(distances: np.ndarray, halves: np.ndarray, bins: int) -> BinnedVariogram:
    """Return the empirical variogram of pairs with these `distances` and half squared differences, `halves`.

    There are `bins` bins, evenly spaced in log distance, and empty ones are dropped. The most distant 5% or so of the
    pairs are left out.
    """
    low, high = np.quantile(distances[distances > 0], [0.01, 0.95]) if distances.any() else (1.0, 1.0)
    # The odd factors keep the edges off a grid's own distances, where rounding would pick the bin.
    index = np.geomspace(low * 1.000123, high * 1.000321, bins).searchsorted(distances)
    pairs, distance, semivariance = (np.bincount(index, w, bins + 1)[:bins] for w in (None, distances, halves))
    occupied = pairs > 0
    members = np.append(np.cumsum(occupied) - 1, -1)[index]
    pairs = pairs[occupied].astype(np.int64)
    return BinnedVariogram(distance[occupied] / pairs, semivariance[occupied] / pairs, pairs, members)

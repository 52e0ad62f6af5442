"""The empirical variogram, from a sample of pairs at all scales, and a rough fit to it."""

from typing import NamedTuple

import numpy as np

from ablink._covariance.matern import Theta, matern


class Binned(NamedTuple):
    distance: np.ndarray
    semivariance: np.ndarray
    pairs: np.ndarray


def _sample_pairs(n: int, most: int) -> tuple[np.ndarray, np.ndarray]:
    """All pairs if they are few. Otherwise log-uniform steps along the tree's sorting reach every scale."""
    if n * (n - 1) // 2 <= most:
        first, second = np.triu_indices(n, 1)
        return first, second
    rng = np.random.default_rng(0)
    steps = np.exp(rng.uniform(0, np.log(n - 1), most)).astype(np.int64)
    first = rng.integers(n - steps)
    keys = np.unique(first * n + first + steps)
    return keys // n, keys % n


def binned_variogram(points: np.ndarray, residuals: np.ndarray, bins: int, most_pairs: int) -> Binned:
    """Half the mean squared difference, in bins of log distance. `points` are in the tree's sorting."""
    first, second = _sample_pairs(len(points), most_pairs)
    steps = points[first] - points[second]
    distances = np.sqrt(np.einsum("ij,ij->i", steps, steps))
    halves = (residuals[first] - residuals[second]) ** 2 / 2
    low, high = np.quantile(distances[distances > 0], [0.01, 0.95]) if distances.any() else (1.0, 1.0)
    # The odd factors keep the edges off a grid's own distances, where rounding would pick the bin.
    index = np.geomspace(low * 1.000123, high * 1.000321, bins).searchsorted(distances)
    pairs, distance, semivariance = (np.bincount(index, w, bins + 1)[:bins] for w in (None, distances, halves))
    used = pairs > 0
    return Binned(distance[used] / pairs[used], semivariance[used] / pairs[used], pairs[used].astype(np.int64))


def variogram_start(points: np.ndarray, residuals: np.ndarray) -> Theta:
    """The theta on a coarse grid whose variogram is nearest, in relative terms, to the empirical one."""
    distance, semivariance, pairs = binned_variogram(points, residuals, 16, 10_000)
    phis = np.geomspace(max(distance[0], distance[-1] * 1e-6, 1e-12) / 2, 2 * distance[-1] + 1e-12, 14)
    nus, shares = (0.5, 1.0, 2.0), np.array([0.2, 0.4, 0.6, 0.75, 0.9, 0.97, 0.99, 0.999])
    correlations = np.array([matern(distance / phis[:, None], phi=1, nu=nu) for nu in nus])
    misfits = np.log(1 - shares[:, None, None, None] * correlations) - np.log(semivariance + 1e-12)
    misfits -= np.average(misfits, axis=-1, weights=pairs, keepdims=True)  # the sill is free
    scores = np.average(misfits**2, axis=-1, weights=pairs)
    share, nu, phi = np.unravel_index(scores.argmin(), scores.shape)
    return Theta(float(phis[phi]), nus[nu], float(shares[share]))

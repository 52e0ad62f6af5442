"""Chooses a few draws whose moments match those of all. The check tests them, and predictions average over them."""

import numpy as np

from ablink._covariance.coordinates import Coordinates
from ablink._likelihoods.conjugate import Draws
from ablink._support.algebra import squared_distances

_CANDIDATES = 500  # roughly, the draws that are considered for an exchange


def _standardised(columns: np.ndarray) -> np.ndarray:
    """Return the columns that vary, each with mean 0 and sd 1."""
    varying = columns[:, np.ptp(columns, axis=0) > 1e-12 * np.abs(columns).max(axis=0, initial=0)]
    return (varying - varying.mean(axis=0)) / varying.std(axis=0)


def _features(draws: Draws, coordinates: Coordinates) -> np.ndarray:
    """Return the standardised quantities whose means are to be matched, with a row for each draw.

    They are the parameters, their squares, the variances that a prediction is made of (near, at a site and far) and the
    log-likelihood.
    """
    unbounded = coordinates.values(draws.thetas)
    linear = _standardised(np.column_stack([unbounded, np.log(draws.sigma2), draws.beta_mean[:, :4]]))
    shares = np.column_stack([coordinates.local_shares(draws.thetas), np.ones(len(unbounded))])
    variances = coordinates.covariance.sigma2(draws.thetas) * draws.sigma2
    return _standardised(np.column_stack([linear, linear**2, shares * variances[:, None], draws.loglik]))


def representatives(draws: Draws, count: int, coordinates: Coordinates) -> np.ndarray:
    """Return the indices of `count` draws that represent the posterior, or of all if there are no more.

    They are evenly spaced, but a few are exchanged to match the moments. Choosing every one for that end would leave
    out the tails.
    """
    if (total := len(draws.sigma2)) <= count:
        return np.arange(total)
    features, chosen = _features(draws, coordinates), np.arange(count) * total // count
    candidates = np.setdiff1d(np.arange(total), chosen)[:: max(total // _CANDIDATES, 1)]
    for _ in range(count // 3):
        excess = features[chosen].sum(axis=0)
        mismatches = squared_distances(features[chosen] - excess, features[candidates])
        if mismatches.min() >= np.sum(excess**2):
            break
        out, into = np.unravel_index(mismatches.argmin(), mismatches.shape)
        chosen[out], candidates[into] = candidates[into], chosen[out]
    return chosen


def equal_groups(points: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """Share the rows of `points` equally among some of them, whose indices are `centres`, each as near as can be.

    Returns the rows' indices, (centres, rows for each). The number of rows must be a multiple of that of the centres.
    """
    from scipy.optimize import linear_sum_assignment

    standardised, each = _standardised(points), len(points) // len(centres)
    distances = squared_distances(standardised[centres], standardised)
    return linear_sum_assignment(np.repeat(distances, each, axis=0))[1].reshape(len(centres), each)

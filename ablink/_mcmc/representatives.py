"""Chooses a few posterior draws whose means and variances match those of the whole run.

Predictions average over these few draws, and the test against the exact Vecchia likelihood is made at them.
"""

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
    """Return the standardised quantities whose means the chosen draws should match, with a row for each draw.

    They are the parameters, their squares, the log-likelihood, and the variances on which a prediction's variance
    depends: that of each term between neighbouring sites, the nugget, and the total.
    """
    unbounded = coordinates.values(draws.thetas)
    linear = _standardised(np.column_stack([unbounded, np.log(draws.sigma2), draws.beta_mean[:, :4]]))
    shares = np.column_stack([coordinates.local_shares(draws.thetas), np.ones(len(unbounded))])
    variances = coordinates.covariance.sigma2(draws.thetas) * draws.sigma2
    return _standardised(np.column_stack([linear, linear**2, shares * variances[:, None], draws.loglik]))


def representatives(draws: Draws, count: int, coordinates: Coordinates) -> np.ndarray:
    """Return the indices of `count` draws that represent the posterior, or of all draws if there are no more.

    They start evenly spaced along the run. Up to a third are then swapped for other draws, to bring their moments
    closer to those of the whole run. If all were chosen to match the moments, none would lie in the tails.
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
    """Split the rows of `points` into groups of equal size, one around each row whose index is in `centres`.

    The split minimises the sum of the squared distances to the centres, in standardised columns. Returns the rows'
    indices, (groups, rows in a group). The number of rows must be a multiple of the number of centres.
    """
    from scipy.optimize import linear_sum_assignment

    standardised, each = _standardised(points), len(points) // len(centres)
    distances = squared_distances(standardised[centres], standardised)
    return linear_sum_assignment(np.repeat(distances, each, axis=0))[1].reshape(len(centres), each)

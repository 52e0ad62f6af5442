"""A few draws that stand for all: the check tests them, and predictions average over them."""

import numpy as np

from ablink._inference.coordinates import log_signal, to_unbounded
from ablink._inference.smoother import squared_distances
from ablink._inference.target import Draws

_CANDIDATES = 500


def _standardised(columns: np.ndarray) -> np.ndarray:
    varying = columns[:, np.ptp(columns, axis=0) > 1e-12 * np.abs(columns).max(axis=0, initial=0)]
    return (varying - varying.mean(axis=0)) / varying.std(axis=0)


def _features(draws: Draws, spacing: float) -> np.ndarray:
    """The parameters, their squares, and the variances that a prediction is made of: near, at a site and far."""
    unbounded, r = np.nan_to_num(to_unbounded(draws.thetas), posinf=0, neginf=0), draws.thetas[:, 2]
    linear = _standardised(np.column_stack([unbounded, np.log(draws.sigma2), draws.beta_mean[:, :4]]))
    shares = np.column_stack([r * np.exp(log_signal(draws.thetas, spacing)), 1 - r, np.ones(len(r))])
    return _standardised(np.column_stack([linear, linear**2, shares * draws.sigma2[:, None], draws.loglik]))


def representatives(draws: Draws, count: int, spacing: float) -> np.ndarray:
    """Evenly spaced draws, of which a few are exchanged to match the means of all.

    Choosing every one for that end would leave out the tails.
    """
    total = len(draws.sigma2)
    if total <= count:
        return np.arange(total)
    features = _features(draws, spacing)
    chosen = np.arange(count) * total // count
    others = np.setdiff1d(np.arange(total), chosen)[:: max(total // _CANDIDATES, 1)]
    for _ in range(count // 3):
        excess = features[chosen].sum(axis=0)
        left = squared_distances(features[chosen] - excess, features[others])
        if left.min() >= np.sum(excess**2):
            break
        out, into = np.unravel_index(left.argmin(), left.shape)
        chosen[out], others[into] = others[into], chosen[out]
    return chosen

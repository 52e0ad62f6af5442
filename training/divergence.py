"""The Kullback-Leibler divergence of a mix of anchors from the exact conditional.

To second order, a site with exact weights w, variance v and neighbour covariance S costs

    e' S e / 2v  +  (error in log v)^2 / 4,     where e is the error in w.

Both terms are quadratic in the mixing coefficients c. So each is z' F z with z = (-1, c), and a "form" F,
averaged over many sites, is all that training needs to know of a parameter value.
"""

from contextlib import suppress

import numpy as np

from ablink._networks.anchors import JITTER
from training.neighborhoods import Neighborhoods

_NEGLIGIBLE = 1e-12  # a noise variance that changes no solution that the network is asked for


class Anchored:
    """Neighbourhoods with their exact solutions at K anchors, which are rows of (scale / phi, nu, r).

    Attributes:
        weights: The kriging weights, (sites, K, m).
        log_variances: A constant 1, the log-variance at each anchor, and the log of the site's noise, (sites, K + 2).
    """

    def __init__(self, neighborhoods: Neighborhoods, anchors: np.ndarray) -> None:
        self.neighborhoods = neighborhoods
        solutions = [neighborhoods.solve(ratio, nu, r, JITTER) for ratio, nu, r in anchors.tolist()]
        self.weights = np.stack([weights for weights, _ in solutions], axis=1)
        log_noise = np.log(neighborhoods.noise[:, 0])
        self.log_variances = np.column_stack([np.ones(len(log_noise)), *(logs for _, logs in solutions), log_noise])

    def factors(self, theta: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return square roots G of the forms G'G of some sites at `theta`, which is (scale / phi, nu, r).

        The first is for the weights, (sites, m, 1 + K), and the second for the log-variance, (sites, 1, 3 + K).
        """
        sample = self.neighborhoods.take(rows)
        ratio, nu, r = theta.tolist()
        for jitter in _NEGLIGIBLE * 10.0 ** np.arange(6):  # more only where rounding leaves the matrices indefinite
            with suppress(np.linalg.LinAlgError):
                roots = np.linalg.cholesky(sample.covariances(ratio, nu, r, jitter))
                break
        else:
            raise np.linalg.LinAlgError(f"the neighbourhoods are singular at nu = {nu:g} and r = {r:g}, at any jitter")
        weights, log_variances = sample.solve(ratio, nu, r, jitter)
        vectors = np.concatenate([weights[:, None], self.weights[rows]], axis=1)
        whitened = (vectors @ roots) * np.sqrt(np.exp(-log_variances) / 2)[:, None, None]
        return whitened.transpose(0, 2, 1), np.column_stack([log_variances, self.log_variances[rows]])[:, None] / 2


def best_coefficients(forms: np.ndarray) -> np.ndarray:
    """Return the coefficients (..., K) that minimise each form (..., 1 + K, 1 + K)."""
    square = forms[..., 1:, 1:]
    ridge = 1e-14 * np.einsum("...kk->...k", square)[..., None] + 1e-14
    return np.linalg.solve(square + ridge * np.eye(square.shape[-1]), forms[..., 1:, :1])[..., 0]


def mean_form(factors: list[np.ndarray], robust: bool) -> np.ndarray:
    """Return the form G'G averaged over all the sites of several arrays from `Anchored.factors`.

    With `robust`, the few sites that no mix serves are weighted down, so that they do not spoil the rest.
    """

    def average(site_weights: list[np.ndarray]) -> np.ndarray:
        rows = [
            (part * np.sqrt(weight)[:, None, None]).reshape(-1, part.shape[2])
            for part, weight in zip(factors, site_weights, strict=True)
        ]
        return np.sum([row.T @ row for row in rows], axis=0) / sum(weight.sum() for weight in site_weights)

    form = average([np.ones(len(part)) for part in factors])
    if not robust:
        return form
    z = np.concatenate([[-1.0], best_coefficients(form)])
    losses = [np.sum((part @ z) ** 2, axis=1) for part in factors]
    outlier_loss = 10 * np.median(np.concatenate(losses)) + 1e-5
    return average([1 / np.sqrt(1 + loss / outlier_loss) for loss in losses])

"""The normal distribution of a Gaussian model's beta given the other parameters, and joint draws that include it."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ablink._likelihoods.priors import Priors
from ablink._vecchia.statistics import SufficientStatistics


class Draws(NamedTuple):
    """Joint draws of theta, sigma2 and beta in standard form, one in each row.

    `beta_mean` is beta's mean given the draw's theta and sigma2, and `loglik` is the log-likelihood as the sampler
    computed it. A family has neither in closed form, so for a family `beta_mean` is the drawn beta and `loglik` is 0.
    """

    thetas: np.ndarray
    sigma2: np.ndarray
    beta: np.ndarray
    beta_mean: np.ndarray
    loglik: np.ndarray

    @classmethod
    def joined(cls, parts: Iterable["Draws"]) -> "Draws":
        """Concatenate several sets of draws into one, in the order given."""
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def take(self, rows: np.ndarray) -> "Draws":
        return Draws(*(column[rows] for column in self))


def beta_given(
    statistics: SufficientStatistics, sigma2: np.ndarray, fixed_beta: np.ndarray | None, priors: Priors | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Return beta's mean (thetas, p) given theta and sigma2, and an upper triangular root A of its covariance A A'.

    All are in standard form. The prior is flat unless `priors` has a normal one. A fixed beta has a root of 0.
    """
    count, p = len(sigma2), statistics.factor.shape[1] - 1
    if fixed_beta is not None:
        return np.tile(fixed_beta, (count, 1)), np.zeros((count, p, p))
    gram_root = statistics.root() / np.sqrt(sigma2)[:, None, None]
    root, projected = gram_root[:, :-1, :-1], gram_root[:, -1, :-1]
    if priors is None or priors.beta is None:
        covariance_root = np.linalg.inv(root).transpose(0, 2, 1)
        return np.einsum("tij,tj->ti", covariance_root, projected), covariance_root
    # Unlike a Cholesky factor of their sum, this cannot fail on a surrogate's wildest values.
    prior_mean, prior_precision = priors.beta
    prior_root = np.broadcast_to(np.linalg.cholesky(prior_precision), root.shape)
    upper = np.linalg.qr(np.concatenate([root, prior_root], axis=2).transpose(0, 2, 1), mode="r")
    precision_times_mean = np.einsum("tij,tj->ti", root, projected) + np.einsum("ij,j->i", prior_precision, prior_mean)
    covariance_root = np.linalg.inv(upper * np.sign(np.einsum("tkk->tk", upper))[:, :, None])
    whitened_mean = np.einsum("tij,ti->tj", covariance_root, precision_times_mean)
    return np.einsum("tij,tj->ti", covariance_root, whitened_mean), covariance_root


def draw_beta(
    n: int,
    thetas: np.ndarray,
    statistics: SufficientStatistics,
    sigma2: np.ndarray,
    fixed_beta: np.ndarray | None,
    rng: np.random.Generator,
    priors: Priors | None = None,
) -> Draws:
    """Return joint draws, by drawing beta given each theta and sigma2. `n` is the number of rows of data."""
    mean, root = beta_given(statistics, sigma2, fixed_beta, priors)
    beta = mean + np.einsum("tij,tj->ti", root, rng.normal(size=mean.shape))
    return Draws(thetas, sigma2, beta, mean, statistics.loglik(n, sigma2, beta))

"""The sufficient statistics of the Gaussian likelihood at a theta, whichever engine supplied them.

For n readings, with Q(beta) the sum of squares of the whitened residuals,

    log-likelihood = -(log_det + n log(2 pi sigma2) + Q(beta) / sigma2) / 2.

Q follows from the Gram matrix of the whitened covariates and response, so beta and sigma2 can be varied, profiled or
integrated out with no further pass over the sites.
"""

import math
from typing import NamedTuple

import numpy as np

from ablink.kernels.dense import factor_grams


class SufficientStatistics(NamedTuple):
    """The log-determinant and the factored Gram matrix at each of several thetas, in the regression's standard form.

    Attributes:
        log_det: The log-determinant of the correlation matrix, (thetas,); infinite where that is singular.
        factor: The L D L' factors of the Gram matrix of the p whitened covariates and the response, (thetas, p + 1, p +
            1), with L below the diagonal and log D on it. Any real entries stand for a positive definite matrix, so a
            surrogate can add corrections to them freely.
    """

    log_det: np.ndarray
    factor: np.ndarray

    @classmethod
    def from_sums(cls, log_det: np.ndarray, grams: np.ndarray) -> "SufficientStatistics":
        """Build the statistics from an engine's sums. Both arrays are changed in place and kept."""
        factor_grams(log_det, grams)
        return cls(log_det, grams)

    @classmethod
    def from_columns(cls, columns: np.ndarray) -> "SufficientStatistics":
        """Rebuild the statistics from the rows that `columns` returns."""
        size = math.isqrt(2 * (columns.shape[1] - 1))
        factor = np.zeros((len(columns), size, size))
        factor[:, np.tri(size, dtype=bool)] = columns[:, 1:]
        return cls(columns[:, 0], factor)

    def columns(self) -> np.ndarray:
        """Flatten the statistics to one row for each theta: `log_det`, then the lower triangle of `factor`.

        The last entry is therefore the log of the least sum of squares.
        """
        return np.column_stack([self.log_det, self.factor[:, np.tri(self.factor.shape[1], dtype=bool)]])

    def gauges(self, n: int) -> np.ndarray:
        """Return the matrix (p + 2, columns) that maps small errors in `columns()` to errors in the log-likelihood.

        It is computed at the first theta, for n readings. Up to sign, its first row gives the error, in nats, at the
        maximum-likelihood sigma2 and beta. The other rows give the further error one standard error away from those:
        along each of the p directions of beta, and then in sigma2.
        """
        size, log_pivots = self.factor.shape[1], np.diag(self.factor[0])
        sensitivities = np.append(np.sqrt(n * np.exp(log_pivots[:-1] - log_pivots[-1])), math.sqrt(n / 2))
        gauges = np.zeros((1 + size, 1 + size * (size + 1) // 2))
        gauges[0, [0, -1]], gauges[1:, -size:] = (0.5, n / 2), np.diag(sensitivities)
        return gauges

    def take(self, rows: np.ndarray | slice | int) -> "SufficientStatistics":
        """Return the statistics of some of the thetas. An integer drops the axis of thetas."""
        return SufficientStatistics(self.log_det[rows], self.factor[rows])

    def root(self) -> np.ndarray:
        """Return the lower Cholesky factor of each Gram matrix, (thetas, p + 1, p + 1)."""
        scales = np.exp(np.einsum("tkk->tk", self.factor) / 2)
        return np.where(np.eye(scales.shape[1], dtype=bool), 1.0, self.factor) * scales[:, None, :]

    def best_beta(self) -> np.ndarray:
        """Return the generalised least-squares coefficients, (thetas, p)."""
        lower = np.where(np.eye(self.factor.shape[1], dtype=bool), 1.0, self.factor)
        return np.linalg.solve(lower[:, :-1, :-1].transpose(0, 2, 1), lower[:, -1, :-1, None])[:, :, 0]

    def squares(self, beta: np.ndarray | None = None) -> np.ndarray:
        """Return the whitened residuals' sum of squares at `beta`, or its minimum over beta if that is None.

        `beta` is (p,) or (thetas, p). Without it, this method and `loglik` also work on the statistics of one theta
        from `take(integer)`, and then compute with scalars, which is quicker.
        """
        if beta is None:
            return np.exp(self.factor.T[-1, -1])
        root = self.root()
        return np.sum((root[:, -1] - np.sum(root[:, :-1] * beta[..., None], axis=1)) ** 2, axis=1)

    def loglik(self, n: int, sigma2: np.ndarray | float | None = None, beta: np.ndarray | None = None) -> np.ndarray:
        """Return the log-likelihood of n readings, maximised over whichever of `sigma2` and `beta` is None."""
        if sigma2 is None:
            log_squares = self.factor.T[-1, -1] if beta is None else np.log(self.squares(beta))
            return -0.5 * (self.log_det + n * (log_squares + math.log(2 * math.pi * math.e / n)))
        return -0.5 * (self.log_det + n * np.log(2 * math.pi * sigma2) + self.squares(beta) / sigma2)


class Derivatives(NamedTuple):
    """The derivatives of the likelihood's sums at one theta, along k directions, and the Fisher information.

    The shapes are (k,) for `log_det`, (k, p + 1, p + 1) for `gram`, and (k, k) for `information`.
    """

    log_det: np.ndarray
    gram: np.ndarray
    information: np.ndarray

    def along(self, changes: np.ndarray) -> "Derivatives":
        """Return the derivatives and information with respect to new coordinates, by the chain rule.

        `changes` (new coordinates, k) holds the derivatives of the k old coordinates with respect to each new one.
        """
        information = np.einsum("ik,jk->ij", changes, np.einsum("jl,kl->jk", changes, self.information))
        log_det, gram = np.einsum("ik,k->i", changes, self.log_det), np.einsum("ik,kab->iab", changes, self.gram)
        return Derivatives(log_det, gram, information)

    def squares(self, beta: np.ndarray) -> np.ndarray:
        """Return the derivatives of `SufficientStatistics.squares` at `beta`, (k,)."""
        residual = np.append(-beta, 1.0)
        return np.einsum("kab,a,b->k", self.gram, residual, residual)

    def gradient(self, sigma2: float, beta: np.ndarray) -> np.ndarray:
        """Return the gradient of the log-likelihood at this sigma2 and beta, (k,).

        At their best values, it is also the gradient of the likelihood that is maximised over them.
        """
        return -(self.log_det + self.squares(beta) / sigma2) / 2

"""Exact pooling of the readings at each place into a weighted mean, and contrasts that hold nothing but noise.

If reading j of a place has the noise variance 1 / p_j, which is the nugget plus any known error variance, then

    mean = sum_j p_j x_j / sum_j p_j,    with the noise variance 1 / sum_j p_j.

The engines see only the means. The contrasts are independent of them, and add sum_j p_j (x_j - mean)(x_j - mean)' to
the Gram matrix and log(sum_j p_j) - sum_j log p_j to the log-determinant.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ablink._data.places import runs

_ONE = np.ones(1)
_LEAST_NOISE = 1e-14  # a floor on the noise variance: a row with no noise at all would have an infinite weight


class Noise(NamedTuple):
    """The noise variance at each point, base + factor * per_point. `per_point` may have one entry for all."""

    base: float
    factor: float
    per_point: np.ndarray

    def at(self, points: np.ndarray | slice) -> np.ndarray:
        """Return the noise variances of these points, or a single one if `per_point` has one entry."""
        return self.base + self.factor * (self.per_point if len(self.per_point) == 1 else self.per_point[points])


class Pooled(NamedTuple):
    """Each place's weighted mean of the values, and the noise variance of that mean."""

    values: np.ndarray
    noise: Noise


class ContrastDerivatives(NamedTuple):
    """The derivatives, with respect to the nugget, of what the contrasts add to the log-determinant and Gram matrix.

    `information` is the Fisher information about the nugget that the contrasts carry.
    """

    log_det: float
    gram: np.ndarray
    information: float


class Readings:
    """The covariates and the response, with a row for each reading, and methods that pool the rows by place.

    Attributes:
        values: The rows, sorted by place. Only the first `columns` columns are in use; the rest are padding.
        counts: The number of readings at each place, or None if every place has one.
        variances: Each row's known error variance, or None.
    """

    def __init__(
        self, values: np.ndarray, columns: int, counts: np.ndarray | None, variances: np.ndarray | None
    ) -> None:
        self.values, self.columns, self.counts, self.variances = values, columns, counts, variances
        # With known errors, how the rows of a place are weighted depends on the nugget.
        self.reweighted = counts is not None and variances is not None

    def subset(self, places: np.ndarray) -> "Readings":
        """Return the readings of these places, in the order given."""
        counts = None if self.counts is None else self.counts[places]
        rows = places if counts is None else runs(self._starts[places], counts)
        variances = None if self.variances is None else self.variances[rows]
        return Readings(self.values[rows], self.columns, counts, variances)

    @cached_property
    def _starts(self) -> np.ndarray:
        """The first row of each place."""
        assert self.counts is not None
        return np.cumsum(self.counts) - self.counts

    @cached_property
    def _repeated(self) -> "Readings":
        """The readings of the places that have more than one, and so have contrasts."""
        assert self.counts is not None
        return self if self.counts.min() > 1 else self.subset(np.flatnonzero(self.counts > 1))

    def sums(self, values: np.ndarray) -> np.ndarray:
        """Sum `values`, which have a row for each reading, within each place."""
        return values if self.counts is None else np.add.reduceat(values, self._starts)

    def each_row(self, values: np.ndarray) -> np.ndarray:
        """Repeat `values`, which have a row for each place, to give a row for each reading."""
        return values if self.counts is None else np.repeat(values, self.counts, axis=0)

    def precisions(self, nugget: float) -> np.ndarray:
        """Return the inverse of each reading's noise variance."""
        known = np.zeros(len(self.values)) if self.variances is None else self.variances
        return 1 / np.maximum(nugget + known, _LEAST_NOISE)

    @cached_property
    def _unweighted(self) -> tuple[np.ndarray, np.ndarray]:
        """The places' unweighted means, and each mean's noise variance as a share of the nugget."""
        if self.counts is None:
            return self.values, _ONE
        return self.sums(self.values) / self.counts[:, None], 1 / self.counts

    @property
    def means(self) -> np.ndarray:
        """The unweighted mean of each place's rows."""
        return self._unweighted[0]

    def pooled(self, nugget: float) -> Pooled:
        """Return the places' precision-weighted means and their noise variances, at this nugget."""
        if self.variances is None:
            return Pooled(self.means, Noise(0.0, nugget, self._unweighted[1]))
        if self.counts is None:
            return Pooled(self.values, Noise(nugget, 1.0, self.variances))
        precisions = self.precisions(nugget)
        noise = 1 / self.sums(precisions)
        return Pooled(self.sums(self.values * precisions[:, None]) * noise[:, None], Noise(0.0, 1.0, noise))

    def deviations(self, means: np.ndarray) -> np.ndarray:
        """Return each reading minus its place's row of `means`, (readings, columns)."""
        return self.values[:, : self.columns] - self.each_row(means[:, : self.columns])

    @cached_property
    def _scatter(self) -> np.ndarray:
        """The lower triangle of the sums of squares and products within places."""
        deviations = self.deviations(self.means)
        return np.tril(np.einsum("ia,ib->ab", deviations, deviations))

    @cached_property
    def _log_counts(self) -> float:
        assert self.counts is not None
        return float(np.log(self.counts).sum())

    def _weighted_scatter(self, deviations: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return np.tril(np.einsum("ia,ib->ab", deviations * weights[:, None], deviations))

    def contrast_sums(self, nuggets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return what the contrasts add to the log-determinant and to the lower Gram matrix, at each nugget."""
        assert self.counts is not None
        if self.variances is None:
            with np.errstate(divide="ignore", invalid="ignore"):
                log_dets = (len(self.values) - len(self.counts)) * np.log(nuggets) + self._log_counts
                return log_dets, self._scatter / nuggets[:, None, None]
        log_dets, grams = np.empty(len(nuggets)), np.empty((len(nuggets), self.columns, self.columns))
        repeated = self._repeated
        for k, nugget in enumerate(nuggets.tolist()):
            precisions, (means, noise) = repeated.precisions(nugget), repeated.pooled(nugget)
            log_dets[k] = -np.log(precisions).sum() - np.log(noise.per_point).sum()
            grams[k] = self._weighted_scatter(repeated.deviations(means), precisions)
        return log_dets, grams

    def contrast_derivatives(self, nugget: float) -> ContrastDerivatives:
        """Differentiate `contrast_sums` with respect to the nugget, and give the contrasts' Fisher information too."""
        if self.counts is None:
            return ContrastDerivatives(0.0, np.zeros((self.columns,) * 2), 0.0)
        if self.variances is None:
            repeats, precision = len(self.values) - len(self.counts), 1 / max(nugget, _LEAST_NOISE)
            return ContrastDerivatives(repeats * precision, -self._scatter * precision**2, repeats * precision**2 / 2)
        repeated = self._repeated
        precisions, (means, (_, _, noise)) = repeated.precisions(nugget), repeated.pooled(nugget)
        squares = precisions**2
        mean_precisions = repeated.sums(squares) * noise
        traces = repeated.sums(squares) - 2 * repeated.sums(squares * precisions) * noise + mean_precisions**2
        return ContrastDerivatives(
            float(np.sum(repeated.sums(precisions) - mean_precisions)),
            -self._weighted_scatter(repeated.deviations(means), squares),
            float(np.maximum(traces, 0).sum() / 2),
        )

    def place_derivatives(self, nugget: float) -> tuple[np.ndarray, np.ndarray | None]:
        """Return the derivatives, with respect to the nugget, of the places' noise variances and of their mean values.

        The first is (places,), or has one entry for all. The second is (places, columns), or None if the means do not
        depend on the nugget.
        """
        if not self.reweighted:
            return self._unweighted[1], None
        squares, (means, (_, _, noise)) = self.precisions(nugget) ** 2, self.pooled(nugget)
        mean_slopes = -self.sums(self.deviations(means) * squares[:, None]) * noise[:, None]
        return self.sums(squares) * noise * noise, mean_slopes

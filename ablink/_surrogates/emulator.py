"""A Gaussian-process emulator, which predicts several outputs from their values at design points, and its error too.

All outputs share one kernel, a quadratic trend plus a rational quadratic:

    k(x, x') = v (1 + x . x' / l^2)^2 + 1 / (1 + |x - x'|^2 / length^2)

Leave-one-out errors choose the hyperparameters, and scale the kriging variance locally.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from ablink._support.algebra import products, triangular_products
from ablink._support.threads import parallel_map
from ablink.kernels.dense import inverse_root

_TREND_VARIANCE, _TREND_LENGTH = 100.0, 4.0  # the quadratic kernel's v and l in the formula above
# Predicted error variances are raised in two ways: every local variance by this share of their mean, and the result by
# this multiple of the misfit.
_LEAST_VARIANCE_SHARE, _CAUTION = 0.03, 4.0
_GOOD_ENOUGH = 0.02  # the misfit at which the search for hyperparameters stops


class Hyperparameters(NamedTuple):
    """The kernel's length scale `length`, in the inputs' units, and its nugget `noise`, as a share of its variance.

    The inputs are of two kinds, made from the covariance's parameters and from its variogram (see `Embedding`). A
    larger `balance` gives the first kind more weight in distances, relative to the second.
    """

    length: float = 8.0
    noise: float = 1e-9
    balance: float = 1.0

    def stretched(self, positions: np.ndarray, parameter_axes: int) -> np.ndarray:
        """Return the inputs `positions`, (points, axes), with their two kinds of column rescaled by `balance`.

        The first `parameter_axes` columns come from the parameters, and the rest from the variogram.
        """
        parameter_part, variogram_part = np.split(positions, [parameter_axes], axis=1)
        return np.hstack([parameter_part * min(self.balance, 3), variogram_part / max(self.balance / 3, 1)])

    def neighbors(self) -> Iterator["Hyperparameters"]:
        """Yield the settings that are one step away on the search's grid."""
        yield from (self._replace(length=value) for value in (self.length / 2, self.length * 2) if 1 <= value <= 32)
        yield from (self._replace(noise=value) for value in (self.noise / 100, self.noise * 100) if 1e-12 < value < 1)
        yield from (self._replace(balance=value) for value in (self.balance / 4, self.balance * 4) if 0.2 < value < 100)


def _trend(dots: np.ndarray) -> np.ndarray:
    """Return the quadratic kernel at the inner products `dots`."""
    trend = dots + _TREND_LENGTH**2
    trend *= trend
    trend *= _TREND_VARIANCE / _TREND_LENGTH**4
    return trend


def _covariances(a: np.ndarray, b: np.ndarray, length: float) -> tuple[np.ndarray, np.ndarray]:
    """Return two matrices over the rows of `a` and the rows of `b`: the kernel, and the squared distances.

    The matrices are large, so the arithmetic is done in place.
    """
    dots, squares = products(a, b), np.add.outer(np.einsum("ni,ni->n", a, a), np.einsum("ni,ni->n", b, b))
    squares -= dots
    squares -= dots
    covariances = _trend(dots)
    covariances += np.divide(length**2, np.add(squares, length**2, out=dots), out=dots)
    return covariances, squares


class DesignPoints(NamedTuple):
    """The emulator's training data.

    Attributes:
        positions: The inputs, (points, axes).
        parameter_axes: How many of the first inputs come from the parameters; the rest come from the variogram.
        values: The outputs, (points, columns).
        gauges: A matrix G such that, for errors e in one point's outputs, |G e| is the log-likelihood's error in nats.
        allowed: The error that is tolerated at each point, in nats.
    """

    positions: np.ndarray
    parameter_axes: int
    values: np.ndarray
    gauges: np.ndarray
    allowed: np.ndarray


@dataclass(frozen=True)
class Emulator:
    """A fitted emulator, judged by predicting each design point from the others.

    Attributes:
        whitening: The inverse Cholesky factor of the design points' covariance matrix.
        mean, whitened: The outputs' means, and their whitened deviations, (columns, points).
        local_variances: Each design point's squared leave-one-out error in nats, divided by its kriging variance.
            At a new input, the kriging variance is multiplied by an average of these that favours the nearest points.
        misfit: The mean of log(1 + (leave-one-out error / allowed error)^2) over the design points. It is 0 with no
            errors, 0.7 if each is as large as is allowed, and infinite if the covariance matrix is singular.
    """

    positions: np.ndarray
    parameter_axes: int
    hyperparameters: Hyperparameters
    whitening: np.ndarray
    mean: np.ndarray
    whitened: np.ndarray
    local_variances: np.ndarray
    misfit: float

    @classmethod
    def at(cls, design: DesignPoints, hyperparameters: Hyperparameters) -> "Emulator":
        """Return the emulator with the given hyperparameters."""
        _, parameter_axes, values, gauges, allowed = design
        positions = hyperparameters.stretched(design.positions, parameter_axes)
        matrix, whitening = _covariances(positions, positions, hyperparameters.length)[0], np.eye(len(positions))
        matrix[np.diag_indices(len(matrix))] += hyperparameters.noise * (allowed / allowed.min()) ** 2
        mean = values.mean(axis=0)
        if not inverse_root(matrix, whitening) > 0:
            unknown = np.zeros_like(matrix), mean, 0 * values.T, np.full(len(values), np.inf)
            return cls(positions, parameter_axes, hyperparameters, *unknown, misfit=math.inf)
        whitened, precisions = products((values - mean).T, whitening), np.einsum("ij,ij->j", whitening, whitening)
        leave_one_out_errors = np.linalg.norm(products(products(gauges, whitened.T), whitening.T), axis=0) / precisions
        local_variances = leave_one_out_errors**2 * precisions
        local_variances += _LEAST_VARIANCE_SHARE * np.average(local_variances, weights=1 / allowed)
        misfit = float(np.mean(np.log1p((leave_one_out_errors / allowed) ** 2)))
        return cls(positions, parameter_axes, hyperparameters, whitening, mean, whitened, local_variances, misfit)

    @classmethod
    def fit(cls, design: DesignPoints, start: Hyperparameters) -> "Emulator":
        """Return the emulator with the least leave-one-out `misfit` that a grid descent from `start` finds."""
        fits = {start: cls.at(design, start)}
        while True:
            best = min(fits.values(), key=lambda fit: fit.misfit)
            untried = [candidate for candidate in best.hyperparameters.neighbors() if candidate not in fits]
            if not untried or best.misfit < _GOOD_ENOUGH:
                return best
            fits |= dict(zip(untried, parallel_map(partial(cls.at, design), untried), strict=True))

    def __call__(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the predicted outputs, (positions, columns), and the error in nats to expect at each position."""
        positions = self.hyperparameters.stretched(positions, self.parameter_axes)
        covariances, squares = _covariances(positions, self.positions, self.hyperparameters.length)
        whitened_covariances = triangular_products(covariances, self.whitening)
        nearness = 1 / np.square(squares + 1e-6, out=squares)
        scales = np.einsum("nk,k->n", nearness, self.local_variances) / nearness.sum(axis=1)
        prior_variances = _trend(np.einsum("ni,ni->n", positions, positions)) + 1
        kriging_variances = prior_variances - np.einsum("nk,nk->n", whitened_covariances, whitened_covariances)
        scales *= 1 + _CAUTION * self.misfit  # where values are predicted badly, so are their errors
        errors = np.sqrt(scales * (np.abs(kriging_variances) + self.hyperparameters.noise))
        return self.mean + products(whitened_covariances, self.whitened), errors

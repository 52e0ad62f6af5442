"""Precomputes the log-determinant and whitened cross-products of the places outside the subsample, at a few thetas.

Those thetas are the design points of the subsample surrogate, which predicts these sums at any other theta from them.
"""

from functools import partial

import numpy as np

from ablink._likelihoods.model import GaussianModel
from ablink._support.algebra import products
from ablink._support.summation import Subtotals, Summand
from ablink._vecchia.packed import kernel_batches
from ablink._vecchia.shard import Shard


def stored_sums(
    model: GaussianModel, subsample: np.ndarray, thetas: np.ndarray, levels: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the log-determinants, (k,), and cross-products, (p + 1, k, p + 1, k), of the places not in `subsample`.

    The cross-products are those of the p whitened covariates and the response, between every two of the k design points
    `thetas`. At each theta, the conditional variances are first divided by exp of its entry in `levels`. Along an axis
    of length k, index 0 stands for the first theta's values, and index j for the j-th theta's less the first's. A log-
    determinant is NaN where its theta is singular.
    """
    log_dets, form = model.total(partial(_design_point_sums, np.sort(subsample), thetas, levels))
    return log_dets, (np.tril(form) + np.tril(form, -1).T).reshape((model.p + 1, len(thetas)) * 2)


def _design_point_sums(left_out: np.ndarray, thetas: np.ndarray, levels: np.ndarray, shard: Shard) -> Subtotals:
    """Return the part of `stored_sums` from one shard, a share of the sites, skipping the places in `left_out`.

    The cross-products are the lower triangle of a square matrix with (p + 1) k rows.
    """
    size = shard.readings.columns * len(thetas)
    tabulated = kernel_batches(shard.engine.covariance, thetas, shard.engine.distance_range)

    def add(chunk: int) -> Summand:
        if (packed := shard.packed(chunk, left_out)) is None:
            return np.zeros(len(thetas)), np.zeros((size, size))
        values = packed.whitened(tabulated).transpose(1, 0, 2)
        values[:-1] *= np.exp(levels / 2)[:, None]
        values[-1] -= levels[:, None]
        values[:, 1:] -= values[:, :1]
        rows = values[:-1].reshape(size, -1)
        return values[-1].sum(axis=1), products(rows, rows, lower=True)

    return shard.over_chunks(add, size**2)

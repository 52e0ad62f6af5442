"""Kriges each target exactly from its neighbours, and adds up the sums that make the Vecchia likelihood."""

import math

import numpy as np

from ablink.kernels import neighborhood as steps
from ablink.kernels.jit import kernel
from ablink.kernels.simd import LANES64, fma, gather_quads, load, splat64, store, where_above

_L = LANES64


@kernel
def condition(
    points: np.ndarray,
    values: np.ndarray,
    targets: np.ndarray,
    neighbors: np.ndarray,
    scales: np.ndarray,
    metrics: np.ndarray,
    cubics: np.ndarray,
    spans: np.ndarray,
    sills: np.ndarray,
    noise: tuple[float, float, np.ndarray],
    target_noise: np.ndarray,
    work: np.ndarray,
    starts: np.ndarray,
    kriged: np.ndarray,
    variances: np.ndarray,
    weights: np.ndarray,
) -> float:
    """Krige `values` (points, a multiple of 4 columns) to `targets`, each from its own neighbours.

    With C the covariance of a target's neighbours, and c their covariances with the target,

        weights = inverse(C) c,    kriged = weights' values,    variance = the target's variance - weights' c

    These fill `weights` (targets, m), unless it has no rows, `kriged` (targets, columns) and `variances` (targets,).
    Returns the smallest pivot of the factorisations, which is near zero if a covariance matrix is singular.

    `neighbors` (targets, m) indexes `points` and is padded with -1. A target's entry of `scales` multiplies its
    neighbours' offsets from it. A point's noise variance is noise[0] + noise[1] * noise[2][point], and a target's is in
    `target_noise`. `noise[2]`, `scales` and `target_noise` may each have a single entry that applies to all.
    `neighborhood.py` describes the terms (`metrics`, `cubics`, `spans`, `sills`) and the workspaces.
    """
    count, m = neighbors.shape
    width = m + m % 2
    stride = (width + 1) * _L
    last, spare, columns = width * stride, (width + steps.SPARE) * stride, values.shape[1]
    smallest, sill = splat64(1.0), 0.0
    for term in range(sills.shape[0]):
        sill += sills[term]
    for block in range(0, count, _L):
        steps.gather_offsets(points, columns, targets, neighbors, scales, block, metrics.shape[1], work, starts)
        steps.fill_diagonal(sill, noise, target_noise, block, width, work, starts)
        steps.fill_covariances(metrics, cubics, spans, sills, sill, width, work, starts)
        pivot = steps.factor(width, work)
        variance = steps.solve_weights(width, work)
        smallest = where_above(pivot, smallest, smallest, pivot)
        smallest = where_above(variance, smallest, smallest, variance)

        lanes = min(_L, count - block)
        store(work, spare, variance)
        for lane in range(lanes):
            variances[block + lane] = work[spare + lane]
            if weights.shape[0] > 0:
                for j in range(m):
                    weights[block + lane, j] = work[last + j * _L + lane]
        for column in range(0, columns, 4):
            s0 = s1 = s2 = s3 = splat64(0.0)
            for j in range(0, m * _L, _L):
                weight = load(work, last + j)
                v0, v1, v2, v3 = gather_quads(values, starts, steps.VALUE_STARTS * stride + j, column)
                s0, s1, s2, s3 = fma(weight, v0, s0), fma(weight, v1, s1), fma(weight, v2, s2), fma(weight, v3, s3)
            store(work, spare, s0)
            store(work, spare + _L, s1)
            store(work, spare + 2 * _L, s2)
            store(work, spare + 3 * _L, s3)
            for lane in range(lanes):
                for k in range(4):
                    kriged[block + lane, column + k] = work[spare + k * _L + lane]
    return steps.least_lane(smallest, width, work)


@kernel
def add_whitened(values: np.ndarray, kriged: np.ndarray, variances: np.ndarray, gram: np.ndarray) -> float:
    """Add the sum over sites of e e' / v to the lower triangle of `gram`, and return the sum of log v.

    Here e is a site's `values` less its `kriged` values, and v its conditional variance. A row may hold several
    replicates of a site side by side, each padded to a multiple of 4 columns, and each counts in both sums.
    """
    padded = -(-gram.shape[0] // 4) * 4
    log_determinant, product = 0.0, 1.0
    for i in range(variances.shape[0]):
        product *= variances[i]
        if not 1e-100 < product < 1e100:  # one logarithm serves many sites
            log_determinant += math.log(product)
            product = 1.0
        precision = 1.0 / variances[i]
        for first in range(0, values.shape[1], padded):
            for a in range(gram.shape[0]):
                scaled = (values[i, np.uint64(first + a)] - kriged[i, np.uint64(first + a)]) * precision
                for b in range(a + 1):
                    gram[a, b] += scaled * (values[i, np.uint64(first + b)] - kriged[i, np.uint64(first + b)])
    return (log_determinant + math.log(product)) * (values.shape[1] // padded)

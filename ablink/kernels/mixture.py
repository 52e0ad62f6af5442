"""Computes the moments of a prediction that is a mixture over posterior draws, of which only a few were kriged."""

import math

import numpy as np

from ablink.kernels.jit import kernel


@kernel
def mixture_moments(
    kriged: np.ndarray,
    log_variances: np.ndarray,
    target_noise: np.ndarray,
    blend: np.ndarray,
    log_factors: np.ndarray,
    noise: np.ndarray,
    betas: np.ndarray,
    beta_roots: np.ndarray,
    moments: np.ndarray,
    normals: np.ndarray,
) -> None:
    """Fill `moments` (4, targets) with the mean, sd, skewness and excess kurtosis of an equal mixture of normals.

    There is one normal for each component, or posterior draw. Kriging was done at only a few "solved" draws. It gave
    `log_variances` (solved, targets), and `kriged` (solved, targets, p + 1), whose first p columns x belong to the
    covariates and whose last column y to the response. A component's x, y and log-variance are weighted sums of those,
    with the weights in `blend` (solved, components). Its normal has

        mean = y - x . beta
        variance = exp(log-variance + log-factor) + noise + target's noise + |x @ beta_root|^2

    `log_factors` and `noise` are (components,), and `target_noise` is (targets,). `betas` is (p, components), and
    `beta_roots` (p, p, components) holds square roots of beta's covariance. `normals` (2, components, targets) gets the
    components' means and variances, unless it is empty.
    """
    count, p = blend.shape[1], betas.shape[0]
    columns, variances, spread = np.empty((p + 2, count)), np.empty(count), np.empty(count)
    for target in range(moments.shape[1]):
        for column in range(p + 2):
            for j in range(count):
                columns[column, j] = log_factors[j] if column > p else 0.0
            for k in range(blend.shape[0]):
                value = log_variances[k, target] if column > p else kriged[k, target, column]
                for j in range(count):
                    columns[column, j] += value * blend[k, j]
        for j in range(count):
            variances[j] = math.exp(columns[p + 1, j]) + noise[j] + target_noise[target]
        for b in range(p):
            for j in range(count):
                columns[p, j] -= columns[b, j] * betas[b, j]
                spread[j] = 0.0
            for a in range(p):
                for j in range(count):
                    spread[j] += columns[a, j] * beta_roots[a, b, j]
            for j in range(count):
                variances[j] += spread[j] * spread[j]

        for j in range(normals.shape[1]):
            normals[0, j, target], normals[1, j, target] = columns[p, j], variances[j]
        mean = second = third = fourth = 0.0
        for j in range(count):
            mean += columns[p, j] / count
        for j in range(count):
            offset, variance = columns[p, j] - mean, variances[j]
            square = offset * offset
            second += square + variance
            third += offset * (square + 3 * variance)
            fourth += square * (square + 6 * variance) + 3 * variance * variance
        variance = second / count
        sd = math.sqrt(variance)
        moments[0, target], moments[1, target] = mean, sd
        moments[2, target] = third / count / max(variance * sd, 1e-300)
        moments[3, target] = fourth / count / max(variance * variance, 1e-300) - 3

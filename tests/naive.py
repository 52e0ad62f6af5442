"""Slow, obvious versions of what ablink computes. Nothing here imports it."""

import numpy as np
from scipy import special, stats
from scipy.spatial.distance import cdist

TIE = 1e-9


def matern(d, phi, nu):
    x = np.where(d > 0, d / phi, 1.0)
    return np.where(d > 0, x**nu * special.kv(nu, x) / (special.gamma(nu) * 2 ** (nu - 1)), 1.0)


def cross(a, b, phi, nu, r, sigma2=1.0):
    return sigma2 * r * matern(cdist(a, b), phi, nu)


def covariance(coords, phi, nu, r, sigma2=1.0):
    return cross(coords, coords, phi, nu, r, sigma2) + sigma2 * (1 - r) * np.eye(len(coords))


def field(coords, rng, **parameters):
    return np.linalg.cholesky(covariance(coords, **parameters)) @ rng.normal(size=len(coords))


def on_sphere(lonlat):
    lon, lat = np.radians(lonlat).T
    return 6371.0088 * np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def _ranks(coords, x):
    return np.argsort(np.lexsort((x, *np.round(coords, 9).T[::-1])))


def _best(scores, ranks):
    tied = np.flatnonzero(scores >= scores.max() - TIE)
    return tied[ranks[tied].argmin()]


def maxmin_order(coords, x):
    distances, ranks = cdist(coords, coords), _ranks(coords, x)
    order = [_best(-np.linalg.norm(coords - coords.mean(axis=0), axis=1), ranks)]
    while len(order) < len(coords):
        gaps = distances[order].min(axis=0)
        gaps[order] = -1
        order.append(_best(gaps, ranks))
    return np.array(order)


def neighbors(coords, x, order, m):
    distances, ranks = cdist(coords, coords), _ranks(coords, x)
    found = np.full((len(coords), m), -1)
    for step, site in enumerate(order):
        left = list(order[:step])
        for slot in range(min(m, step)):
            found[site, slot] = left.pop(_best(-distances[site, left], ranks[left]))
    return found


def kriging_weights(coords, neighbor_sets, phi, nu, r):
    weights, variances = np.zeros(neighbor_sets.shape), np.ones(len(coords))
    for site, row in enumerate(neighbor_sets):
        near = coords[row[row >= 0]]
        if len(near):
            towards = cross(near, coords[[site]], phi, nu, r)[:, 0]
            weights[site, : len(near)] = np.linalg.solve(covariance(near, phi, nu, r), towards)
            variances[site] = 1 - weights[site, : len(near)] @ towards
    return weights, np.log(variances)


def vecchia_loglik(residuals, neighbor_sets, weights, log_variances, sigma2):
    means = np.sum(weights * residuals[neighbor_sets], axis=1)
    return stats.norm.logpdf(residuals, means, np.sqrt(sigma2 * np.exp(log_variances))).sum()


def gls(cov, X, y):
    spread = np.linalg.inv(X.T @ np.linalg.solve(cov, X))
    return spread @ X.T @ np.linalg.solve(cov, y), spread


def universal_kriging(coords, X, y, targets, new_X, latent=False, **parameters):
    """The mean and joint covariance at the targets, with beta's uncertainty."""
    cov, towards = covariance(coords, **parameters), cross(coords, targets, **parameters)
    beta, spread = gls(cov, X, y)
    weights = np.linalg.solve(cov, towards)
    left = new_X - weights.T @ X
    prior = cross(targets, targets, **parameters) if latent else covariance(targets, **parameters)
    return new_X @ beta + weights.T @ (y - X @ beta), prior - weights.T @ towards + left @ spread @ left.T

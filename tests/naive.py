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
    prior = cross(targets, targets, **parameters) if latent else covariance(targets, **parameters)
    return kriged(cov, towards, prior, X, y, new_X)


def _spatial_lags(a, b, lonlat, own, centre):
    """Offsets (len(a), len(b), axes) in space, over the term's ranges."""
    if lonlat:
        lags = on_sphere(a[:, :2])[:, None] - on_sphere(b[:, :2])
        if "angle" in own:
            up = centre / np.linalg.norm(centre)
            east = np.cross([0, 0, 1], up) / np.hypot(*up[:2])
            lags = lags @ np.array([east, np.cross(up, east), up]).T
    else:
        lags = (a[:, None] - b)[:, :, : 2 if "phi_z" in own else 3]
    if "angle" in own:
        angle, dip, roll = np.radians([own["angle"], own.get("dip", 0), own.get("roll", 0)])
        long = np.array([np.sin(angle) * np.cos(dip), np.cos(angle) * np.cos(dip), np.sin(dip)])
        level = np.array([-np.cos(angle), np.sin(angle), 0])
        second = level * np.cos(roll) + np.cross(long, level) * np.sin(roll)
        axes = np.array([long, second / own["ratio"], np.cross(long, second) / own.get("ratio_z", 1)])
        lags = lags @ axes[:, : lags.shape[2]].T
    return lags / own["phi"]


def terms_of(parameters):
    numbers = sorted(name[4:] for name in parameters if name[:4] == "phi_" and name[4:].isdigit())
    terms = [{name[:-2]: value for name, value in parameters.items() if name.endswith(f"_{k}")} for k in numbers]
    return terms or [parameters]


def field_covariance(a, b, parameters, lonlat=False, data=None):
    """Between rows given as dicts of `coords` and perhaps `time` and `replicates`. Compass points are the `data`'s."""
    total, centre = 0, on_sphere((data or a)["coords"][:, :2]).mean(axis=0) if lonlat else None
    for own in terms_of(parameters):
        squares = np.sum(_spatial_lags(a["coords"], b["coords"], lonlat, own, centre) ** 2, axis=2)
        if "phi_z" in own:
            squares += (np.subtract.outer(a["coords"][:, 2], b["coords"][:, 2]) / own["phi_z"]) ** 2
        if "phi_time" in own:
            squares += (np.subtract.outer(a["time"], b["time"]) / own["phi_time"]) ** 2
        total = total + own["r"] * matern(np.sqrt(squares), 1, own["nu"])
    same = np.equal.outer(a["replicates"], b["replicates"]) if "replicates" in a else 1
    return parameters["sigma2"] * total * same


def row_covariance(rows, parameters, lonlat=False, data=None):
    nugget = parameters["sigma2"] * (1 - sum(own["r"] for own in terms_of(parameters)))
    noise = nugget + rows.get("errors", np.zeros(len(rows["coords"]))) ** 2
    return field_covariance(rows, rows, parameters, lonlat, data) + np.diag(noise)


def kriged(cov, towards, prior, X, y, new_X):
    """The mean and joint covariance at some targets, with beta's uncertainty."""
    (beta, spread), weights = gls(cov, X, y), np.linalg.solve(cov, towards)
    left = new_X - weights.T @ X
    return new_X @ beta + weights.T @ (y - X @ beta), prior - weights.T @ towards + left @ spread @ left.T

"""Presence and counts over a dense Gaussian process, done slowly and obviously. Nothing here imports ablink."""

import numpy as np
from scipy import linalg, special, stats


def counts(family, eta, sizes=1, dispersion=None):
    if family == "binomial":
        return stats.binom(sizes, special.expit(eta))
    mean = sizes * np.exp(eta)
    return stats.poisson(mean) if family == "poisson" else stats.nbinom(dispersion, dispersion / (dispersion + mean))


def log_probabilities(family, y, eta, sizes=1, dispersion=None):
    """As `counts` gives them, but quickly."""
    if family == "binomial":
        ways = special.gammaln(sizes + 1) - special.gammaln(y + 1) - special.gammaln(sizes - y + 1)
        return ways + y * special.log_expit(eta) + (sizes - y) * special.log_expit(-eta)
    logs = eta + np.log(sizes)
    if family == "poisson":
        return y * logs - np.exp(np.minimum(logs, 500)) - special.gammaln(y + 1)
    ways = special.gammaln(y + dispersion) - special.gammaln(dispersion) - special.gammaln(y + 1)
    odds = logs - np.log(dispersion)
    return ways + y * special.log_expit(odds) + dispersion * special.log_expit(-odds)


def tilted(family, y, sizes, dispersion, mean, variance, nodes=4001):
    """The log of the likelihood's integral against a normal, and the mean and variance of their product."""
    eta = mean + np.sqrt(variance) * np.linspace(-12, 12, nodes)
    logs = log_probabilities(family, y, eta, sizes, dispersion) - (eta - mean) ** 2 / (2 * variance)
    weights = special.softmax(logs)
    mass = special.logsumexp(logs) + np.log(24 / (nodes - 1) / np.sqrt(2 * np.pi))
    return mass, weights @ eta, weights @ (eta - weights @ eta) ** 2


def propagation(family, y, sizes, dispersion, prior_mean, prior):
    """One row at a time. Returns the log-evidence, the rows' pseudo-data and their variances, and the cavities."""
    n = len(y)
    precisions, shifts, cavities, masses = np.zeros(n), np.zeros(n), np.zeros((n, 2)), np.zeros(n)
    covariance = prior.copy()
    for _ in range(12):
        for i in range(n):
            mean = prior_mean + covariance @ (shifts - precisions * prior_mean)
            variance = 1 / (1 / covariance[i, i] - precisions[i])
            cavities[i] = variance * (mean[i] / covariance[i, i] - shifts[i]), variance
            masses[i], centre, spread = tilted(family, y[i], sizes[i], dispersion, *cavities[i], nodes=801)
            change = 1 / spread - 1 / variance - precisions[i]
            precisions[i], shifts[i] = precisions[i] + change, centre / spread - cavities[i, 0] / variance
            covariance = covariance - np.outer(covariance[i], covariance[i]) * change / (1 + change * covariance[i, i])
    pseudo, noise = shifts / precisions, 1 / precisions
    evidence = stats.multivariate_normal(prior_mean, prior + np.diag(noise)).logpdf(pseudo)
    evidence += np.sum(masses - stats.norm(cavities[:, 0], np.sqrt(cavities[:, 1] + noise)).logpdf(pseudo))
    return evidence, pseudo, noise, cavities


def _sliced(log_density, direction, level, rng):
    """Murray, Adams and MacKay's elliptical slice: the angle to which the state turns towards a prior draw."""
    angle = rng.uniform(0, 2 * np.pi)
    low, high, level = angle - 2 * np.pi, angle, level + np.log(rng.random())
    while (found := log_density(state := direction(angle))) <= level:
        low, high = (angle, high) if angle < 0 else (low, angle)
        angle = rng.uniform(low, high)
    return state, found


def sampled(family, y, sizes, covariance_of, priors, steps, rng, slices=10):
    """Elliptical slices for the linear predictors, and random walks for the logs of the parameters in `priors`.

    `covariance_of(parameters)` includes what beta's zero-mean prior adds. The walks alternate between holding the
    predictors still and holding their whitened values still. Returns the parameters by name, and the predictors.
    """
    names, n = list(priors), len(y)

    def evaluated(logs):
        named = dict(zip(names, np.exp(logs), strict=True))
        prior = sum(priors[name].logpdf(named[name]) for name in names) + logs.sum()
        root = np.linalg.cholesky(covariance_of(named) + 1e-9 * np.eye(n)) if np.isfinite(prior) else np.eye(n)
        return prior, root, lambda eta: log_probabilities(family, y, eta, sizes, named.get("dispersion")).sum()

    def log_normal(root, eta):
        return -np.log(np.diag(root)).sum() - np.sum(linalg.solve_triangular(root, eta, lower=True) ** 2) / 2

    logs, eta = np.log([priors[name].median() for name in names]), np.zeros(n)
    (prior, root, likelihood), draws, etas = evaluated(logs), [], []
    for step in range(steps):
        level = likelihood(eta)
        for other in (root @ rng.normal(size=(n, slices))).T:
            eta, level = _sliced(likelihood, lambda a, e=eta, o=other: e * np.cos(a) + o * np.sin(a), level, rng)
        tried = logs + rng.normal(size=len(logs)) * (rng.random(len(logs)) < 0.6) * 0.5 * rng.random()
        new_prior, new_root, new_likelihood = evaluated(tried)
        if step % 2:
            new_eta, gain = eta, log_normal(new_root, eta) - log_normal(root, eta)
        else:
            new_eta, gain = new_root @ linalg.solve_triangular(root, eta, lower=True), 0.0
        if np.log(rng.random()) < gain + new_prior - prior + new_likelihood(new_eta) - level:
            logs, prior, root, likelihood, eta = tried, new_prior, new_root, new_likelihood, new_eta
        draws.append(np.exp(logs))
        etas.append(eta)
    return dict(zip(names, np.array(draws).T, strict=True)), np.array(etas)

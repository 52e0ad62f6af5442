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


def sampled(family, y, sizes, covariance_of, priors, steps, rng, slices=3):
    """A dense sampler: a random walk for the logs of the parameters in `priors`, and elliptical slices for the rest.

    `covariance_of(parameters)` is that of the linear predictors, with what beta's zero-mean prior adds. It may go on to
    further sites that have no data. The predictors are standardised by their posterior under a fixed quadratic
    log-likelihood, which changes only how quickly they mix. The first fifth of the steps tunes that quadratic and the
    walk, and is dropped. Returns the parameters by name, and the predictors.
    """
    names, n = list(priors), len(y)
    logs = np.log([priors[name].median() for name in names])

    def loglik(eta, logs):
        dispersion = np.exp(logs[names.index("dispersion")]) if "dispersion" in names else None
        return log_probabilities(family, y, eta[:n], sizes, dispersion)

    def standardised(logs, curvatures, slopes):
        """The map from standard values to predictors, and the log-density of those values over a standard normal's."""
        named = dict(zip(names, np.exp(logs), strict=True))
        prior = sum(priors[name].logpdf(named[name]) for name in names) + logs.sum()
        covariance = covariance_of(named)
        root = np.linalg.cholesky(covariance + 1e-9 * np.eye(len(covariance)))
        factor = np.linalg.cholesky(np.eye(len(root)) + root[:n].T * curvatures @ root[:n])
        centre = linalg.solve_triangular(factor, root[:n].T @ slopes, lower=True)

        def white(z):
            return linalg.solve_triangular(factor, centre + z, lower=True, trans=1, check_finite=False)

        def density(z):
            u = white(z)
            return prior - np.log(np.diag(factor)).sum() + loglik(root @ u, logs).sum() - u @ u / 2 + z @ z / 2

        return lambda z: root @ white(z), density

    quadratic, walk, draws, etas = (np.full(n, 0.3), np.zeros(n)), 0.2 * np.eye(len(logs)), [], []
    z = np.zeros(len(covariance_of(dict(zip(names, np.exp(logs), strict=True)))))
    for length in (steps // 40, steps // 20, steps // 8, steps - steps // 5):
        if draws:
            recent, means = np.array(etas[len(etas) // 2 :][::5]), np.mean(etas[len(etas) // 2 :], axis=0)[:n]
            behind, here, ahead = (np.mean([loglik(eta + h, logs) for eta in recent], axis=0) for h in (-0.01, 0, 0.01))
            curvatures = np.maximum(2 * here - ahead - behind, 0) / 1e-4
            quadratic = curvatures, (ahead - behind) / 0.02 + curvatures * means
            walk = np.linalg.cholesky(np.atleast_2d(np.cov(np.transpose(draws))) + 1e-4 * np.eye(len(logs)))
        (predictors, density), draws, etas = standardised(logs, *quadratic), [], []
        level = density(z)
        for _ in range(length):
            for other in rng.normal(size=(slices, len(z))):
                z, level = _sliced(density, lambda a, z=z, other=other: z * np.cos(a) + other * np.sin(a), level, rng)
            tried = logs + 2.2 / len(logs) ** 0.5 * walk @ rng.normal(size=len(logs))
            new_predictors, new_density = standardised(tried, *quadratic)
            if np.log(rng.random()) < (new_level := new_density(z)) - level:
                logs, predictors, density, level = tried, new_predictors, new_density, new_level
            draws.append(logs)
            etas.append(predictors(z))
    return dict(zip(names, np.exp(draws).T, strict=True)), np.array(etas)

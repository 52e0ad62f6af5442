"""Tests the approximate log-likelihood that a run used against the exact Vecchia one, at some of the run's draws.

A constant error does not change a posterior, so at typical draws the measure is the sd of the errors. But typical draws
would miss a surrogate that is wrong in one tail. So the exact likelihood is also computed at the most extreme draws,
and at those where the surrogates are least sure. There the measure is the size of each error.
"""

import numpy as np

from ablink._diagnostics.outcome import TOLERANCE
from ablink._likelihoods.conjugate import Draws, draw_beta
from ablink._likelihoods.marginal_posterior import MarginalPosterior
from ablink._likelihoods.profile import ProfilePoint
from ablink._support.algebra import LARGEST_SD
from ablink._vecchia.statistics import SufficientStatistics

# A thrifty check first solves about so many draws, and stops there if their discrepancy is at most so many nats.
_FIRST_LOOK, _CLEARLY_PASSED = 8, TOLERANCE / 3
_CANDIDATES, _LEAST_SURE = 128, 2  # draws at which the surrogates are asked for their errors; and those then solved
_ESTIMATE_DRAWS = 24  # around an estimate, at which a raw network is compared with exact Vecchia


def discrepancy(n: int, draws: Draws, exact: SufficientStatistics) -> float:
    """Return the sd, over the draws, of the exact log-likelihood less the one that was used, in nats.

    `exact` holds the draws' exact sufficient statistics, and `n` is the number of rows of data. The result is infinite
    if the exact likelihood is singular at any draw. It is NaN if the draws are all alike, as when every parameter is
    fixed, since any error would then have an sd of 0.
    """
    if not np.isfinite(exact.log_det).all():
        return np.inf
    errors = exact.loglik(n, draws.sigma2, draws.beta) - draws.loglik
    if not np.isfinite(errors).all():
        return np.inf
    return float(np.std(errors, ddof=1)) if np.ptp(draws.loglik) > 0 else np.nan


def check_against_exact(target: MarginalPosterior, draws: Draws, thrifty: bool) -> tuple[SufficientStatistics, float]:
    """Return the draws' exact sufficient statistics, and the sd of the log-likelihood's error (`discrepancy`).

    With `thrifty`, a few of the draws are tested first, and the test ends there if their error is well within the
    tolerance. The statistics of the other draws then come from `target`, and may be approximate.
    """
    n, count = target.likelihood.model.n, len(draws.thetas)
    first = np.arange(count) % (max(count // _FIRST_LOOK, 1) if thrifty else 1) == 0
    exact = target.likelihood.exact_statistics(draws.thetas[first])
    error = discrepancy(n, draws.take(first), exact)
    if first.all():
        return exact, error
    columns, rest = np.empty((count, exact.columns().shape[1])), draws.thetas[~first]
    columns[first] = exact.columns()
    if error <= _CLEARLY_PASSED:
        columns[~first] = target.whitened(rest).columns()
        return SufficientStatistics.from_columns(columns), error
    columns[~first] = target.likelihood.exact_statistics(rest).columns()
    return (exact := SufficientStatistics.from_columns(columns)), discrepancy(n, draws, exact)


def tail_discrepancy(target: MarginalPosterior, draws: Draws) -> float:
    """Return half the largest weighted error of the surrogates' log-likelihood at some extreme draws, in nats.

    Those draws are the lowest and the highest in each coordinate, and the few whose estimated errors come nearest to
    the allowed error. An error is weighted down where the posterior density is low, as it is when the surrogates are
    trained. Halving treats the largest error as two sds, which makes the result comparable with `discrepancy`. No mean
    error is subtracted, since surrogates are fitted to the log-likelihood itself, constant included.
    """
    points, chain = target.points(draws.thetas), target.surrogate
    free = points[:, : len(target.coordinates.free)]
    extremes = np.union1d(free.argmin(axis=0), free.argmax(axis=0))
    rows = np.append(extremes, np.setdiff1d(np.arange(0, len(points), len(points) // _CANDIDATES + 1), extremes))
    estimated = target.guess(points[rows])
    allowed = chain.allowed(estimated.states.log_density)
    nearness = np.where(estimated.doubtful, 0, estimated.errors / allowed)[len(extremes) :]
    solved = np.append(np.arange(len(extremes)), len(extremes) + np.argsort(-nearness, kind="stable")[:_LEAST_SURE])
    tails = draws.take(rows[solved])
    exact = target.likelihood.exact_statistics(tails.thetas)
    errors = np.abs(exact.loglik(target.likelihood.model.n, tails.sigma2, tails.beta) - tails.loglik)
    # On the very edge of singularity, rounding can refuse a theta that the chains accepted.
    return float(np.max((errors * chain.tolerance / allowed[solved])[np.isfinite(errors)], initial=0.0)) / 2


def network_error(estimate: ProfilePoint, axes: np.ndarray) -> float:
    """Return the sd, in nats, of the error in an uncorrected network's log-likelihood near its maximum `estimate`.

    The sd is over draws from the estimate's normal sampling distribution, whose covariance in the estimate's local
    coordinates is axes @ axes.T.
    """
    likelihood, fixed, n, rng = (
        estimate.likelihood,
        estimate.likelihood.fixed,
        estimate.model.n,
        np.random.default_rng(0),
    )
    limited_axes = axes / np.maximum(np.linalg.norm(axes, axis=0) / LARGEST_SD, 1)
    steps = rng.normal(size=(_ESTIMATE_DRAWS, axes.shape[1])) @ limited_axes.T
    thetas = estimate.coordinates.thetas(estimate.local_coordinates.moved(steps))
    statistics, sigma2 = likelihood.statistics(thetas), np.full(_ESTIMATE_DRAWS, estimate.sigma2)
    if fixed.sigma2 is None:
        sigma2 = statistics.squares(fixed.beta) / rng.chisquare(n, _ESTIMATE_DRAWS)
    return discrepancy(
        n, draw_beta(n, thetas, statistics, sigma2, fixed.beta, rng), likelihood.exact_statistics(thetas)
    )

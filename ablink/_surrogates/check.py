"""Tests a run against exact Vecchia: the sd, over some of its draws, of the error in the log-likelihood that it used.

A constant error leaves a posterior as it is, so among typical draws only the errors' spread counts. Those would miss a
surrogate that is wrong in one tail. So the most extreme draws are solved too, with those at which the surrogates are
least sure, and there each error counts by its own size.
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
    """Return the sd over the draws of the exact log-likelihood less the one that was used, in nats, for `n` rows.

    It is infinite if any is singular. It is NaN if the draws are all alike, as when every parameter is fixed, since any
    error would then have an sd of 0.
    """
    if not np.isfinite(exact.log_det).all():
        return np.inf
    errors = exact.loglik(n, draws.sigma2, draws.beta) - draws.loglik
    if not np.isfinite(errors).all():
        return np.inf
    return float(np.std(errors, ddof=1)) if np.ptp(draws.loglik) > 0 else np.nan


def check_against_exact(target: MarginalPosterior, draws: Draws, thrifty: bool) -> tuple[SufficientStatistics, float]:
    """Return the draws' exact sufficient statistics, and their `discrepancy`.

    A `thrifty` check ends after some of the draws if it has clearly passed. The other draws' statistics are then the
    target's.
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
    """Return the surrogates' largest error at some draws in the tails, as the sd in nats that it stands for.

    Those are the lowest and the highest draw in each coordinate, and the few whose estimated errors come nearest to
    what is allowed. An error counts for less where the density is low, as it does when the surrogates are trained, and
    is taken to lie two sds out. Surrogates are fitted to the likelihood itself, so no constant is taken off.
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
    """Return the sd of a raw network's error in the log-likelihood, over its estimate's sampling distribution.

    `axes` is a root of that distribution's covariance, in the estimate's local coordinates.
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

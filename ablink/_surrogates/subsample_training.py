"""Fits the subsample surrogate of the likelihood to a posterior, and refits it when that saves time.

Each theta at which the surrogate's estimated error is too large costs an exact likelihood, and so does each design
point of a fit. The surrogate is refitted when the first cost has outgrown the second.
"""

import numpy as np

from ablink._likelihoods.marginal_posterior import MarginalPosterior, SurrogateStates
from ablink._likelihoods.surrogate_chain import SurrogateChain
from ablink._surrogates.embedding import Embedding, VariogramFeatures, farthest_points
from ablink._surrogates.subsample import SubsampleSurrogate, subsample_size, usual_design_size

# The least ratio of all sites to the subsample; with less, an exact likelihood costs little more.
LEAST_SITES_PER_SUBSAMPLED = 2.5
_MARGIN = 5  # the errors at the thetas of a fit are to be this many times smaller than is allowed
_MOST_FITS = 5  # including the first
_MOST_COPIES = 10  # mean replicates of a site; they share an exact solve, but not the subsample's solves


def subsample_pays(target: MarginalPosterior, effort: int = 1) -> bool:
    """Return whether the subsample surrogate can serve this model, and would be enough quicker than exact Vecchia.

    `effort` multiplies the subsample's usual size.
    """
    structure = target.likelihood.model.structure
    if not structure.can_be_packed or len(structure.places.starts) > _MOST_COPIES * structure.site_count:
        return False
    return structure.site_count >= LEAST_SITES_PER_SUBSAMPLED * effort * subsample_size(len(target.coordinates.free))


class SubsampleTrainer:
    """Fits a `SubsampleSurrogate`, holds it as `surrogate`, and refits it when needed.

    The first fit is to some `points` of the posterior `exact`, whose `log_densities` are known roughly. `rule` gives
    the error that is allowed at each log-density, and `effort` multiplies the subsample's size.
    """

    def __init__(
        self,
        exact: MarginalPosterior,
        variogram_features: VariogramFeatures,
        points: np.ndarray,
        log_densities: np.ndarray,
        rule: SurrogateChain,
        effort: int,
    ) -> None:
        self._exact, self._variogram_features, self._rule, self._effort = exact, variogram_features, rule, effort
        self._dimensions, self._fits = len(exact.coordinates.free), 0
        self._points, self._log_densities = points[[log_densities.argmax()]], log_densities[[log_densities.argmax()]]
        self._fit(points[rule.has_enough_mass(log_densities)], log_densities[rule.has_enough_mass(log_densities)])

    def _fit(self, points: np.ndarray, log_densities: np.ndarray) -> None:
        """Fit the surrogate afresh, to the points of earlier fits and a well-spread subset of the new `points`."""
        exact, count = self._exact, (1 + self._dimensions // 2 + 2 * self._effort) * usual_design_size(self._dimensions)
        if len(points) > count:
            features = self._variogram_features(exact.thetas(points))[0]
            rows = farthest_points(Embedding.of(features, self._dimensions)(features), count)
            points, log_densities = points[rows], log_densities[rows]
        self._points = np.vstack([self._points, points])
        self._log_densities = np.append(self._log_densities, log_densities)
        aims, size = self._rule.allowed(self._log_densities) / _MARGIN, self._effort * subsample_size(self._dimensions)
        self.surrogate = SubsampleSurrogate(exact.likelihood.model, exact.thetas(self._points), size, aims)
        exact.likelihood.solve_count.exact_evaluations += self.surrogate.design_size
        self._fits, self._expected_solves = self._fits + 1, 0.0

    def guess(self, points: np.ndarray, rule: SurrogateChain, weight: float = 1.0) -> SurrogateStates:
        """Return the surrogate's log-densities, statistics and estimated errors at `points`, after a refit if needed.

        Each point whose error exceeds what `rule` allows adds `weight` to a count of the exact likelihoods to expect;
        `weight` is the number of future points that one of these represents. The surrogate is refitted when that count,
        since the last fit, is well above the cost of a fit.
        """
        guess = self._exact.with_surrogates(rule, self.surrogate).guess(points)
        self._expected_solves += weight * guess.doubtful.sum()
        if self._expected_solves <= 1.5 * self.surrogate.design_size or self._fits == _MOST_FITS:
            return guess
        self._rule = self._rule._replace(floor=rule.floor)
        self._fit(points[guess.doubtful], guess.optimistic_log_densities()[guess.doubtful])
        return self._exact.with_surrogates(rule, self.surrogate).guess(points)

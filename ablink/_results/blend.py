"""Approximates a posterior's predictive mixture by kriging under a few of its components and interpolating the rest.

The components predict nearly alike, so only a few are "solved", which means that kriging is run under them. Every
component's kriged values and log-variances are then taken as a weighted sum, or "blend", of the solved ones'.

The weights are fitted and tested at "trial targets": artificial prediction sites, near to and far from the data, which
do not depend on where the user predicts. Components join the solved set one at a time, until the blend's mean and sd
are close to those of the whole mixture at every trial target.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ablink._results.components import Component
from ablink._vecchia.kriging import Kriged
from ablink.kernels.mixture import mixture_moments

_RMS_ERROR, _LARGEST_ERROR = 0.01, 0.04  # allowed in a blend's mean and sd, in predictive sds
_NO_NORMALS = np.empty((0, 0, 0))
_LEAST_VARIANCE = 1e-14  # of the sill; smaller ones are rounding, whose logs must not be blended


class KrigedComponents(NamedTuple):
    """The kriged values and variances at the prediction sites (targets) under several components, in standard form.

    `values` is (components, targets, p + 1). Its first p columns hold the kriged covariates minus the target's own
    covariates, and the last holds the kriged response. `log_variances` (components, targets) holds the logs of the
    field's kriging variances.
    """

    values: np.ndarray
    log_variances: np.ndarray

    @classmethod
    def of(cls, results: Sequence[Kriged], design: np.ndarray, sills: Sequence[float]) -> "KrigedComponents":
        """Stack one kriging result for each component, and subtract the targets' covariates from the kriged ones.

        `design` (targets, p) holds the targets' covariates. `sills` holds each component's field variance, a tiny share
        of which is the lower bound on its kriging variances.
        """
        values = np.array([kriged.values[:, : design.shape[1] + 1] for kriged in results])
        values[:, :, :-1] -= design
        floors = np.maximum(_LEAST_VARIANCE * np.array(sills), 1e-300)[:, None]
        return cls(values, np.log(np.maximum([kriged.variances for kriged in results], floors)))


class Blend(NamedTuple):
    """The weights that give every component's kriging results from those of the components listed in `solved`.

    `weights` is (solved components, all components). The other arrays have all the components on their last axis.
    `log_factors` is added to the blended log-variances: it is log sigma2, plus a correction for the blend's mean error
    in them. `nuggets` holds the nugget variances, `betas` (p, components) the means of beta, and `beta_roots` (p, p,
    components) the square roots of beta's covariances.
    """

    solved: list[int]
    weights: np.ndarray
    log_factors: np.ndarray
    nuggets: np.ndarray
    betas: np.ndarray
    beta_roots: np.ndarray

    @classmethod
    def of_all(cls, components: Sequence[Component], nuggets: np.ndarray) -> "Blend":
        """Return the exact blend, in which every component is solved.

        `nuggets` holds each component's nugget variance divided by its sigma2.
        """
        _, sigma2, betas, roots = (np.array(column) for column in zip(*components, strict=True))
        components_last = [np.ascontiguousarray(np.moveaxis(array, 0, -1)) for array in (betas, roots)]
        return cls(list(range(len(sigma2))), np.eye(len(sigma2)), np.log(sigma2), sigma2 * nuggets, *components_last)

    def moments(
        self, solved: KrigedComponents, noise: np.ndarray | None, normals: np.ndarray = _NO_NORMALS
    ) -> np.ndarray:
        """Return the mixture's mean, sd, skewness and excess kurtosis (4, targets), in standard form.

        `solved` holds the solved components' kriging results. The moments describe new observations, which include the
        nugget and the known error variances `noise`; if `noise` is None, they describe the noise-free field. Unless
        `normals` is empty, it is (2, components, targets) and is filled with each component's means and variances.
        """
        moments = np.empty((4, solved.values.shape[1]))
        target_noise = np.zeros(moments.shape[1]) if noise is None else noise
        nuggets = 0 * self.nuggets if noise is None else self.nuggets
        mixture = self.weights, self.log_factors, nuggets, self.betas, self.beta_roots
        mixture_moments(*solved, target_noise, *mixture, moments, normals)
        return moments

    def normals(self, solved: KrigedComponents, noise: np.ndarray | None) -> np.ndarray:
        """Return each component's means and variances, (2, components, targets). `noise` is as for `moments`."""
        self.moments(solved, noise, normals := np.empty((2, len(self.log_factors), solved.values.shape[1])))
        return normals

    def thinned(self, trial: KrigedComponents, first: int, far: slice) -> "Blend":
        """Return a blend that solves as few components as the greedy search needs to match this exact blend.

        This blend must solve every component, and `trial` holds their kriging results at the trial targets. Components
        are added greedily, starting with the one numbered `first`, and the weights are fitted by least squares subject
        to a sum of 1. The slice `far` picks the trial targets that are scattered away from the data. They are few but
        the hardest to match, and a map can lie wholly in such places, so their error is also tested separately. If no
        smaller blend is accurate enough, this one is returned.
        """
        exact, levels = self.moments(trial, None), trial.log_variances.mean(axis=1)
        excess, beta = trial.values[:, :, :-1], self.betas.mean(axis=1)
        spread = np.einsum("kna,ab->knb", excess, self.beta_roots[:, :, first])
        means = np.concatenate([(trial.values[:, :, -1] - np.einsum("kna,a->kn", excess, beta))[:, :, None], spread], 2)
        mean_features = (means / exact[1][:, None]).reshape(len(levels), -1)
        features = np.hstack([mean_features, (trial.log_variances.T - levels).T / 2])
        features -= features[first]
        products = np.einsum("if,jf->ij", features, features)

        solved, rest, tiny = [first], products.copy(), 1e-12 * np.trace(products)
        while True:
            coefficients = np.linalg.solve(products[np.ix_(solved[1:], solved[1:])], products[solved[1:]])
            weights = np.vstack([1 - coefficients.sum(axis=0), coefficients])
            factors = self.log_factors + levels - np.einsum("k,kj->j", levels[solved], weights)
            blend = self._replace(solved=solved, weights=weights, log_factors=factors)
            errors = (blend.moments(KrigedComponents(*(part[solved] for part in trial)), None) - exact)[:2] / exact[1]
            overall, afar = (np.sqrt(np.mean(part**2, axis=1)).max() for part in (errors, errors[:, far]))
            if max(overall, afar) <= _RMS_ERROR and np.abs(errors).max() <= _LARGEST_ERROR:
                return blend
            # The next is the one that explains most of what is left of all the others.
            unexplained = np.diag(rest)
            best = int(np.argmax(np.where(unexplained > tiny, np.sum(rest**2, axis=1) / (unexplained + tiny), -1)))
            if not unexplained[best] > tiny:
                return self
            solved, rest = [*solved, best], rest - np.outer(rest[best], rest[best]) / rest[best, best]

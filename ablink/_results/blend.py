"""Approximates a posterior's predictive mixture by kriging under a few of its components and interpolating the rest.

The components predict nearly alike, so each one's kriged values and log-variances are taken as a weighted sum, or
blend, of those of a few that are solved. The blend is fitted and tested at trial targets that come from the data alone,
near and far. It takes in components one at a time, until its mean and sd are close to those of the whole mixture at
every one of those targets.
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
    """The kriging results under each of some components, in standard form.

    `values` (components, targets, p + 1) holds the kriged covariates less the targets' design, and then the kriged
    response. `log_variances` (components, targets) holds the logs of the field's kriging variances.
    """

    values: np.ndarray
    log_variances: np.ndarray

    @classmethod
    def of(cls, results: Sequence[Kriged], design: np.ndarray, sills: Sequence[float]) -> "KrigedComponents":
        """Stack one kriging result for each component, and subtract the targets' `design` from the covariates."""
        values = np.array([kriged.values[:, : design.shape[1] + 1] for kriged in results])
        values[:, :, :-1] -= design
        floors = np.maximum(_LEAST_VARIANCE * np.array(sills), 1e-300)[:, None]
        return cls(values, np.log(np.maximum([kriged.variances for kriged in results], floors)))


class Blend(NamedTuple):
    """Every component of a mixture, as a weighted sum of those whose indices are in `solved`.

    `weights` is (solved, all). The other arrays are as `mixture_moments` takes them, with the components last.
    """

    solved: list[int]
    weights: np.ndarray
    log_factors: np.ndarray
    nuggets: np.ndarray
    betas: np.ndarray
    beta_roots: np.ndarray

    @classmethod
    def of_all(cls, components: Sequence[Component], nuggets: np.ndarray) -> "Blend":
        """Return the exact blend, in which every component is solved. `nuggets` are relative to each one's sigma2."""
        _, sigma2, betas, roots = (np.array(column) for column in zip(*components, strict=True))
        components_last = [np.ascontiguousarray(np.moveaxis(array, 0, -1)) for array in (betas, roots)]
        return cls(list(range(len(sigma2))), np.eye(len(sigma2)), np.log(sigma2), sigma2 * nuggets, *components_last)

    def moments(
        self, solved: KrigedComponents, noise: np.ndarray | None, normals: np.ndarray = _NO_NORMALS
    ) -> np.ndarray:
        """Return the mixture's mean, sd, skewness and excess kurtosis (4, targets), in standard form.

        They are of new observations with the known variances `noise`, or of the field if that is None. Unless `normals`
        is empty, it is filled with each component's means and variances.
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
        """Return a blend that solves few components, given this one of all and their results at the trial targets.

        Components are chosen greedily, from the one numbered `first`, and the weights are fitted by least squares with
        a sum of 1. The `far` targets are few but hardest, and a map can lie wholly among them, so they are judged apart
        too. If no smaller blend is accurate enough, this one is returned.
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

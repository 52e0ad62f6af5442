"""The profile log-likelihood of a Gaussian model: the maximum over sigma2 and beta, unless they are fixed.

At the generalised least-squares beta and sigma2 = S / n, it is -(log |C| + n log(2 pi e S / n)) / 2, where C is
Vecchia's correlation matrix and S is the whitened residuals' sum of squares.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ablink._covariance.steps import LocalCoordinates
from ablink._likelihoods.conjugate import beta_given
from ablink._likelihoods.likelihood import Evaluation, Likelihood, LocalDerivatives, SolveCount
from ablink._likelihoods.model import GaussianModel
from ablink._support.algebra import standard_axes
from ablink._vecchia.statistics import Derivatives, SufficientStatistics

_NETWORK_DIFFERENCE = 0.15  # a finite-difference step in standard deviations, far above single precision's noise
_SAMPLED_SITES = 1500  # about how many sites `on_a_sample` solves


@dataclass(kw_only=True)
class ProfileLikelihood(Likelihood):
    """The profile log-likelihood by the named `engine`. Thetas beyond a network's range are solved exactly."""

    model: GaussianModel
    precision = 2e-5

    def __call__(self, values: np.ndarray) -> np.ndarray:
        return self.statistics(self.coordinates.thetas(values)).loglik(self.model.n, self.fixed.sigma2, self.fixed.beta)

    def at(self, point: np.ndarray, near: Evaluation | None = None) -> "ProfilePoint":
        return ProfilePoint(self, point, near)

    def on_a_sample(self) -> Self | None:
        structure = self.model.structure
        if self.engine != "exact" or structure.site_count < 3 * _SAMPLED_SITES or structure.exact.scale_up > 1:
            return None
        return replace(self, model=self.model.on(structure.sampled(_SAMPLED_SITES)), solve_count=SolveCount())

    def by_raw_network(self, engine: str) -> Self:
        """Return a copy whose kriging weights come from the network of `engine`, with no correction of its error.

        The parameters' limits are narrowed to the range that the network was trained for, and a `ValueError` is raised
        if nothing is left. If the engine has no network for this model, or that would be slow with these free
        parameters, this likelihood is returned unchanged.
        """
        engines = self.model.structure.engines
        if (network := engines.network(engine)) is None or not network.is_quick_with(self.fixed.theta):
            return self
        if isinstance(cut := engines.cut_to_range(engine, self.coordinates), str):
            raise ValueError(f'{cut}; use correct=True or engine="exact"')
        return replace(self, engine=engine, coordinates=cut)

    def exact_statistics(self, thetas: np.ndarray) -> SufficientStatistics:
        """Return the exact sufficient statistics at `thetas` (count, parameters), solving each distinct one once."""
        distinct, index = np.unique(thetas, axis=0, return_inverse=True) if len(thetas) > 1 else (thetas, [0])
        self.solve_count.exact_evaluations += len(distinct)
        return self.model.whiten("exact", distinct).take(np.ravel(index))

    def statistics(self, thetas: np.ndarray) -> SufficientStatistics:
        """Return the sufficient statistics at `thetas` (count, parameters), by this likelihood's engine.

        If that is a network, the thetas outside the range of its training are solved exactly.
        """
        network = self.model.structure.engines.network(self.engine)
        if network is None or (outside := network.outside(thetas)).all():
            return self.exact_statistics(thetas)
        network_columns = self.model.whiten(self.engine, thetas[~outside]).columns()
        columns = np.empty((len(thetas), network_columns.shape[1]))
        columns[~outside] = network_columns
        if outside.any():
            columns[outside] = self.exact_statistics(thetas[outside]).columns()
        return SufficientStatistics.from_columns(columns)


class ProfilePoint(Evaluation):
    """The profile log-likelihood at one point, by its engine, with the exact likelihood's derivatives there.

    Attributes:
        exact, exact_derivatives: The exact sufficient statistics and, if any parameter is free, their derivatives.
        statistics: The sufficient statistics by the likelihood's engine, which may be a network.
    """

    likelihood: ProfileLikelihood
    exact: SufficientStatistics
    exact_derivatives: Derivatives
    difference = 0.01

    def __init__(self, likelihood: ProfileLikelihood, point: np.ndarray, near: Evaluation | None) -> None:
        super().__init__(likelihood, point)
        model, fixed = likelihood.model, likelihood.fixed
        same_sites = near is not None and near.model.structure is model.structure and len(near.point) > 0
        if isinstance(near, ProfilePoint) and same_sites and np.allclose(near.theta, self.theta, rtol=1e-13, atol=0):
            self.exact, self.exact_derivatives = near.exact, near.exact_derivatives
        elif len(point):
            self.exact, self.exact_derivatives = model.differentiate(self.theta)
            likelihood.solve_count.exact_evaluations += 1
        else:
            self.exact = likelihood.exact_statistics(self.theta[None])
        self.statistics = self.exact if likelihood.engine == "exact" else likelihood.statistics(self.theta[None])
        self.value = float(self.statistics.loglik(model.n, fixed.sigma2, fixed.beta)[0])
        self.sigma2 = fixed.sigma2 or float(self.statistics.squares(fixed.beta)[0]) / model.n
        self.reliable = bool(np.isfinite(self.value))

    def beta(self) -> tuple[np.ndarray, np.ndarray]:
        (mean,), (root,) = beta_given(self.statistics, np.array([self.sigma2]), self.likelihood.fixed.beta)
        return mean, root

    def derivatives_in(self, local_coordinates: LocalCoordinates, step: np.ndarray) -> LocalDerivatives:
        slopes = self.exact_derivatives.along(local_coordinates.changes(step))
        fixed, n = self.likelihood.fixed, self.model.n
        beta = self.exact.best_beta()[0] if fixed.beta is None else fixed.beta
        if fixed.sigma2 is not None:
            return LocalDerivatives(slopes.gradient(fixed.sigma2, beta), slopes.information, np.zeros(len(step)))
        information = slopes.information - np.outer(slopes.log_det, slopes.log_det) / (2 * n)
        information[np.diag_indices(len(step))] = np.maximum(np.diag(information), 1e-10 * np.diag(slopes.information))
        gradient = slopes.gradient(self.exact.squares(fixed.beta)[0] / n, beta)
        return LocalDerivatives(gradient, information, slopes.squares(beta) / n)

    def slopes(self, local_coordinates: LocalCoordinates, step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        gradient, information = super().slopes(local_coordinates, step)
        if self.likelihood.engine == "exact":
            return gradient, information
        # A network has no derivatives, so they come from differences.
        nudges = _NETWORK_DIFFERENCE * standard_axes(information + np.eye(len(step))).T
        values = local_coordinates(step + np.vstack([nudges, -nudges]))
        runs = np.subtract(*np.split(local_coordinates.towards(values), 2))
        rises = np.subtract(*np.split(self.likelihood(values), 2))
        return np.linalg.lstsq(runs, np.nan_to_num(rises, posinf=0, neginf=0))[0], information


class QuadraticSurrogate:
    """A quadratic approximation to the exact log-likelihood around one evaluation, `origin`.

    It has the exact value and gradient there, and the Fisher information as its curvature. With s a theta's position in
    the origin's `LocalCoordinates`, the sufficient statistics are extrapolated linearly in s, and the quadratic form s'
    I s in the information I is added to the log-determinant.
    """

    def __init__(self, origin: ProfilePoint) -> None:
        self._origin, self._columns = origin, origin.exact.columns()[0]
        if not origin.reliable:
            return
        slopes = origin.exact_derivatives.along(origin.local_coordinates.changes(np.zeros(len(origin.point))))
        root = origin.exact.root()[0]
        # The Cholesky factor's logs and ratios change far more evenly than the Gram matrix does.
        nudges = 1e-6 / (1 + np.abs(np.einsum("kii->ki", slopes.gram) / np.sum(root**2, axis=1)).max(axis=1))
        grams = np.einsum("ik,jk->ij", root, root) + nudges[:, None, None] * slopes.gram
        nudged = SufficientStatistics.from_sums(np.zeros(len(grams)), grams).columns()
        self._slopes = (nudged - self._columns) / nudges[:, None]
        self._slopes[:, 0] = slopes.log_det

    def __call__(self, thetas: np.ndarray) -> tuple[SufficientStatistics, np.ndarray]:
        """Return the sufficient statistics at each row of `thetas`, and their expected errors, which are given as 0."""
        origin, columns = self._origin, np.tile(self._columns, (len(thetas), 1))
        if origin.reliable:
            steps = origin.local_coordinates.towards(origin.coordinates.values(thetas))
            columns += np.einsum("nk,kc->nc", steps, self._slopes)
            columns[:, 0] += np.einsum("ni,ij,nj->n", steps, origin.derivatives.information, steps)
        return SufficientStatistics.from_columns(columns), np.zeros(len(thetas))

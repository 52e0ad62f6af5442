"""The log-evidence of a latent model, with its gradient and information for the covariance's parameters.

The evidence is the marginal likelihood p(y | theta), with the field integrated out; expectation propagation
approximates it. Derivatives are taken for the unbounded values of `Coordinates`.
"""

from dataclasses import dataclass, replace

import numpy as np

from ablink._covariance.coordinates import Coordinates, Scales
from ablink._covariance.steps import LocalCoordinates
from ablink._data.places import inverse_permutation
from ablink._likelihoods.expectation_propagation import EPApproximation, EPStart, expectation_propagation
from ablink._likelihoods.glm import GLMFit
from ablink._likelihoods.latent_gaussian import PseudoObservations
from ablink._likelihoods.latent_model import LatentModel, LatentProblem
from ablink._likelihoods.likelihood import Evaluation, Likelihood, LocalDerivatives
from ablink.kernels.latent import mean_change

_DIFFERENCE_STEP = 1e-4  # in unbounded values, for forward differences of the prior's weights and precisions


@dataclass(kw_only=True)
class Evidence(Likelihood):
    """A family's likelihood: the log-evidence, as expectation propagation (EP) approximates it.

    EP relies on an incomplete Cholesky factor. Where that factor breaks down the log-evidence comes out too high, which
    would attract an optimiser. A run of EP has "settled" if it converged with a sound factor and accurate solves. Once
    the run of any `EvidencePoint` has settled, runs that do not settle are given a value of minus infinity.

    Attributes:
        glm: The generalised linear model with no field, from which the first run of EP starts.
        tolerance: The `EPApproximation.mismatch` at which a run stops iterating.
        start: The final state of the latest `EvidencePoint` whose run settled. Later runs start from it.
        refused: How many `EvidencePoint`s were given minus infinity because they did not settle.
    """

    model: LatentModel
    problem: LatentProblem
    glm: GLMFit
    tolerance: float
    start: EPStart | None = None
    refused: int = 0
    precision = 1e-3

    def approximation(self, theta: np.ndarray, start: EPStart | None = None) -> EPApproximation:
        """Run expectation propagation at `theta`. The result approximates the field's posterior given that theta."""
        start = start or self.start or self.glm.start(self.problem, theta)
        approximation = expectation_propagation(self.problem, theta, start, self.tolerance)
        return approximation._replace(value=-np.inf) if self.start and not approximation.settled else approximation

    def __call__(self, values: np.ndarray) -> np.ndarray:
        self.solve_count.exact_evaluations += len(values)
        return np.array([self.approximation(theta).value for theta in self.coordinates.thetas(values)])

    def at(self, point: np.ndarray, near: Evaluation | None = None) -> "EvidencePoint":
        return EvidencePoint(self, point, near.start_for(self.model) if isinstance(near, EvidencePoint) else None)

    def coordinates_for_sampling(self, theta: np.ndarray) -> Coordinates:
        """Return the sampler's coordinates, with the sites' spacing replaced by the distance that the data resolve.

        When each observation carries little information, the data determine how the field varies between patches of
        many sites, and not between neighbours. The number of patches is taken to be the effective degrees of freedom of
        the approximate field at `theta`, and the spacing is widened to about the size of a patch.
        """
        gaussian, (spacing, extent) = self.approximation(theta).gaussian, self.coordinates.scales
        patches = float(np.sum(gaussian.variances() * gaussian.pseudo_observations.curvatures))
        widening = 1.5 * (gaussian.graph.n / max(patches, 1)) ** 0.5
        return replace(self.coordinates, scales=Scales({name: widening * spacing[name] for name in spacing}, extent))

    def derivatives(self, values: np.ndarray, approximation: EPApproximation) -> tuple[np.ndarray, np.ndarray]:
        """Return the log-evidence's gradient and information at the unbounded `values` that gave `approximation`.

        The information is the average information (Gilmour, Thompson and Cullis, 1995) of the Gaussian model for the
        pseudo-observations. Its working variate for a parameter is (dK) K^-1 f, where K is the field's prior covariance
        and f its posterior mean. At convergence the value is stationary in the pseudo-observations, so they count as
        constant.
        """
        model, gaussian, size = self.model, approximation.gaussian, len(values)
        graph, prior, sensitivities = model.graph, gaussian.prior, gaussian.sensitivities()
        theta, *nudged_thetas = self.coordinates.thetas(
            values + _DIFFERENCE_STEP * np.vstack([np.zeros(size), np.eye(size)])
        )
        gradient, working_variates, node_variate = np.empty(size), np.empty((size, model.n)), np.empty(graph.n)
        for k, (index, nudged_theta) in enumerate(zip(self.coordinates.free, nudged_thetas, strict=True)):
            if (stem := model.covariance.parameters[index].stem) == "sigma2":
                gradient[k], working_variates[k] = -sensitivities.precisions.sum(), graph.each_row(gaussian.mean)
            elif stem == "dispersion":  # its inverse acts much like a nugget
                softplus, slopes = approximation.tilted.softplus, approximation.tilted.slopes
                gradient[k] = model.family.dispersion_slopes(self.problem.y, theta[index], softplus, slopes).sum()
                working_variates[k] = -slopes / theta[index]
            else:
                factors = tuple(prior), tuple(graph.prior(nudged_theta)), tuple(sensitivities)
                gradient[k] = mean_change(graph.neighbors, *factors, gaussian.mean, node_variate) / _DIFFERENCE_STEP
                working_variates[k] = graph.each_row(node_variate) / _DIFFERENCE_STEP
        return gradient, gaussian.marginal_gram(working_variates) / 2


class EvidencePoint(Evaluation):
    """The log-evidence at one theta, with its `gradient` and `information` with respect to the unbounded values.

    `start` is the final state of expectation propagation, from which `Evidence.approximation` can rebuild the field's
    posterior. The posterior itself is not stored: it is large, and an optimiser holds several of these objects.
    """

    model: LatentModel
    likelihood: Evidence
    difference = 0.2

    def __init__(self, evidence: Evidence, point: np.ndarray, start: EPStart | None) -> None:
        super().__init__(evidence, point)
        approximation = evidence.approximation(self.theta, start)
        self.value, self.start, self._beta = approximation.value, approximation.start, approximation.gaussian.beta()
        self.reliable = approximation.settled
        evidence.solve_count.exact_evaluations += 1
        evidence.refused += bool(evidence.start and not self.reliable)
        evidence.start = self.start if self.reliable else evidence.start
        self.gradient, self.information = np.zeros(len(point)), np.eye(len(point))
        if len(point) and np.isfinite(self.value):
            self.gradient, self.information = evidence.derivatives(point, approximation)

    def beta(self) -> tuple[np.ndarray, np.ndarray]:
        return self._beta

    def derivatives_in(self, local_coordinates: LocalCoordinates, step: np.ndarray) -> LocalDerivatives:
        jacobian = local_coordinates.jacobian(step)
        return LocalDerivatives(jacobian @ self.gradient, jacobian @ self.information @ jacobian.T, np.zeros(len(step)))

    def start_for(self, model: LatentModel) -> EPStart:
        """Return this evaluation's final EP state, as a start for expectation propagation (EP) on `model`.

        `model` has the same data, but may have other neighbours or terms, and so may hold its rows in another order.
        """
        if model is self.model:
            return self.start
        rows = inverse_permutation(self.model.rows)[model.rows]
        return EPStart(PseudoObservations(*(column[rows] for column in self.start.pseudo_observations)))

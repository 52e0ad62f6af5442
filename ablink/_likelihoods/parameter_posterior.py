"""The posterior of the covariance's parameters, as a density in the coordinates that the samplers move in."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ablink._covariance.coordinates import Coordinates
from ablink._likelihoods.likelihood import Evaluation, Likelihood
from ablink._likelihoods.model import SpatialModel
from ablink._likelihoods.priors import ParameterValues, Priors

LogDensity = Callable[[np.ndarray], np.ndarray]
"""Maps points, (count, dimensions), to their log-densities, (count,)."""


@dataclass(frozen=True)
class ParameterPosterior:
    """The log of a `likelihood` times the `priors`, up to a constant, as a function of points (count, dimensions).

    A family uses it as it is, with its evidence as the likelihood. `MarginalPosterior` extends it for a Gaussian one.
    """

    likelihood: Likelihood
    priors: Priors

    @property
    def model(self) -> SpatialModel:
        return self.likelihood.model

    @property
    def coordinates(self) -> Coordinates:
        return self.likelihood.coordinates

    @property
    def fixed(self) -> ParameterValues:
        return self.likelihood.fixed

    @property
    def dimensions(self) -> int:
        """The number of coordinates of a point."""
        return len(self.coordinates.free)

    def prior(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the points' log prior densities, Jacobian included, and their unbounded values and thetas."""
        values, log_jacobians = self.coordinates.unbounded(points)
        thetas = self.coordinates.thetas(values)
        return log_jacobians + self.priors.theta(values, thetas), values, thetas

    def __call__(self, points: np.ndarray) -> np.ndarray:
        log_densities, values, _ = self.prior(points)
        possible = np.isfinite(log_densities)
        log_densities[possible] += self.likelihood(values[possible])
        return log_densities

    def around(self, point: np.ndarray) -> tuple[LogDensity, Evaluation | None]:
        """Return a cheap density with this one's value and gradient at `point`, and the evaluation that it took.

        Its log-likelihood is the quadratic that the gradient and information give, and its prior is the true one.
        """
        origin = self.likelihood.at(self.prior(point[None])[1][0])

        def density(points: np.ndarray) -> np.ndarray:
            (log_priors, values, _), (gradient, information, _) = self.prior(points), origin.derivatives
            steps = origin.local_coordinates.towards(values)
            return log_priors + origin.value + np.einsum("ni,ni->n", steps, gradient - steps @ information / 2)

        return density, origin

    def thetas(self, points: np.ndarray) -> np.ndarray:
        """Return the whole thetas at `points`."""
        return self.coordinates.thetas(self.coordinates.unbounded(points)[0])

    def points(self, thetas: np.ndarray) -> np.ndarray:
        """Return the points of `thetas`, with any further coordinate at its centre."""
        return self.padded(self.coordinates.points(thetas))

    def padded(self, values: np.ndarray) -> np.ndarray:
        """Append a 0 to each row of `values` for any coordinate that a point has beyond the covariance's."""
        return np.column_stack([values, np.zeros((len(values), self.dimensions - values.shape[1]))])

    def folded(self, thetas: np.ndarray) -> np.ndarray:
        """Return the thetas with their terms and angles in the order that results report."""
        return self.model.covariance.folded(thetas, self.fixed.theta, self.priors.relabellings)

    def with_coordinates(self, coordinates: Coordinates) -> Self:
        """Return the same posterior as a density in other coordinates."""
        return replace(self, likelihood=replace(self.likelihood, coordinates=coordinates))

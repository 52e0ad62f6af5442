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

    A model with a family uses this class directly, with `Evidence` as its likelihood. A Gaussian model uses the
    subclass `MarginalPosterior`.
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
        """Return a cheap local approximation to this log-density, and the likelihood's `Evaluation` at `point`.

        The approximation has the true value and gradient at `point`. Its log-likelihood is the quadratic that the
        gradient and Fisher information there give, and its prior is the true one.
        """
        origin = self.likelihood.at(self.prior(point[None])[1][0])

        def density(points: np.ndarray) -> np.ndarray:
            (log_priors, values, _), (gradient, information, _) = self.prior(points), origin.derivatives
            steps = origin.local_coordinates.towards(values)
            return log_priors + origin.value + np.einsum("ni,ni->n", steps, gradient - steps @ information / 2)

        return density, origin

    def thetas(self, points: np.ndarray) -> np.ndarray:
        """Convert the sampler's `points` to thetas, (count, parameters), which include the fixed parameters."""
        return self.coordinates.thetas(self.coordinates.unbounded(points)[0])

    def points(self, thetas: np.ndarray) -> np.ndarray:
        """Convert `thetas` to the sampler's points. If points have an extra coordinate for sigma2, it is set to 0."""
        return self.padded(self.coordinates.points(thetas))

    def padded(self, values: np.ndarray) -> np.ndarray:
        """Append a column of zeros to `values` if points have an extra coordinate for sigma2, which theta lacks."""
        return np.column_stack([values, np.zeros((len(values), self.dimensions - values.shape[1]))])

    def folded(self, thetas: np.ndarray) -> np.ndarray:
        """Return equivalent thetas as results report them: angles in standard intervals, and terms by rising range."""
        return self.model.covariance.folded(thetas, self.fixed.theta, self.priors.relabellings)

    def with_coordinates(self, coordinates: Coordinates) -> Self:
        """Return the same posterior as a density in other coordinates."""
        return replace(self, likelihood=replace(self.likelihood, coordinates=coordinates))

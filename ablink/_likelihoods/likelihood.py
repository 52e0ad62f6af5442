"""The one interface through which inference sees a model, whether its response is Gaussian or from a family.

A `Likelihood` is a function of the covariance's free parameters alone: beta, and sigma2 or the field, have been
maximised or integrated out. An `Evaluation` is its value at one point, with the gradient and information there, and
what was taken out. `profile` implements both for a Gaussian response, and `evidence` for a family.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar, NamedTuple, Self

import numpy as np

from ablink._covariance.coordinates import Coordinates
from ablink._covariance.steps import LocalCoordinates
from ablink._likelihoods.model import SpatialModel
from ablink._likelihoods.priors import ParameterValues


@dataclass
class SolveCount:
    """A running count of the likelihood evaluations that used exact kriging. Copies of a likelihood share one count."""

    exact_evaluations: int = 0


@dataclass(kw_only=True)
class Likelihood(ABC):
    """A model's log-likelihood in standard form, as a function of the unbounded values of its `coordinates`.

    Attributes:
        engine: The name of the engine that supplies the kriging weights.
        warning_texts: Warnings about the data that came to light when it was set up.
        precision: The smallest gain in log-likelihood that is worth searching for, given its numerical error.
    """

    model: SpatialModel
    coordinates: Coordinates
    fixed: ParameterValues
    engine: str = "exact"
    warning_texts: tuple[str, ...] = ()
    solve_count: SolveCount = field(default_factory=SolveCount)
    precision: ClassVar[float]

    @abstractmethod
    def __call__(self, values: np.ndarray) -> np.ndarray:
        """Return the log-likelihood at each row of unbounded values, without derivatives."""

    @abstractmethod
    def at(self, point: np.ndarray, near: "Evaluation | None" = None) -> "Evaluation":
        """Return the `Evaluation` at `point`, a vector of unbounded values.

        `near` is an earlier evaluation of the same data at nearby parameters, whose work may be reused.
        """

    def at_theta(self, theta: np.ndarray, near: "Evaluation | None" = None) -> "Evaluation":
        """Return the `Evaluation` at `theta`, after converting it to unbounded values. `near` is as for `at`."""
        return self.at(self.coordinates.values(theta[None])[0], near)

    def on_a_sample(self) -> Self | None:
        """Return a far quicker estimate of this likelihood from a sample of the sites, or None if there is none.

        It is accurate enough to rank an optimiser's starting values.
        """
        return None

    def coordinates_for_sampling(self, theta: np.ndarray) -> Coordinates:
        """Return the coordinates in which a posterior that lies near `theta` is best sampled."""
        return self.coordinates


class LocalDerivatives(NamedTuple):
    """A log-likelihood's gradient and Fisher information with respect to an optimiser's `LocalCoordinates`.

    `sigma2` is the gradient, in the same coordinates, of the sigma2 that maximises the likelihood at each theta. It is
    0 where sigma2 is not profiled out.
    """

    gradient: np.ndarray
    information: np.ndarray
    sigma2: np.ndarray


class Evaluation(ABC):
    """The result of evaluating a `likelihood` at `point`, the unbounded values of the free parameters of `theta`.

    Attributes:
        value: The log-likelihood.
        reliable: Whether the value is finite, and any iterations that gave it converged soundly.
        sigma2: The factor that multiplies the whole covariance matrix; 1 where the theta holds the variance.
        difference: The step for finite differences of the gradient, in standard errors of the parameters. Over it, the
            gradient changes by far more than its numerical noise.
    """

    value: float
    reliable: bool
    sigma2 = 1.0
    difference: ClassVar[float]

    def __init__(self, likelihood: Likelihood, point: np.ndarray) -> None:
        self.likelihood, self.model, self.coordinates = likelihood, likelihood.model, likelihood.coordinates
        self.point, self.theta = point, likelihood.coordinates.thetas(point[None])[0]

    @abstractmethod
    def derivatives_in(self, local_coordinates: LocalCoordinates, step: np.ndarray) -> LocalDerivatives:
        """Return the exact likelihood's derivatives at this point, with respect to `local_coordinates`.

        Those coordinates may have their origin elsewhere; `step` is this point's position in them.
        """

    @abstractmethod
    def beta(self) -> tuple[np.ndarray, np.ndarray]:
        """Return beta's estimate in standard form, and a square root of its covariance, which is 0 if it is fixed."""

    def moved(self, point: np.ndarray) -> "Evaluation":
        """Evaluate the same likelihood at another point."""
        return self.likelihood.at(point, self)

    def moved_to_theta(self, theta: np.ndarray) -> "Evaluation":
        """Evaluate the same likelihood at the point that stands for another theta."""
        return self.likelihood.at_theta(theta, self)

    def heights(self, points: np.ndarray) -> np.ndarray:
        """Return the same likelihood's values at some other points, without derivatives."""
        return self.likelihood(points)

    @cached_property
    def _origin(self) -> tuple[LocalCoordinates, LocalDerivatives]:
        local_coordinates = LocalCoordinates(self.coordinates, self.point)
        derivatives = LocalDerivatives(np.empty(0), np.eye(0), np.empty(0))
        if len(self.point):
            derivatives = self.derivatives_in(local_coordinates, np.zeros(len(self.point)))
        return local_coordinates.straightened(derivatives.information), derivatives

    @property
    def local_coordinates(self) -> LocalCoordinates:
        """The coordinates in which an optimiser steps from this point."""
        return self._origin[0]

    @property
    def derivatives(self) -> LocalDerivatives:
        """The derivatives in this point's own `local_coordinates`."""
        return self._origin[1]

    def slopes(self, local_coordinates: LocalCoordinates, step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the gradient of `value` and the Fisher information. The arguments are as for `derivatives_in`.

        If the engine is a network, this gradient is that of the network's likelihood, and not of the exact one.
        """
        at_origin = local_coordinates is self.local_coordinates or len(step) == 0
        return (self.derivatives if at_origin else self.derivatives_in(local_coordinates, step))[:2]

    def sigma2_sd(self, axes: np.ndarray) -> float:
        """Return the standard error of `sigma2`, including the part that comes from the uncertainty in theta.

        `axes @ axes.T` is the covariance matrix of theta's estimate in `local_coordinates`.
        """
        given_theta = 2 * self.sigma2**2 / self.model.n if self.likelihood.fixed.sigma2 is None else 0.0
        return float(np.sqrt(given_theta + np.sum((self.derivatives.sigma2 @ axes) ** 2)))

"""The parameter values that a result's predictions average over, in standard form."""

from typing import NamedTuple

import numpy as np

from ablink._covariance.kernel import Kernels
from ablink._diagnostics.outcome import BETA_PRIOR, Components, Outcome
from ablink._likelihoods.model import SpatialModel
from ablink._likelihoods.priors import NormalPrior


class Component(NamedTuple):
    """One set of values of the model's parameters, in standard form.

    `sigma2` multiplies the whole covariance matrix that `theta` defines. Given `theta` and `sigma2`, the regression
    coefficients are normal with mean `beta` and covariance `beta_root @ beta_root.T`.
    """

    theta: np.ndarray
    sigma2: float
    beta: np.ndarray
    beta_root: np.ndarray

    def residuals(self, values: np.ndarray) -> np.ndarray:
        """Return y - X beta, for rows of `values` that hold the p covariates and then the response."""
        p = len(self.beta)
        return values[:, p] - np.einsum("ij,j->i", values[:, :p], self.beta)

    def beta_spread(self, rows: np.ndarray) -> np.ndarray:
        """Return X @ `beta_root`, (rows, p), where X is the first p columns of `rows`.

        Multiplying the result by p independent standard normals gives a draw of X beta minus its mean.
        """
        return np.einsum("ij,jk->ik", rows[:, : len(self.beta)], self.beta_root)

    def beta_variance(self, rows: np.ndarray) -> np.ndarray:
        """Return the variance of each row's X beta that comes from the uncertainty of beta."""
        spread = self.beta_spread(rows)
        return np.einsum("ik,ik->i", spread, spread)


def standard_components(model: SpatialModel, components: Components) -> list[Component]:
    """Convert components from the user's units to standard form."""
    regression, named = model.regression, components.parameters
    thetas = model.covariance.stacked(named) / model.units
    return [
        Component(
            theta, model.standard_factor(sigma2) or 1.0, regression.standard_beta(beta), regression.standard_root(root)
        )
        for theta, sigma2, beta, root in zip(thetas, named["sigma2"], named["beta"], components.beta_root, strict=True)
    ]


def central_component(model: SpatialModel, components: Components) -> Components:
    """Return only the component whose covariance is most like the others'."""
    k = Kernels(model.covariance, model.covariance.stacked(components.parameters) / model.units).central()
    return Components({name: values[[k]] for name, values in components.parameters.items()}, components.beta_root[[k]])


def typical_dispersion(components: Components) -> float:
    """Return the harmonic mean of the components' negative binomial dispersions, or infinity for other responses.

    A count's variance is mu + mu^2 / dispersion, so the harmonic mean gives the components' average variance.
    """
    dispersions = components.parameters.get("dispersion")
    return np.inf if dispersions is None else float(1 / np.mean(1 / dispersions))


def beta_prior(model: SpatialModel, outcome: Outcome) -> NormalPrior | None:
    """Return the prior that the user gave for beta, in standard form, or None if there was none."""
    stored = outcome.groups.get(BETA_PRIOR)
    return NormalPrior(*model.regression.standard_prior(**stored)) if stored else None

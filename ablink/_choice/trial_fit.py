"""A model's likelihood at one theta, as model choice compares it with other models of the same data."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ablink._covariance.covariance import Blocks
from ablink._likelihoods.by_response import likelihood_of
from ablink._likelihoods.latent_model import AnyModel
from ablink._likelihoods.likelihood import Evaluation
from ablink._likelihoods.priors import ParameterValues
from ablink._optimise.fisher_scoring import fisher_scoring
from ablink._optimise.initial_values import initial_values
from ablink._optimise.modes import at_best_start
from ablink._support.algebra import standard_axes

_EP_TOLERANCE = 1e-3  # the mismatch at which expectation propagation stops


class TrialFit(NamedTuple):
    """A model with its likelihood evaluated at one theta. `fixed` holds the fixed parameters as the user gave them."""

    model: AnyModel
    fixed: Mapping[str, Any] | None
    evaluation: Evaluation

    @classmethod
    def at(cls, model: AnyModel, fixed: Any, theta: np.ndarray | None, near: Evaluation | None = None) -> "TrialFit":
        """Return the trial of `model` at `theta`, or at the best starting value if `theta` is None.

        `near` is an earlier evaluation at a similar theta, whose work may be reused.
        """
        likelihood = likelihood_of(model, ParameterValues.of_argument(fixed, "fixed", model), _EP_TOLERANCE)
        if theta is None:
            return cls(model, fixed, at_best_start(likelihood, initial_values(likelihood)))
        return cls(model, fixed, likelihood.at_theta(theta, near))

    def on(self, model: AnyModel, theta: np.ndarray | None = None) -> "TrialFit":
        """Return the trial of another model of the same data, at `theta` or else at this trial's theta."""
        return self.at(model, self.fixed, self.theta if theta is None else theta, self.evaluation)

    @property
    def theta(self) -> np.ndarray:
        return self.evaluation.theta

    @property
    def blocks(self) -> Blocks:
        """The trial's theta as dictionaries by parameter name: one for each term, and one for shared parameters."""
        return self.model.covariance.blocks(self.theta)

    @property
    def loglik(self) -> float:
        """The log-likelihood of the response as the user gave it, with the Jacobian of any transform or scaling."""
        return self.evaluation.value + self.model.log_jacobian

    def maximised(self, tolerance: float, steps: int) -> "TrialFit":
        """Return the trial after at most `steps` of Fisher scoring, which stops with `tolerance` nats left to gain."""
        return self._replace(evaluation=fisher_scoring(self.evaluation, tolerance, steps).evaluation)

    def predicted_loglik(self) -> float:
        """Return the log-likelihood that one step of Fisher scoring is predicted to reach."""
        gradient, information, _ = self.evaluation.derivatives
        return self.loglik + float(np.sum((gradient @ standard_axes(information)) ** 2)) / 2

    def beta(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the estimate of beta at this theta, and its standard errors, both in the user's units."""
        (mean, root), regression = self.evaluation.beta(), self.model.regression
        return regression.user_beta(mean), np.linalg.norm(regression.user_root(root), axis=1)

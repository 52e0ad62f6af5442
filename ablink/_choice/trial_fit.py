"""The likelihood and its derivatives at one theta, with one interface for a Gaussian response and for a family."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ablink._covariance.coordinates import Coordinates
from ablink._covariance.covariance import Blocks
from ablink._likelihoods import evidence, profile
from ablink._likelihoods.glm import maximum_likelihood_problem
from ablink._likelihoods.latent_model import AnyModel, LatentModel
from ablink._likelihoods.marginal_posterior import beta_given
from ablink._likelihoods.priors import ParameterValues, checked_values
from ablink._optimise import fisher_scoring, latent_starts, pilot
from ablink._optimise.initial_values import maximise_profile
from ablink._support.algebra import standard_axes

_EP_TOLERANCE = 1e-3  # the mismatch at which expectation propagation stops


def with_chosen_neighbors(model: AnyModel) -> AnyModel:
    """Return either kind of model with the order and neighbours that its pilot estimate chooses, if it needs one."""
    return (
        latent_starts.with_chosen_neighbors(model)
        if isinstance(model, LatentModel)
        else pilot.with_chosen_neighbors(model)
    )


class TrialFit(NamedTuple):
    """A model with its likelihood evaluated at one theta, as model choice compares them.

    `fixed` holds the fixed parameters as the user gave them.
    """

    model: AnyModel
    fixed: Mapping[str, Any] | None
    evaluation: profile.ProfilePoint | evidence.EvidencePoint

    @classmethod
    def at(
        cls,
        model: AnyModel,
        fixed: Mapping[str, Any] | None,
        theta: np.ndarray | None,
        similar: "TrialFit | None" = None,
    ) -> "TrialFit":
        """Return the trial of `model` at `theta`, or at a first guess if that is None.

        For a family, a `similar` trial of the same data starts expectation propagation, which saves some sweeps.
        """
        held = ParameterValues.of(checked_values(fixed, "fixed", model), model)
        coordinates = Coordinates.of(model.covariance, model.structure.scales, held.theta)
        if isinstance(model, LatentModel):
            problem, regression, _ = maximum_likelihood_problem(model, held.beta)
            theta = latent_starts.initial_theta(model, held.theta, regression) if theta is None else theta
            start = (
                similar.evaluation.start_for(problem)
                if similar and isinstance(similar.evaluation, evidence.EvidencePoint)
                else regression.start(problem, theta)
            )
            likelihood_by_ep = evidence.Evidence(problem, coordinates, start, _EP_TOLERANCE)
            return cls(model, fixed, evidence.EvidencePoint(likelihood_by_ep, coordinates.values(theta[None])[0]))
        likelihood = profile.ProfileLikelihood.exact(model, held)
        if theta is None:
            return cls(model, fixed, maximise_profile(likelihood, pilot.profile_starts(likelihood), steps=0).evaluation)
        return cls(model, fixed, profile.ProfilePoint(likelihood, coordinates.values(theta[None])[0]))

    def on(self, model: AnyModel, theta: np.ndarray | None = None) -> "TrialFit":
        """Return the trial of another model of the same data, at `theta` or else at this trial's theta."""
        return self.at(model, self.fixed, self.theta if theta is None else theta, self)

    @property
    def theta(self) -> np.ndarray:
        return self.evaluation.theta

    @property
    def blocks(self) -> Blocks:
        """The trial's theta by name."""
        return self.model.covariance.blocks(self.theta)

    @property
    def loglik(self) -> float:
        """The log-likelihood, with a Gaussian model's Jacobian back to the data's scale."""
        return self.evaluation.value + getattr(self.model, "log_jacobian", 0.0)

    @property
    def reliable(self) -> bool:
        """Whether the likelihood is finite and, for a family, expectation propagation has settled."""
        return bool(np.isfinite(self.evaluation.value)) and getattr(self.evaluation, "settled", True)

    def maximised(self, tolerance: float, steps: int) -> "TrialFit":
        """Return the trial after at most `steps` of Fisher scoring, which stops with `tolerance` nats left to gain."""
        start: Any = self.evaluation
        maximum = fisher_scoring.fisher_scoring(
            lambda point: start if point is start.point else start.moved(point), start.point, tolerance, steps
        )
        return self._replace(evaluation=maximum.evaluation)

    def slopes(self, local_coordinates: Any = None) -> tuple[np.ndarray, np.ndarray]:
        """Return the gradient and the information, in the trial's local coordinates or in others at the same point."""
        if len(self.evaluation.point) == 0:
            return np.empty(0), np.eye(0)
        return self.evaluation.slopes(
            local_coordinates or self.evaluation.local_coordinates, np.zeros(len(self.evaluation.point))
        )

    def predicted_loglik(self) -> float:
        """Return the log-likelihood that one step of Fisher scoring is predicted to reach."""
        gradient, information = self.slopes()
        return self.loglik + float(np.sum((gradient @ standard_axes(information)) ** 2)) / 2

    def beta(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the estimate of beta at this theta, and its standard errors, both in the user's units."""
        evaluation, regression = self.evaluation, self.model.regression
        if isinstance(evaluation, evidence.EvidencePoint):
            mean, root = evaluation.beta
        else:
            (mean,), (root,) = beta_given(
                evaluation.exact, np.array([evaluation.sigma2]), evaluation.profile.fixed.beta
            )
        return regression.user_beta(mean), np.linalg.norm(regression.user_root(root), axis=1)

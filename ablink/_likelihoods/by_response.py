"""Builds the likelihood and the posterior that suit a model's kind of response, Gaussian or from a family."""

from ablink._covariance.coordinates import Coordinates
from ablink._likelihoods.evidence import Evidence
from ablink._likelihoods.glm import GLMFit, maximum_likelihood_problem
from ablink._likelihoods.latent_model import LatentModel, LatentProblem
from ablink._likelihoods.likelihood import Likelihood
from ablink._likelihoods.marginal_posterior import MarginalPosterior
from ablink._likelihoods.model import GaussianModel, SpatialModel
from ablink._likelihoods.parameter_posterior import ParameterPosterior
from ablink._likelihoods.priors import ParameterValues, Priors
from ablink._likelihoods.profile import ProfileLikelihood


def likelihood_of(
    model: SpatialModel, fixed: ParameterValues, ep_tolerance: float = 1e-4, priors: Priors | None = None
) -> Likelihood:
    """Return a model's likelihood, computed with exact kriging weights and with the `fixed` values held.

    The free parameters range over their whole domain, or over the support of `priors` if those are given. For a family,
    expectation propagation stops once its measure of error, `EPApproximation.mismatch`, is within `ep_tolerance`; and
    with `priors` beta is integrated out instead of being maximised over.
    """
    whole_domain = Coordinates.of(model.covariance, model.structure.scales, fixed.theta)
    coordinates = priors.theta.coordinates if priors else whole_domain
    if isinstance(model, GaussianModel):
        return ProfileLikelihood(model=model, coordinates=coordinates, fixed=fixed)
    assert isinstance(model, LatentModel)
    problem, glm, warning_texts = maximum_likelihood_problem(model, fixed.beta)
    if priors:
        glm = GLMFit.of(problem := LatentProblem.of(model, fixed.beta, integrated=True, prior=priors.beta))
    return Evidence(
        model=model,
        coordinates=coordinates,
        fixed=fixed,
        warning_texts=tuple(warning_texts),
        problem=problem,
        glm=glm,
        tolerance=ep_tolerance,
    )


def posterior_of(likelihood: Likelihood, priors: Priors) -> ParameterPosterior:
    """Return the posterior of the covariance's parameters, for a `likelihood` that was built with these `priors`."""
    if isinstance(likelihood, ProfileLikelihood):
        return MarginalPosterior(likelihood, priors)
    return ParameterPosterior(likelihood, priors)

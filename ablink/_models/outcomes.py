"""Turns an estimate or a run of chains into the `Outcome` that a result holds: in the user's units, with warnings."""

from typing import Any

import numpy as np

from ablink._diagnostics import messages
from ablink._diagnostics.outcome import BETA_PRIOR, Check, Components, Outcome, in_user_units
from ablink._likelihoods.evidence import EvidencePoint
from ablink._likelihoods.expectation_propagation import not_converged_message
from ablink._likelihoods.latent_model import LatentModel
from ablink._likelihoods.profile import ProfilePoint
from ablink._mcmc.sampler import Conclusion, Run, Sampler
from ablink._optimise.standard_errors import Assessment
from ablink._results import stored_field
from ablink._surrogates.check import network_error


def estimate_outcome(assessment: Assessment, given: dict[str, Any], fallback: str) -> Outcome:
    """Return the `Outcome` of a maximum-likelihood fit: its estimates, standard errors, check and warnings.

    `given` holds the fixed parameters by name. They are reported exactly as given, with no rounding from a change of
    units. `fallback` says why the requested engine was not used, or is "".
    """
    estimate, thetas = assessment.evaluation, assessment.theta[None]
    model, likelihood, (beta, root) = estimate.model, estimate.likelihood, estimate.beta()
    named = in_user_units(model, thetas, np.array([estimate.sigma2]), beta[None])
    components = Components(named, model.regression.user_root(root[None]))
    params = {name: values[0].copy() if name == "beta" else float(values[0]) for name, values in named.items()}
    stderr = dict.fromkeys(params) | {"sigma2": estimate.sigma2_sd(assessment.axes) * model.regression.scale**2}
    stderr |= model.covariance.named((assessment.errors * model.units).tolist())
    stderr["beta"] = np.linalg.norm(components.beta_root[0], axis=1)
    groups: dict[str, Any] = {"params": params | given, "stderr": stderr}
    loglik = estimate.value + model.log_jacobian

    statistics = estimate.statistics if isinstance(estimate, ProfilePoint) else None
    skipped = [] if model.covariance.plain else assessment.undetermined
    warning_texts = messages.about_correlation(model, estimate.coordinates, thetas, statistics, skipped)
    warning_texts = [*likelihood.warning_texts, *warning_texts, *assessment.warning_texts]
    error = np.nan
    if isinstance(estimate, EvidencePoint):
        approximation = estimate.likelihood.approximation(assessment.theta, estimate.start)
        groups[stored_field.GROUP] = stored_field.store_gaussian(approximation.gaussian)
        loglik = approximation.unpenalised_value
        if not approximation.settled:
            warning_texts.append(not_converged_message("the estimate and its predictions are"))
        elif estimate.likelihood.refused and assessment.stalled:
            warning_texts.append(not_converged_message("the search stopped short, and its standard errors are"))
    elif isinstance(estimate, ProfilePoint) and likelihood.engine != "exact":
        error = network_error(estimate, assessment.axes)

    effort = likelihood.solve_count.exact_evaluations, fallback
    is_exact = likelihood.engine == "exact" and not model.covariance.latent
    check = Check.of_exact_route(*effort) if is_exact else Check.of_approximation(error, likelihood.engine, *effort)
    groups["search"] = {"loglik": loglik, "converged": assessment.converged}
    return Outcome(
        components, check, tuple(given), (*dict.fromkeys(warning_texts), *messages.about_check(check)), groups
    )


def posterior_outcome(
    sampler: Sampler[Any], run: Run, conclusion: Conclusion, given: dict[str, Any], remarks: list[str]
) -> Outcome:
    """Return the `Outcome` of a run of chains: its draws in the user's units, its check and its warnings.

    `given` holds the fixed parameters by name, and `remarks` are the summary's lines that have been collected so far.
    """
    target, draws, representative = sampler.target, run.draws, conclusion.components
    model, coordinates, regression = target.model, target.coordinates, target.model.regression
    shape, thetas = (sampler.settings.chains, sampler.settings.draws), target.folded(representative.thetas)
    parameters = in_user_units(model, thetas, representative.sigma2, representative.beta_mean)
    named = in_user_units(model, target.folded(draws.thetas), draws.sigma2, draws.beta)
    named = {name: values.reshape(*shape, *values.shape[1:]) for name, values in named.items()}
    for name, value in given.items():
        named[name][:] = value  # exactly as given, not through a change of units
    groups: dict[str, Any] = {"draws": named}
    if prior := target.priors.beta:
        root = regression.user_root(np.linalg.inv(np.linalg.cholesky(prior.precision)).T)
        groups[BETA_PRIOR] = {"mean": regression.user_beta(prior.mean), "root": root}

    held = [*given, *(model.covariance.names[k] for k in model.covariance.shares if not len(coordinates.free_shares))]
    moving = {name: values for name, values in model.covariance.unwrapped(named).items() if name not in held}
    if run.field and isinstance(model, LatentModel):
        moving["the field"] = run.field.traces.reshape(*shape, -1)
        remarks = [messages.field_diagnostics(moving["the field"]), *remarks]
        kept = run.field.kept[conclusion.groups]
        fields = run.field.values[conclusion.groups].take(model.graph.nodes, axis=2)
        groups[stored_field.GROUP] = stored_field.store_fields(model, kept, draws.beta[kept], fields)

    warning_texts = [
        *target.likelihood.warning_texts,
        *messages.about_check(conclusion.check),
        *messages.about_correlation(model, coordinates, thetas, conclusion.statistics),
        *messages.about_modes(model, np.array([mode.theta for mode in sampler.modes]), draws.thetas),
        *messages.about_limits(model, coordinates, draws.thetas, target.likelihood.engine),
        *messages.about_mixing(moving),
    ]
    components = Components(parameters, regression.user_root(conclusion.beta_roots))
    return Outcome(
        components, conclusion.check, tuple(given), tuple(dict.fromkeys(warning_texts)), groups, tuple(remarks)
    )

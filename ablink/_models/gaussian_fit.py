"""Maximum likelihood for a Gaussian response: Fisher scoring on the likelihood with beta and sigma2 profiled out."""

import math
from dataclasses import replace

import numpy as np

from ablink._covariance.starts import interior_start, rough_term_starts
from ablink._diagnostics import messages
from ablink._diagnostics.outcome import Check, Components, Outcome, in_user_units
from ablink._likelihoods.marginal_posterior import beta_given, draw_beta
from ablink._likelihoods.model import GaussianModel
from ablink._likelihoods.priors import ParameterValues, checked_values
from ablink._likelihoods.profile import ProfileLikelihood, ProfilePoint
from ablink._mcmc.settings import FitSettings
from ablink._optimise import standard_errors
from ablink._optimise.fisher_scoring import Maximum
from ablink._optimise.initial_values import check_enough_rows, cut_to_network_range, maximise_profile
from ablink._optimise.modes import further_modes, valley_depth
from ablink._optimise.pilot import profile_starts
from ablink._support.algebra import LARGEST_SD
from ablink._surrogates.check import discrepancy

_CHECK_DRAWS = 24  # at which a network's likelihood is compared with the exact one
_FIRST_STEPS = 7  # of Fisher scoring, after which a rival start that is still far below is given up


def _profile_likelihood(model: GaussianModel, settings: FitSettings, fixed: ParameterValues) -> ProfileLikelihood:
    """Return the profile likelihood to maximise: the exact one, or without `correct` that of a network that serves.

    The exact likelihood has a gradient, so it reaches its maximum in less time than a network takes to set up.
    """
    exact = ProfileLikelihood.exact(model, fixed)
    if settings.correct:
        model.structure.engines.check_suits(settings.engine)
        return exact
    if (network := model.structure.engines.network(settings.engine)) is None or not network.is_quick_with(fixed.theta):
        return exact
    cut = cut_to_network_range(model, settings.engine, exact.coordinates)
    if isinstance(cut, str):
        raise ValueError(f'{cut}; use correct=True or engine="exact"')
    return ProfileLikelihood(replace(exact.source, engine=settings.engine), cut, fixed)


def highest_maximum(profile: ProfileLikelihood) -> Maximum[ProfilePoint]:
    """Return the highest of the maxima that Fisher scoring reaches from several starts.

    The starts are the best initial value, any rise that lies along the ranges from its maximum, and for a sum a theta
    whose nugget is given to a rough term.
    """
    model, coordinates = profile.source.model, profile.coordinates
    maxima = [
        maximise_profile(profile, profile_starts(profile) if len(coordinates.free) else profile.fixed.theta[None])
    ]
    first = maxima[0].evaluation
    if coordinates.ridges:
        no_move = np.zeros(len(first.point))
        rises = further_modes(
            lambda moves: profile(first.local_coordinates.moved(moves)),
            no_move,
            first.value,
            coordinates.ridges,
            model.structure.site_count,
        )
        maxima += [
            maximise_profile(profile, coordinates.thetas(first.local_coordinates.moved(moves[None]))) for moves in rises
        ]
    inside = interior_start(model.covariance, first.theta, *model.structure.scales)
    for theta in rough_term_starts(model.covariance, inside, profile.fixed.theta):
        rival = maximise_profile(profile, theta[None], tolerance=0.1, steps=_FIRST_STEPS).evaluation
        if first.value > rival.value > first.value - valley_depth(model.structure.site_count):
            rival = maximise_profile(profile, rival.theta[None], tolerance=0.1, steps=20 - _FIRST_STEPS).evaluation
        if rival.value > first.value + 0.01:
            maxima.append(maximise_profile(profile, rival.theta[None]))
    return max(maxima, key=lambda maximum: maximum.evaluation.value)


def _network_error(estimate: ProfilePoint, axes: np.ndarray) -> float:
    """Return the sd of the network's error in the log-likelihood, over the estimate's sampling distribution."""
    source, fixed, rng = estimate.profile.source, estimate.profile.fixed, np.random.default_rng(0)
    n = source.model.n
    steps = (
        rng.normal(size=(_CHECK_DRAWS, axes.shape[1]))
        @ (axes / np.maximum(np.linalg.norm(axes, axis=0) / LARGEST_SD, 1)).T
    )
    thetas = estimate.profile.coordinates.thetas(
        estimate.local_coordinates.moved(steps) if len(estimate.point) else steps
    )
    statistics, sigma2 = source(thetas), np.full(_CHECK_DRAWS, estimate.sigma2)
    if fixed.sigma2 is None:
        sigma2 = statistics.squares(fixed.beta) / rng.chisquare(n, _CHECK_DRAWS)
    return discrepancy(n, draw_beta(n, thetas, statistics, sigma2, fixed.beta, rng), source.exact(thetas))


def fit_gaussian(model: GaussianModel, settings: FitSettings) -> Outcome:
    """Return a Gaussian model's maximum-likelihood estimate, with its standard errors, check and warnings."""
    given = checked_values(settings.fixed, "fixed", model)
    fixed = ParameterValues.of(given, model)
    check_enough_rows(model, fixed)
    profile = _profile_likelihood(model, settings, fixed)
    assessment, source = (
        standard_errors.assess_estimate(model, highest_maximum(profile), profile.source.engine),
        profile.source,
    )
    estimate, sigma2 = assessment.evaluation, np.array([assessment.evaluation.sigma2])
    beta, root = beta_given(estimate.whitened, sigma2, fixed.beta)
    components = Components(in_user_units(model, assessment.thetas, sigma2, beta), model.regression.user_root(root))
    variance_given_theta = 2 * estimate.sigma2**2 / model.n if fixed.sigma2 is None else 0.0
    variance_through_theta = (
        np.sum((estimate.derivatives.sigma2 @ assessment.axes) ** 2) if len(estimate.point) else 0.0
    )
    groups = assessment.outcome_groups(model, components, given, estimate.value + model.log_jacobian)
    if not model.covariance.has_variance:
        groups["stderr"]["sigma2"] = (
            math.sqrt(variance_given_theta + variance_through_theta) * model.regression.scale**2
        )

    skipped = [] if model.covariance.plain else assessment.undetermined
    warning_texts = (
        messages.about_correlation(model, profile.coordinates, assessment.thetas, estimate.whitened, skipped)
        + assessment.warning_texts
    )
    fallback = "" if settings.correct or source.engine == settings.engine else model.structure.engines.why_no_network
    if source.engine == "exact":
        check = Check.of_exact_route(source.solve_count.exact_evaluations, fallback)
    else:
        error = _network_error(estimate, assessment.axes)
        check = Check.of_approximation(error, source.engine, source.solve_count.exact_evaluations, fallback)
    return Outcome(
        components, check, tuple(given), (*dict.fromkeys(warning_texts), *messages.about_check(check)), groups
    )

"""The one way through inference, for every kind of model. `estimate` serves `GP.fit`, and `sample` serves `GP.sample`.

`sample` builds the posterior, finds its modes, warms up, freezes a plan, runs it, checks the run and diagnoses it.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from ablink._choice.choosing import ChosenModel, diagnose
from ablink._choice.trial_fit import TrialFit
from ablink._covariance.starts import interior_start, rough_term_starts
from ablink._diagnostics import messages
from ablink._diagnostics.outcome import Outcome
from ablink._likelihoods.by_response import likelihood_of, posterior_of
from ablink._likelihoods.likelihood import Evaluation, Likelihood
from ablink._likelihoods.marginal_posterior import MarginalPosterior
from ablink._likelihoods.model import SpatialModel
from ablink._likelihoods.parameter_posterior import ParameterPosterior
from ablink._likelihoods.priors import ParameterValues, Priors, checked_values
from ablink._likelihoods.profile import ProfileLikelihood
from ablink._likelihoods.sharded_model import shard_over_workers
from ablink._mcmc.gaussian_sampler import GaussianSampler
from ablink._mcmc.latent_sampler import LatentSampler
from ablink._mcmc.sampler import Conclusion, Run, Sampler
from ablink._mcmc.settings import FitSettings, SampleSettings
from ablink._models.outcomes import estimate_outcome, posterior_outcome
from ablink._optimise.fisher_scoring import Maximum
from ablink._optimise.initial_values import initial_values
from ablink._optimise.modes import (
    at_best_start,
    first_maximum,
    highest_first,
    maxima_along_ridges,
    rival_maxima,
)
from ablink._optimise.posterior_modes import Mode, find_modes
from ablink._optimise.standard_errors import assess_estimate
from ablink._results.misfit import with_misfit_warnings
from ablink._support.errors import Singular
from ablink._support.limits import check_memory
from ablink._support.progress import progress_bar
from ablink._surrogates.methods import corrected_methods
from ablink._surrogates.training import SurrogateMethod

_SAMPLING_EP_TOLERANCE = 0.01  # the mismatch that expectation propagation may leave where it only guides the chains
_LEAST_ESS_SHARE = 1 / 8  # effective draws for each draw, below which a run is repeated
_FEWEST_TO_JUDGE = 100  # draws in a chain, below which its ESS says too little for that
_MOST_REPEATS = 2
_TOO_SINGULAR = "the likelihood was too nearly singular for a surrogate"


def estimate(chosen: ChosenModel, settings: FitSettings, executor: Any = None) -> Outcome:
    """Return the maximum-likelihood estimate, with its standard errors, check and warnings."""
    with shard_over_workers(chosen.model, executor) as (model, _):
        given, fixed = _fixed_values(model, settings)
        likelihood, fallback = _by_engine(likelihood_of(model, fixed), settings)
        assessment = assess_estimate(highest_maximum(likelihood))
        outcome = estimate_outcome(assessment, given, fallback)
    trial = TrialFit.at(chosen.model, settings.fixed, assessment.evaluation.theta, near=assessment.evaluation)
    return with_misfit_warnings(chosen.model, diagnose(chosen, trial, outcome))


def sample(chosen: ChosenModel, settings: SampleSettings, rng: np.random.Generator, executor: Any = None) -> Outcome:
    """Return draws from the posterior, with their check and warnings."""
    if settings.sampler != "auto" and chosen.model.covariance.latent:
        raise ValueError(f'sampler="{settings.sampler}" is the paper\'s, for a Gaussian response; leave it out')
    count = settings.draws * settings.chains
    check_memory(240 * count * (len(chosen.model.units) + chosen.model.p), f"{count:,} draws", "ask for fewer")
    with (
        shard_over_workers(chosen.model, executor) as (model, executor),
        progress_bar(settings.progress, count, "Finding the posterior", "draw") as bar,
    ):
        given, fixed = _fixed_values(model, settings)
        priors = Priors.of(settings.priors, model, fixed)
        likelihood, fallback = _by_engine(likelihood_of(model, fixed, _SAMPLING_EP_TOLERANCE, priors), settings)
        init = ParameterValues.of_argument(settings.init, "init", model)
        target, modes = find_modes(posterior_of(likelihood, priors), init.theta)

        samplers, why_no_network = _samplers(target, modes, settings, rng, executor, bar)
        fallbacks, remarks = [fallback, why_no_network], list[str]()
        for sampler in samplers:
            try:
                run, conclusion, repeats = _planned_run(sampler)
            except (Singular, np.linalg.LinAlgError):
                if sampler is samplers[-1]:
                    raise
                fallbacks += [] if _TOO_SINGULAR in fallbacks else [_TOO_SINGULAR]
                continue
            check = conclusion.check
            fallbacks.append(check.fallback)
            if check.passed or sampler is samplers[-1]:
                break
            fallbacks.append(f"{check.method} failed its test by an error of {check.error:.2g} nats")
            remarks = [messages.REPEATED_MORE_EXACTLY]

        check = replace(check, fallback="; ".join(filter(None, fallbacks)))
        remarks += messages.about_repeats(repeats)
        outcome = posterior_outcome(sampler, run, conclusion._replace(check=check), given, remarks)
    trial = TrialFit.at(chosen.model, settings.fixed, modes[0].theta, near=modes[0].evaluation)
    return with_misfit_warnings(chosen.model, diagnose(chosen, trial, outcome))


def _planned_run(sampler: Sampler[Any]) -> tuple[Run, Conclusion, int]:
    """Warm up, run the chains and check them. Returns the run, its conclusion, and how often it was repeated.

    A run whose effective sample size is too low is discarded as further warm-up, and is repeated with a better plan, at
    most twice. A run is never lengthened until its diagnostics pass.
    """
    plan, repeats = sampler.warm_up(), 0
    run, settings = sampler.run(plan), sampler.settings
    enough = _LEAST_ESS_SHARE * settings.draws * settings.chains
    while repeats < _MOST_REPEATS and settings.draws >= _FEWEST_TO_JUDGE and sampler.least_ess(run) < enough:
        if (better := sampler.replanned(plan, run, last=repeats + 1 == _MOST_REPEATS)) is None:
            break
        plan, run, repeats = better, sampler.run(better), repeats + 1
    return run, sampler.conclude(plan, run), repeats


def _samplers(
    target: ParameterPosterior, modes: list[Mode], settings: SampleSettings, *resources: Any
) -> tuple[list[Sampler[Any]], str]:
    """Return the samplers to try in turn until one passes its check, and a text on why no network is used (or "").

    `resources` are the random generator, executor and progress bar that every sampler takes. The last sampler uses no
    surrogate.
    """
    if not isinstance(target, MarginalPosterior):
        return [LatentSampler(target, modes, settings, *resources)], ""
    methods, why_no_network = list[SurrogateMethod](), ""
    if target.likelihood.engine == "exact" and len(target.coordinates.free):
        if settings.correct and settings.engine != "exact":
            methods, why_no_network = corrected_methods(target, settings.engine, modes[0].theta)
        if settings.sampler == "auto":
            methods.append(SurrogateMethod())  # its surrogates only help to fit the proposal
    return [
        GaussianSampler(target, modes, settings, *resources, method=method) for method in (*methods, None)
    ], why_no_network


def highest_maximum(likelihood: Likelihood) -> Maximum[Evaluation]:
    """Return the highest of the likelihood's maxima that Fisher scoring reaches.

    The first search starts from the best initial value. A Gaussian likelihood is cheap enough for more searches. For a
    sum of terms, one starts where the shortest-range term has a low smoothness and takes over most of the nugget.
    Others start from any further peak that is met while doubling or halving a range.
    """
    model, precision = likelihood.model, likelihood.precision
    first = first_maximum(at_best_start(likelihood, initial_values(likelihood)), precision)
    if model.covariance.latent:
        return first
    inside = interior_start(model.covariance, first.evaluation.theta, *model.structure.scales)
    rivals = rough_term_starts(model.covariance, inside, likelihood.fixed.theta)
    best = highest_first([first, *rival_maxima(first.evaluation, rivals, precision, depth=-0.01)])[0]
    return highest_first([best, *maxima_along_ridges(best.evaluation, precision)])[0]


def _fixed_values(model: SpatialModel, settings: FitSettings) -> tuple[dict[str, Any], ParameterValues]:
    """Return the parameters that the user fixed, twice: by name in the user's units, and in standard form.

    Raises ValueError if the data have fewer rows than there are free parameters.
    """
    given = checked_values(settings.fixed, "fixed", model)
    fixed = ParameterValues.of(given, model)
    count = int(np.isnan(fixed.theta).sum()) + (fixed.sigma2 is None) + (model.p if fixed.beta is None else 0)
    if model.n < count:
        raise ValueError(f"{model.n} rows are fewer than the {count} free parameters; add data, or fix some parameters")
    return given, fixed


def _by_engine(exact: Likelihood, settings: FitSettings) -> tuple[Likelihood, str]:
    """Return the likelihood to use, and a text on why the requested network could not be used (or "").

    The likelihood is `exact`, unless `settings.correct` is False and the network of `settings.engine` can serve this
    model. It is then that network's likelihood, with no correction.
    """
    if not isinstance(exact, ProfileLikelihood):
        return exact, ""
    engines = exact.model.structure.engines
    engines.check_suits(settings.engine)
    likelihood = exact if settings.correct else exact.by_raw_network(settings.engine)
    return likelihood, "" if settings.correct or likelihood.engine == settings.engine else engines.why_no_network

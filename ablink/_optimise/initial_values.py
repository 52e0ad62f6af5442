"""The thetas from which searches start, for a Gaussian response and for a family.

One isotropic term starts from a grid of guesses, and any other covariance from the `pilot` estimate.
A family starts from a Gaussian working model, whose response estimates each row's linear predictor from that row alone,
as an empirical logit does.
"""

import numpy as np

from ablink._covariance import starts
from ablink._covariance.parameters import KINDS, Kind
from ablink._likelihoods.by_response import likelihood_of
from ablink._likelihoods.evidence import Evidence
from ablink._likelihoods.glm import LARGEST_STARTING_VARIANCE
from ablink._likelihoods.latent_model import AnyModel, LatentModel
from ablink._likelihoods.likelihood import Likelihood
from ablink._likelihoods.model import GaussianModel
from ablink._likelihoods.priors import ParameterValues
from ablink._optimise.fisher_scoring import fisher_scoring
from ablink._optimise.modes import at_best_start
from ablink._optimise.pilot import guided_by, pilot, roughly_maximised, unexplained_variance

_VARIANCE_LIMITS = 0.1, LARGEST_STARTING_VARIANCE  # of a family's starting sigma2, on the link's scale
_SMOOTHEST_START = 1.2  # the largest nu that a family starts from
_TRIAL_STEPS = 10  # of Fisher scoring, for each order or orientation of the terms
_SAMPLE_STEPS = 3  # of Fisher scoring on a sample; more would fit its noise


def initial_values(likelihood: Likelihood) -> np.ndarray:
    """Return thetas, as rows, from which to maximise a likelihood or its posterior."""
    model = likelihood.model
    if len(likelihood.coordinates.free) == 0:
        return likelihood.coordinates.thetas(np.empty((1, 0)))
    if isinstance(likelihood, Evidence):
        return (_from_working_model(likelihood) if model.pilot is None else model.pilot)[None]
    assert isinstance(model, GaussianModel)
    if len(model.covariance.terms) == 1 and model.covariance.isotropic and model.pilot is None:
        return _improved_on_a_sample(likelihood, _single_term_starts(model))
    inside = starts.interior_start(model.covariance, pilot(model), *model.structure.scales)
    return _suited_to_fixed_values(likelihood, np.array([pilot(model), inside]))


def _single_term_starts(model: GaussianModel) -> np.ndarray:
    """Return starting thetas for one isotropic term, as rows: the usual grid, and one with a very short range.

    That range is the 1% quantile of the distances from a site to its nearest neighbour. If a survey revisits nearly the
    same spots, the highest maximum can lie there, and a search from the grid would not reach it.
    """
    structure, variance = model.structure, unexplained_variance(model)
    guesses = starts.first_guesses(model.covariance, {"phi": 1.0}, structure.scales.spacing, variance)
    closest = np.quantile(max(structure.panels, key=lambda panel: panel.sites.n).sites.nearest, 0.01)
    short = {"phi": max(closest, structure.frame.tolerance), "nu": 1.5, "r": 0.9}
    return np.vstack([guesses, model.covariance.theta([short], {"sigma2": variance})])


def _improved_on_a_sample(likelihood: Likelihood, guesses: np.ndarray) -> np.ndarray:
    """Return a better start, (1, parameters), by a few Fisher scoring steps on a subsample of the sites.

    The steps begin at the best row of `guesses`. All the `guesses` are returned instead if the sites are too few to
    subsample, or if the likelihood of all the sites is singular at the new start.
    """
    if (sample := likelihood.on_a_sample()) is None:
        return guesses
    theta = roughly_maximised(sample, guesses, _SAMPLE_STEPS).theta[None]
    return theta if np.isfinite(likelihood(likelihood.coordinates.values(theta))[0]) else guesses


def _suited_to_fixed_values(likelihood: Likelihood, thetas: np.ndarray) -> np.ndarray:
    """Return starting thetas, as rows, that agree best with the parameters that the user has fixed.

    `thetas` come from the pilot estimate, which ignores fixed values, so those may suit its terms better in another
    order or orientation. Each alternative is fitted briefly, and the best fit is returned. With no alternative, or
    nothing fixed in any term, `thetas` are returned unchanged.
    """
    covariance, fixed, inside = likelihood.model.covariance, likelihood.fixed.theta, thetas[-1]
    if all(np.isnan(fixed[columns]).all() for columns in covariance.columns):
        return thetas
    alike = covariance.relabellings(fixed)
    orders = {min(tuple(order[same]) for same in alike) for order in covariance.relabellings()}
    options = [thetas[:, list(order)] for order in sorted(orders)]
    options += [start[None] for start in starts.exchanged_term_starts(covariance, inside, covariance.relabellings())]
    options += [start[None] for start in starts.reoriented_starts(covariance, inside, fixed)]
    if len(options) == 1:
        return thetas
    estimates = [roughly_maximised(likelihood, option, _TRIAL_STEPS) for option in options]
    return max(estimates, key=lambda estimate: estimate.value).theta[None]


def working_model(model: LatentModel) -> GaussianModel:
    """Return a Gaussian model whose response is a rough estimate of each row's linear predictor.

    That response has about the same spatial correlation as the latent field, with a large nugget added.
    """
    structure = model.structure
    working_response = model.family.initial_etas(model.y, structure.rows.sizes)
    # A trace of noise leaves something to model when the covariates reproduce them.
    working_response[structure.places.summing_order(model.y)] += np.random.default_rng(0).normal(0, 1e-3, model.n)
    return GaussianModel(structure.gaussian(), working_response, model.working_pilots.get(structure.form))


def _as_latent(model: LatentModel, terms: list[dict[str, float]], shared: dict[str, float]) -> np.ndarray:
    """Return a latent model's theta from the parameters of the working model's `terms`, and those in `shared`.

    A latent field has no nugget, so the terms' shares of the variance are rescaled to add up to 1. `shared` holds
    sigma2 and any dispersion, by name.
    """
    signal = np.sum([values["r"] for values in terms])
    return model.covariance.theta([values | {"r": values["r"] / signal} for values in terms], shared)


def _not_too_smooth(values: dict[str, float]) -> dict[str, float]:
    """Return one term's parameters, by name, with the smoothness nu capped and the ranges lengthened to compensate.

    The approximate likelihood is too high for a very smooth field, and a search that began at one would stay there.
    """
    excess = max(values["nu"] / _SMOOTHEST_START, 1)
    ranges = {stem: length * excess**0.5 for stem, length in values.items() if KINDS[stem] is Kind.RANGE}
    return values | ranges | {"nu": values["nu"] / excess}


def _interior_terms(working: GaussianModel, theta: np.ndarray) -> list[dict[str, float]]:
    """Return each term's parameters by name, from the working model's `theta` with extreme values pulled in."""
    covariance = working.covariance
    return covariance.blocks(starts.interior_start(covariance, theta, *working.structure.scales)).terms


def _from_working_model(evidence: Evidence) -> np.ndarray:
    """Return a family's starting theta from a few scoring steps on the working model."""
    model, fixed, working = evidence.model, evidence.fixed.theta, working_model(evidence.model)
    held = working.covariance.theta([values | {"r": np.nan} for values in model.covariance.blocks(fixed).terms], {})
    profile = likelihood_of(working, ParameterValues(held, None, None))
    estimate = fisher_scoring(at_best_start(profile, initial_values(profile)), tolerance=0.1, steps=6).evaluation
    terms = _interior_terms(working, estimate.theta)
    variance, signal = estimate.sigma2 * working.regression.scale**2, sum(values["r"] for values in terms)
    # This is roughly the slope of a working response's mean against the true linear predictor.
    slope = np.mean(-np.expm1(-2.2 * evidence.glm.curvatures))
    sigma2 = float(np.clip(signal * variance / (slope**2 + 1e-9), *_VARIANCE_LIMITS))
    dispersion = float(np.clip(1.5 / ((1 - signal) * variance), 0.3, 10))
    if np.isnan(fixed[model.covariance.smoothnesses]).all():
        terms = list(map(_not_too_smooth, terms))
    return _as_latent(model, terms, {"sigma2": sigma2, "dispersion": dispersion})


def with_chosen_neighbors(model: AnyModel) -> AnyModel:
    """Return the model with its order and neighbours chosen under the pilot estimate of its covariance.

    The model is returned unchanged if that choice does not depend on the parameters, or has been made already.
    """
    if not model.structure.needs_guide:
        return model
    if isinstance(model, GaussianModel):
        return guided_by(model, pilot(model))
    working = working_model(model)
    model.working_pilots[model.structure.form] = theta = pilot(working)
    shared = dict.fromkeys(model.covariance.shared, 1.0)
    return guided_by(model, _as_latent(model, working.covariance.blocks(theta).terms, shared))


def latent_start_with_another_term(model: LatentModel, shared: dict[str, float]) -> np.ndarray:
    """Return a starting theta for a model that has just gained a term.

    The terms are the working model's pilot estimate, and `shared` holds the variance and any dispersion.
    """
    working = working_model(model)
    return _as_latent(model, list(map(_not_too_smooth, _interior_terms(working, pilot(working)))), shared)

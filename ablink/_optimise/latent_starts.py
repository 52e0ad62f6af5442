"""Initial values for a family's covariance, from a Gaussian working model.

The working response estimates each row's linear predictor from that row alone, as an empirical logit does.
"""

import numpy as np

from ablink._covariance.parameters import KINDS, Kind
from ablink._covariance.starts import interior_start
from ablink._likelihoods.glm import LARGEST_STARTING_VARIANCE, GLMFit
from ablink._likelihoods.latent_model import LatentModel
from ablink._likelihoods.model import GaussianModel
from ablink._likelihoods.priors import ParameterValues
from ablink._likelihoods.profile import ProfileLikelihood
from ablink._optimise import pilot
from ablink._optimise.initial_values import maximise_profile

_VARIANCE_LIMITS = 0.1, LARGEST_STARTING_VARIANCE  # of the starting sigma2, on the link's scale
_SMOOTHEST_START = 1.2  # the largest nu to start from


def working_model(model: LatentModel) -> GaussianModel:
    """Return a Gaussian model of the working responses: about the field's correlation, under a large nugget."""
    structure = model.structure
    working_response = model.family.initial_etas(model.y, structure.rows.sizes)
    # A trace of noise leaves something to model when the covariates reproduce them.
    working_response[structure.places.summing_order(model.y)] += np.random.default_rng(0).normal(0, 1e-3, model.n)
    return GaussianModel(structure.gaussian(), working_response, model.working_pilots.get(structure.form))


def _as_latent(model: LatentModel, terms: list[dict[str, float]], shared: dict[str, float]) -> np.ndarray:
    """Return a family's theta from the working model's `terms`, whose shares are rescaled to leave no nugget."""
    signal = np.sum([values["r"] for values in terms])
    return model.covariance.theta([values | {"r": values["r"] / signal} for values in terms], shared)


def _not_too_smooth(values: dict[str, float]) -> dict[str, float]:
    """Return a term's values with nu capped, and its ranges lengthened to make up for that.

    The approximate likelihood overrates a very smooth field, and a search that began at one would stay there.
    """
    excess = max(values["nu"] / _SMOOTHEST_START, 1)
    ranges = {stem: length * excess**0.5 for stem, length in values.items() if KINDS[stem] is Kind.RANGE}
    return values | ranges | {"nu": values["nu"] / excess}


def _interior_terms(working: GaussianModel, theta: np.ndarray) -> list[dict[str, float]]:
    """Return the terms of the working model's estimate `theta`, moved away from any extremes."""
    return working.covariance.blocks(interior_start(working.covariance, theta, *working.structure.scales)).terms


def _from_working(model: LatentModel, fixed: np.ndarray, regression: GLMFit) -> np.ndarray:
    """Return a family's starting theta from a few scoring steps on the working model. `fixed` is NaN where free."""
    working = working_model(model)
    held = working.covariance.theta([values | {"r": np.nan} for values in model.covariance.blocks(fixed).terms], {})
    profile = ProfileLikelihood.exact(working, ParameterValues(held, None, None))
    estimate = maximise_profile(profile, pilot.profile_starts(profile), tolerance=0.1, steps=6).evaluation
    terms = _interior_terms(working, estimate.theta)
    variance, signal = estimate.sigma2 * working.regression.scale**2, sum(values["r"] for values in terms)
    # This is roughly the slope of a working response's mean against the true linear predictor.
    slope = np.mean(-np.expm1(-2.2 * regression.curvatures))
    sigma2 = float(np.clip(signal * variance / (slope**2 + 1e-9), *_VARIANCE_LIMITS))
    dispersion = float(np.clip(1.5 / ((1 - signal) * variance), 0.3, 10))
    if np.isnan(fixed[model.covariance.smoothnesses]).all():
        terms = list(map(_not_too_smooth, terms))
    return _as_latent(model, terms, {"sigma2": sigma2, "dispersion": dispersion})


def with_chosen_neighbors(model: LatentModel) -> LatentModel:
    """Return the model with the order and neighbours that the working model's pilot estimate gives, if it needs any."""
    if not model.structure.needs_guide:
        return model
    working = working_model(model)
    model.working_pilots[model.structure.form] = theta = pilot.pilot(working)
    shared = dict.fromkeys(model.covariance.shared, 1.0)
    return pilot.guided_by(model, _as_latent(model, working.covariance.blocks(theta).terms, shared))


def initial_theta(model: LatentModel, fixed: np.ndarray, regression: GLMFit) -> np.ndarray:
    """Return the theta that a search starts from: the model's pilot estimate, or else one from the working model."""
    return _from_working(model, fixed, regression) if model.pilot is None else model.pilot


def with_another_term(model: LatentModel, shared: dict[str, float]) -> np.ndarray:
    """Return a starting theta for a model that has just gained a term.

    The terms are the working model's pilot estimate, and `shared` holds the variance and any dispersion.
    """
    working = working_model(model)
    return _as_latent(model, list(map(_not_too_smooth, _interior_terms(working, pilot.pilot(working)))), shared)

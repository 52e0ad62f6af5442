"""The pilot estimate: a rough maximum-likelihood theta, with nothing fixed, few neighbours and a subsample of sites.

The pilot serves as the guide, the covariance that chooses the neighbours, and it starts the main search. It begins with
one term and adds the others in turn, each from several guesses. Whenever the covariance changes shape, the neighbours
are chosen again; Vecchia's likelihoods are densities of the same data whatever the neighbours, so they can be compared.
"""

from typing import NamedTuple, TypeVar

import numpy as np

from ablink._covariance import starts
from ablink._covariance.coordinates import Coordinates, Scales
from ablink._covariance.covariance import Blocks
from ablink._covariance.forms import Form, form_of
from ablink._covariance.kernel import Kernels
from ablink._likelihoods.by_response import likelihood_of
from ablink._likelihoods.likelihood import Evaluation, Likelihood
from ablink._likelihoods.model import GaussianModel, SpatialModel
from ablink._likelihoods.priors import ParameterValues
from ablink._optimise.fisher_scoring import fisher_scoring
from ablink._optimise.modes import at_best_start

_NEIGHBORS, _SUBSAMPLE_SITES = 16, 16_000  # the pilot's m at most, and the size of its subsample
# The most times that neighbours are chosen; and the change in the log of a ratio of axes below which a shape is final.
_ROUNDS, _SHAPE_TOLERANCE = 4, 0.25
_TRIAL_STEPS, _STEPS, _TOLERANCE = 5, 15, 0.05  # scoring steps for a guess and for the best one; nats still to gain
_GUIDE_ROUNDING = 1 / 32  # of a guide's unbounded values, so that a change of units keeps the same neighbours

Model = TypeVar("Model", bound=SpatialModel)


class PilotEstimate(NamedTuple):
    """The estimates of the terms that have been fitted so far, and the sites' spacing and extent in that fit."""

    blocks: Blocks
    scales: Scales


def unexplained_variance(model: GaussianModel) -> float:
    """Return a guess at sigma2 in standard form: the residuals' variance of 1, less that of a typical known error."""
    known = model.readings.variances
    return 1.0 if known is None else max(1 - float(np.median(known)), 0.1)


def _cheap_profile(model: GaussianModel, form: Form, guide: np.ndarray) -> Likelihood:
    """Return a quick profile likelihood for the covariance `form`: on a subsample of sites, with few neighbours.

    The neighbours are chosen under the covariance whose theta is `guide`.
    """
    m = min(model.structure.m, _NEIGHBORS)
    structure = model.structure.guided(guide, m=m, form=form, sample_size=_SUBSAMPLE_SITES)
    return likelihood_of(model := model.on(structure), ParameterValues.of({}, model))


def roughly_maximised(profile: Likelihood, thetas: np.ndarray, steps: int) -> Evaluation:
    """Return the point that at most `steps` of Fisher scoring reach from the best of `thetas`."""
    tolerance = _TOLERANCE * profile.model.structure.exact.scale_up
    return fisher_scoring(at_best_start(profile, thetas), tolerance, steps).evaluation


def _shape_change(profile: Likelihood, old: np.ndarray, new: np.ndarray) -> float:
    """Return how much the terms' anisotropy differs between the thetas `old` and `new`; 0 if not at all.

    For each term, take the linear map from its old scaled coordinates to its new ones. The result is the largest log
    condition number of those maps, so scaling all of a term's ranges alike does not count.
    """
    before, after = Kernels(profile.coordinates.covariance, np.array([old, new])).metrics
    return float(np.log(np.linalg.cond(after @ np.linalg.inv(before))).max())


def _refined(model: GaussianModel, form: Form, theta: np.ndarray) -> PilotEstimate:
    """Return the estimate reached from `theta` by choosing the neighbours and maximising the likelihood, in turns.

    The turns end when the estimated anisotropy, on which the choice of neighbours depends, hardly changes.
    """
    for _ in range(_ROUNDS):
        profile, guide = _cheap_profile(model, form, theta), theta
        theta = roughly_maximised(profile, theta[None], _STEPS).theta
        if profile.coordinates.covariance.isotropic or _shape_change(profile, guide, theta) < _SHAPE_TOLERANCE:
            break
    return PilotEstimate(profile.coordinates.covariance.blocks(theta), profile.coordinates.scales)


def _first_term(model: GaussianModel, form: Form) -> PilotEstimate:
    """Return the pilot estimate of a `form` that has one term, from the best of several guesses at its anisotropy."""
    covariance, variance = model.structure.guided(None, form=form).covariance, unexplained_variance(model)
    trials = []
    for aspect in starts.aspects(covariance, model.structure.direction_of_strings()):
        guide = starts.first_guesses(covariance, aspect, dict.fromkeys(aspect, 1.0), 1.0)[0]
        profile = _cheap_profile(model, form, guide)
        guesses = starts.first_guesses(covariance, aspect, profile.coordinates.scales.spacing, variance)
        trials.append(roughly_maximised(profile, guesses, 2))
    return _refined(model, form, max(trials, key=lambda trial: trial.value).theta)


def add_term(model: GaussianModel, form: Form, previous: PilotEstimate) -> PilotEstimate:
    """Return the pilot estimate of `form`, from the `previous` estimate of all its terms but the last."""
    covariance = model.structure.guided(None, form=form).covariance
    trials, profile = [], None
    for guess in starts.with_another_term(covariance, previous.blocks, *previous.scales):
        if profile is None or covariance.terms[-1].separate_axes:  # guesses differ in shape only in time and height
            profile = _cheap_profile(model, form, guess)
        trials.append(roughly_maximised(profile, guess[None], _TRIAL_STEPS))
    return _refined(model, form, max(trials, key=lambda trial: trial.value).theta)


def _estimate_term_by_term(model: GaussianModel) -> np.ndarray:
    """Return the pilot's theta, with its terms in the order of the model's form."""
    covariance = model.covariance
    # The richest terms go first, since they take up the structure that a plainer one would be bent by.
    order = sorted(range(len(covariance.terms)), key=lambda k: -len(covariance.terms[k].stems))
    kinds = [covariance.terms[k].anisotropy for k in order]
    estimate = _first_term(model, form_of(kinds[:1]))
    for count in range(2, len(order) + 1):
        estimate = add_term(model, form_of(kinds[:count]), estimate)
    terms, shared = estimate.blocks
    theta = covariance.theta([terms[k] for k in np.argsort(order)], shared)
    return covariance.folded(theta[None], np.full(len(theta), np.nan), covariance.relabellings())[0]


def pilot(model: GaussianModel) -> np.ndarray:
    """Return the model's pilot theta, which is estimated at the first call and kept on the model."""
    if model.pilot is None:
        model.pilot = _estimate_term_by_term(model)
    return model.pilot


def guided_by(model: Model, theta: np.ndarray) -> Model:
    """Return the model with the order and neighbours that the covariance at `theta` chooses."""
    extent, unknown = model.structure.extent, np.full(len(model.units), np.nan)
    widest_scales = Scales(dict.fromkeys(extent, model.structure.frame.tolerance), extent)
    coordinates = Coordinates.of(model.covariance, widest_scales, unknown)
    if known := model.known_variance:  # which neighbours tell most depends on all their noise
        theta, sigma2 = theta.copy(), model.covariance.sigma2(theta)
        theta[model.covariance.shares] *= sigma2 / (sigma2 + known)
        theta[model.covariance.shared["sigma2"]] += known
    guide = coordinates.thetas(_GUIDE_ROUNDING * np.rint(coordinates.values(theta[None]) / _GUIDE_ROUNDING))[0]
    return model.on(model.structure.guided(None if model.covariance.isotropic else guide))

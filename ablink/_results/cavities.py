"""Leave-one-out predictions of a family's rows, from the cavities of expectation propagation (EP).

EP replaces each row's likelihood by a Gaussian factor, the row's pseudo-observation. A row's cavity is the approximate
posterior of its linear predictor without that factor. The integral of the row's likelihood over its cavity is its
leave-one-out density. See Vehtari et al. (2016), "Bayesian leave-one-out cross-validation approximations for Gaussian
latent variable models".
"""

from collections.abc import Sequence

import numpy as np

from ablink._data.places import inverse_permutation
from ablink._diagnostics.outcome import Outcome
from ablink._likelihoods.expectation_propagation import EPApproximation, not_converged_message
from ablink._likelihoods.glm import expectation_propagation_in_turn
from ablink._likelihoods.latent_model import LatentModel, LatentProblem
from ablink._results.components import Component, beta_prior, standard_components
from ablink._support.errors import warn

LeftOut = tuple[np.ndarray, np.ndarray, np.ndarray]
"""Each row's mean and variance on the model's scale, and log density, given the other rows and one parameter value."""

_MOST_COMPONENTS = 16  # that a leave-one-out prediction averages over; each costs a run of EP
_EP_TOLERANCE = 1e-3  # at which EP counts as converged


def _in_user_order(model: LatentModel, ep: EPApproximation) -> LeftOut:
    """Return each row's cavity mean, cavity variance and leave-one-out log density, in the user's order of rows.

    The means describe the whole linear predictor, so they include its fixed offsets.
    """
    rows, (means, variances) = inverse_permutation(model.rows), ep.cavities
    return (means + ep.gaussian.problem.offsets)[rows], variances[rows], ep.tilted.log_normalisers[rows]


def left_out(model: LatentModel, outcome: Outcome) -> tuple[list[LeftOut], bool]:
    """Return leave-one-out results for evenly spaced components, and whether EP converged for at least half of them.

    Each result holds every row's cavity mean, cavity variance and log density. A component is dropped if its EP did not
    converge to a reliable approximation, unless that would drop them all. beta is integrated out under its prior,
    unless it was fixed.
    """
    components = standard_components(model, outcome.components)
    components = components[:: -(-len(components) // _MOST_COMPONENTS)]
    beta = components[0].beta if "beta" in outcome.fixed else None
    problem = LatentProblem.of(model, beta, integrated=True, prior=beta_prior(model, outcome))
    approximations = expectation_propagation_in_turn(((problem, each.theta) for each in components), _EP_TOLERANCE)
    parts = [(ep.settled, _in_user_order(model, ep)) for ep in approximations]
    settled = [part for is_settled, part in parts if is_settled]
    return settled or [part for _, part in parts], 2 * len(settled) >= len(parts)


def log_densities(model: LatentModel, components: Sequence[Component]) -> np.ndarray:
    """Return each row's leave-one-out log density given each component's theta and beta, (components, rows)."""
    cases = ((LatentProblem.of(model, component.beta, integrated=False), component.theta) for component in components)
    densities, unsound = np.empty((len(components), model.n)), 0
    for k, ep in enumerate(expectation_propagation_in_turn(cases, 30 * _EP_TOLERANCE)):
        densities[k], unsound = _in_user_order(model, ep)[2], unsound + (not ep.gaussian.is_reliable)
    if unsound > len(components) / 20:
        warn(not_converged_message("the pointwise densities are"))
    return densities

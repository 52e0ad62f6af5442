"""Leaving one row out of a family's data, by the cavities of expectation propagation."""

from collections.abc import Iterator, Sequence

import numpy as np

from ablink._data.places import inverse_permutation
from ablink._inference.outcome import Outcome
from ablink._latent.model import LatentModel, Problem
from ablink._latent.propagation import Approximation
from ablink._latent.starts import approximations
from ablink._results.components import Component, standard_components

LeftOut = tuple[np.ndarray, np.ndarray, np.ndarray]
"""At one parameter value and given the others, each row's mean and variance on the model's scale, and log density."""

_MOST_COMPONENTS = 16
_TOLERANCE = 1e-3


def _in_user_order(model: LatentModel, found: Approximation) -> LeftOut:
    rows, (means, variances) = inverse_permutation(model.rows), found.cavities
    return (means + found.gaussian.problem.offsets)[rows], variances[rows], found.tilted.log_masses[rows]


def left_out(model: LatentModel, outcome: Outcome) -> Iterator[LeftOut]:
    """beta is integrated out under its default prior, unless it was fixed."""
    components = standard_components(model, outcome.components)
    components = components[:: -(-len(components) // _MOST_COMPONENTS)]
    problem = Problem.of(model, components[0].beta if "beta" in outcome.fixed else None, integrated=True)
    for found in approximations(((problem, own.theta) for own in components), _TOLERANCE):
        yield _in_user_order(model, found)


def log_densities(model: LatentModel, components: Sequence[Component]) -> np.ndarray:
    """Given each one's beta too, (components, rows)."""
    cases = ((Problem.of(model, own.beta, integrated=False), own.theta) for own in components)
    return np.array([_in_user_order(model, found)[2] for found in approximations(cases, 30 * _TOLERANCE)])

"""Converts a family's latent field to and from the arrays that a result stores.

A posterior stores draws of the field. A fit stores its pseudo-observations: the quadratics, slope x - curvature x^2 /
2, by which expectation propagation replaces each row's log-likelihood. The arrays depend on none of ablink's internal
orderings. docs/formats.md describes them.
"""

from collections.abc import Mapping

import numpy as np

from ablink._data.places import inverse_permutation
from ablink._likelihoods.glm import maximum_likelihood_problem
from ablink._likelihoods.latent_gaussian import LatentGaussian, PseudoObservations
from ablink._likelihoods.latent_model import LatentModel

GROUP = "field"
MEMBERS = {"fit": ("curvatures", "slopes"), "posterior": ("values", "beta", "rows")}


def store_gaussian(gaussian: LatentGaussian) -> dict[str, np.ndarray]:
    """Return the "curvatures" and "slopes" of a fit's pseudo-observations, in the user's order of rows.

    They are converted so that x is the whole linear predictor, including its fixed offset.
    """
    rows, (curvatures, slopes) = inverse_permutation(gaussian.problem.model.rows), gaussian.pseudo_observations
    return {"curvatures": curvatures[rows], "slopes": (slopes + curvatures * gaussian.problem.offsets)[rows]}


def restore_gaussian(
    model: LatentModel, theta: np.ndarray, beta: np.ndarray | None, group: Mapping[str, np.ndarray]
) -> LatentGaussian:
    """Rebuild a fit's Gaussian approximation to the field's posterior, from the arrays of `store_gaussian` in `group`.

    `beta` holds the fixed coefficients in standard form, or is None if they were estimated.
    """
    problem, curvatures = maximum_likelihood_problem(model, beta)[0], group["curvatures"][model.rows]
    pseudo_observations = PseudoObservations(curvatures, group["slopes"][model.rows] - curvatures * problem.offsets)
    return LatentGaussian(problem, model.graph.prior(theta), pseudo_observations, None)


def store_fields(model: LatentModel, draws: np.ndarray, betas: np.ndarray, fields: np.ndarray) -> dict[str, np.ndarray]:
    """Return, by name, the arrays in which a posterior stores its draws of the field.

    "values" is `fields`, (components, draws per component, places). "draw" is `draws`, each field's index among the
    draws of all the chains. "beta" is `betas`, converted to the user's units. "rows" identifies each place by the index
    of one of the user's rows that was observed there.
    """
    places = model.structure.places
    return {
        "values": fields,
        "draw": draws,
        "beta": model.regression.user_beta(betas),
        "rows": places.rows[places.starts],
    }


def restore_fields(model: LatentModel, group: Mapping[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return a posterior's draws of the standard beta and of the field, from the arrays of `store_fields` in `group`.

    The betas are (components, draws, p), and the fields are (components, draws, places). The third result gives, for
    each of the model's places, its index on the last axis of the fields.
    """
    places = model.structure.places
    columns = inverse_permutation(places.place[inverse_permutation(places.rows)[group["rows"]]])
    return model.regression.standard_beta(group["beta"]), group["values"], columns

"""Converts a family's latent field to and from the arrays that a result stores.

A fit keeps its pseudo-observations, and a posterior keeps draws of the field. The arrays depend on none of ablink's
internal orderings. docs/formats.md describes them.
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
    """Return what a fit stores: the pseudo-observations of the whole linear predictor, in the user's order of rows."""
    rows, (curvatures, slopes) = inverse_permutation(gaussian.problem.model.rows), gaussian.pseudo_observations
    return {"curvatures": curvatures[rows], "slopes": (slopes + curvatures * gaussian.problem.offsets)[rows]}


def restore_gaussian(
    model: LatentModel, theta: np.ndarray, beta: np.ndarray | None, group: Mapping[str, np.ndarray]
) -> LatentGaussian:
    """Rebuild a fit's Gaussian approximation from its stored `group`. `beta` is the standard one, if it was fixed."""
    problem, curvatures = maximum_likelihood_problem(model, beta)[0], group["curvatures"][model.rows]
    pseudo_observations = PseudoObservations(curvatures, group["slopes"][model.rows] - curvatures * problem.offsets)
    return LatentGaussian(problem, model.graph.prior(theta), pseudo_observations, None)


def store_fields(model: LatentModel, draws: np.ndarray, betas: np.ndarray, fields: np.ndarray) -> dict[str, np.ndarray]:
    """Return the arrays that a posterior stores of its kept `fields`, (components, fields for each, places).

    Beside the fields, those are the numbers of their `draws`, their `betas` converted to the user's units, and for each
    place the number of one of its rows, which identifies it.
    """
    places = model.structure.places
    return {
        "values": fields,
        "draw": draws,
        "beta": model.regression.user_beta(betas),
        "rows": places.rows[places.starts],
    }


def restore_fields(model: LatentModel, group: Mapping[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return a posterior's standard betas, its fields (components, draws, places), and each place's column in those."""
    places = model.structure.places
    columns = inverse_permutation(places.place[inverse_permutation(places.rows)[group["rows"]]])
    return model.regression.standard_beta(group["beta"]), group["values"], columns

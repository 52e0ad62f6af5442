"""What a result keeps of its field, in terms that depend on no ordering of ours. docs/formats.md describes them."""

from collections.abc import Mapping

import numpy as np

from ablink._data.places import inverse_permutation
from ablink._latent.gaussian import Gaussian, Parabolas
from ablink._latent.model import LatentModel
from ablink._latent.starts import maximised

GROUP = "field"
MEMBERS = {"fit": ("curvatures", "slopes"), "posterior": ("beta", "values", "rows")}


def of_gaussian(gaussian: Gaussian) -> dict[str, np.ndarray]:
    rows, (curvatures, slopes) = inverse_permutation(gaussian.problem.model.rows), gaussian.parabolas
    return {"curvatures": curvatures[rows], "slopes": (slopes + curvatures * gaussian.problem.offsets)[rows]}


def gaussian_of(
    model: LatentModel, theta: np.ndarray, beta: np.ndarray | None, group: Mapping[str, np.ndarray]
) -> Gaussian:
    """`beta` is the standard one, if it was fixed."""
    problem, curvatures = maximised(model, beta)[0], group["curvatures"][model.rows]
    parabolas = Parabolas(curvatures, group["slopes"][model.rows] - curvatures * problem.offsets)
    return Gaussian(problem, model.graph.prior(theta), parabolas, None)


def of_fields(model: LatentModel, betas: np.ndarray, fields: np.ndarray) -> dict[str, np.ndarray]:
    """From standard betas, and fields that have the places last."""
    places = model.layout.places
    return {"beta": model.regression.user_beta(betas), "values": fields, "rows": places.rows[places.starts]}


def fields_of(model: LatentModel, group: Mapping[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The standard betas, the fields, and each place's column in those."""
    places = model.layout.places
    columns = inverse_permutation(places.place[inverse_permutation(places.rows)[group["rows"]]])
    return model.regression.standard_beta(group["beta"]), group["values"], columns

"""Leave-one-out predictions and pointwise log densities of the fitted data.

For a Gaussian response with precision matrix Q and residuals e = y - X beta, row i given the others has mean y_i - (Q
e)_i / Q_ii and variance 1 / Q_ii (Rasmussen and Williams, 2006, section 5.4.2). Vecchia's Q is sparse, so one pass
serves all the rows. A family uses expectation propagation instead, in `cavities.py`.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from ablink._data.arrays import rows_where
from ablink._data.places import inverse_permutation
from ablink._diagnostics.outcome import Components, Outcome
from ablink._likelihoods.expectation_propagation import not_converged_message
from ablink._likelihoods.latent_model import LatentModel
from ablink._likelihoods.model import GaussianModel, SpatialModel
from ablink._results import cavities
from ablink._results.cavities import LeftOut
from ablink._results.components import standard_components, typical_dispersion
from ablink._results.moments import MixtureMoments
from ablink._results.prediction import Prediction
from ablink._support.errors import warn
from ablink._support.threads import spans
from ablink.kernels.sparse import add_precision

_CHUNK = 16384  # sites whose kriging weights are held at once
_UNDETERMINED_SD = 10.0  # times the typical sd on the model's scale


@dataclass(frozen=True, repr=False, eq=False)
class LeaveOneOut(Prediction):
    """Each observation's prediction from all the others, with the methods of a `Prediction`.

    Attributes:
        residual: The observation less `mean`; divide by `sd` to standardise it.
        log_density: The observation's log predictive density or probability, defined as in the model's likelihood. It
            is computed from the whole mixture over parameter values, whereas `scores` uses a distribution that is
            matched to that mixture's moments.
    """

    residual: np.ndarray
    log_density: np.ndarray


def precision_products(model: GaussianModel, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return Q [X, y], which is (rows, p + 1), and the diagonal of Q.

    Q is the inverse of Vecchia's covariance matrix at `theta`, before that matrix is multiplied by sigma2. The
    covariates X and the response y are in standard form.
    """
    engine, readings = model.structure.exact, model.readings
    kernel = engine.kernel(theta)
    pooled = readings.pooled(kernel.nugget)
    products, diagonals = np.zeros(pooled.values.shape), []
    for panel, solve in zip(engine.panels, engine.exact_solvers(kernel, pooled, keep_weights=True), strict=True):
        values, panel_products = panel.by_site(pooled.values), panel.by_site(products)
        diagonal = np.zeros(panel.sites.n)
        for chunk in spans(panel.sites.n, _CHUNK):
            kriged = solve(np.arange(chunk.start, chunk.stop))
            neighbors, residuals = panel.sites.neighbors[chunk], values[chunk] - kriged.values
            add_precision(chunk.start, neighbors, kriged.weights, kriged.variances, residuals, panel_products, diagonal)
        diagonals.append(np.repeat(diagonal, panel.copies))
    products, diagonal = products[:, : readings.columns], np.concatenate(diagonals)
    if readings.counts is None:
        return products, diagonal
    # A row has its share of its place's mean, and is also held to the place's other rows.
    precisions = readings.precisions(kernel.nugget)
    shares = precisions / readings.each_row(readings.sums(precisions))
    return (
        readings.each_row(products) * shares[:, None] + readings.deviations(pooled.values) * precisions[:, None],
        readings.each_row(diagonal) * shares**2 + (1 - shares) * precisions,
    )


def _normal_log_density(residuals: np.ndarray, variances: np.ndarray) -> np.ndarray:
    return -0.5 * (np.log(2 * math.pi * variances) + residuals**2 / variances)


def _gaussian_left_out(model: GaussianModel, components: Components) -> Iterator[LeftOut]:
    """Yield, for each component, every row's leave-one-out mean, variance and log density, in the user's order.

    beta is estimated anew without each row. Under a transform, the means and variances are on the transformed scale,
    while the densities are on the data's.
    """
    rows, scale, transform = inverse_permutation(model.rows), model.regression.scale, model.structure.response.transform
    for component in standard_components(model, components):
        products, diagonal = precision_products(model, component.theta)
        products /= component.sigma2
        # A site that alone determines a coefficient cannot be predicted, and is left a vast variance.
        precisions = diagonal / component.sigma2 - component.beta_variance(products)
        precisions = np.maximum(precisions, 1e-12 * diagonal / component.sigma2)
        residuals, variances = (scale * component.residuals(products) / precisions)[rows], scale**2 / precisions[rows]
        means = (transform.forward(model.y) if transform else model.y) - residuals
        yield means, variances, _normal_log_density(residuals, variances) + _log_slopes(model)


def _log_slopes(model: GaussianModel) -> np.ndarray | float:
    """Return the log Jacobian of the transform at each observation, or 0 if there is none."""
    return transform.log_slopes(model.y) if (transform := model.structure.response.transform) else 0.0


def left_out_normals(model: SpatialModel, outcome: Outcome) -> tuple[Iterable[LeftOut], bool]:
    """Return the components' leave-one-out results, and whether the approximation behind them converged.

    Each result holds every row's mean and variance on the model's scale, and its log density. A Gaussian response
    always counts as converged. A family uses only some of the components, and counts as converged if expectation
    propagation did for at least half of those.
    """
    if isinstance(model, LatentModel):
        return cavities.left_out(model, outcome)
    assert isinstance(model, GaussianModel)
    return _gaussian_left_out(model, outcome.components), True


def are_undetermined(sds: np.ndarray) -> np.ndarray:
    """Return a mask of the rows whose leave-one-out `sds` exceed 10 times the larger of their median and 1.

    The sds are on the model's scale. So large a one arises when a row is the only one to inform some coefficient, so
    that the other rows cannot predict it.
    """
    return sds > _UNDETERMINED_SD * max(float(np.median(sds)), 1)


def leave_one_out(model: SpatialModel, outcome: Outcome) -> LeaveOneOut:
    """Return each row's prediction from all the others, mixed over the components.

    To take out a row's influence on the parameters, each component has the importance weight 1 / p(row | other rows).
    """
    parts, settled = left_out_normals(model, outcome)
    if not settled:
        warn(not_converged_message("leave-one-out predictions are"))
    response, count = model.structure.response, 0
    mixing = MixtureMoments(response.scale)
    for means, variances, log_densities in parts:
        mixing.add(means[None], variances, -log_densities)
        count += 1
    moments, dispersion = mixing.moments(), typical_dispersion(outcome.components)
    if response.scale and (vast := are_undetermined(moments[1])).any():
        warn(
            f"{rows_where(vast)} alone determine a coefficient, so the others cannot predict them, and their means "
            "mean nothing; go by the log score"
        )
    left_out = Prediction._of(moments, response, model.structure.rows.sizes, dispersion)
    log_density = math.log(count) - mixing.log_weight
    return LeaveOneOut(**vars(left_out), residual=model.y - left_out.mean, log_density=log_density)


def pointwise_log_densities(model: SpatialModel, draws: dict[str, np.ndarray]) -> np.ndarray:
    """Return every observation's log density given all the others, at each draw: (chains, draws, n)."""
    shape, p = draws["sigma2"].shape, model.p
    flat = {name: values.reshape(math.prod(shape), *values.shape[2:]) for name, values in draws.items()}
    components = standard_components(model, Components(flat, np.zeros((math.prod(shape), p, p))))
    if isinstance(model, LatentModel):
        return cavities.log_densities(model, components).reshape(*shape, model.n)
    assert isinstance(model, GaussianModel)
    densities = np.empty((len(components), model.n))
    for k, component in enumerate(components):
        products, diagonal = precision_products(model, component.theta)
        standard = _normal_log_density(component.residuals(products) / diagonal, component.sigma2 / diagonal)
        densities[k, model.rows] = standard - math.log(model.regression.scale)
    densities += _log_slopes(model)
    return densities.reshape(*shape, model.n)

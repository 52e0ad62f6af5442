"""Model checking on the fitted data: leave-one-out predictions."""

import math
from dataclasses import dataclass

import numpy as np

from ablink._data.places import inverse_permutation
from ablink._engines.model import Model
from ablink._inference.outcome import Components
from ablink._results.components import standard_components
from ablink._results.prediction import Prediction
from ablink._support.threads import spans
from ablink.kernels.sparse import add_precision

_CHUNK = 16384


@dataclass(frozen=True, repr=False, eq=False)
class LeaveOneOut(Prediction):
    """Each observation's prediction from all the others, with the methods of a `Prediction`.

    Attributes:
        residual: The observation less `mean`; divide by `sd` to standardise it.
        log_density: The observation's log predictive density.
    """

    residual: np.ndarray
    log_density: np.ndarray


def precision_products(model: Model, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Q times the readings' values, and Q's diagonal, for the inverse Q of Vecchia's covariance matrix."""
    engine, readings = model.layout.exact, model.readings
    kernel = engine.kernel(theta)
    pooled = readings.pooled(kernel.nugget)
    products, diagonals = np.zeros(pooled.values.shape), []
    for panel, solve in zip(engine.panels, engine.exact_solvers(kernel, pooled, keep_weights=True), strict=True):
        values, own, diagonal = panel.by_site(pooled.values), panel.by_site(products), np.zeros(panel.sites.n)
        for chunk in spans(panel.sites.n, _CHUNK):
            kriged = solve(np.arange(chunk.start, chunk.stop))
            neighbors, residuals = panel.sites.neighbors[chunk], values[chunk] - kriged.values
            add_precision(chunk.start, neighbors, kriged.weights, kriged.variances, residuals, own, diagonal)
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


def leave_one_out(model: Model, components: Components) -> LeaveOneOut:
    """beta is estimated anew without each site. Parameter values are reweighted to take out its influence."""
    log_total = np.full(model.n, -np.inf)
    mean, square = np.zeros(model.n), np.zeros(model.n)
    for component in standard_components(model, components):
        products, diagonal = precision_products(model, component.theta)
        products /= component.sigma2
        # A site that alone determines a coefficient cannot be predicted, and is left a vast variance.
        precisions = np.maximum(
            diagonal / component.sigma2 - component.beta_variance(products),
            1e-12 * diagonal / component.sigma2,
        )
        residuals = component.residuals(products) / precisions
        log_weights = -_normal_log_density(residuals, 1 / precisions)
        log_total = np.logaddexp(log_total, log_weights)
        share = np.exp(log_weights - log_total)
        mean += share * (residuals - mean)
        square += share * (residuals**2 + 1 / precisions - square)
    rows, scale = inverse_permutation(model.rows), model.regression.scale
    residual, sd = scale * mean[rows], scale * np.sqrt(square - mean**2)[rows]
    return LeaveOneOut(model.y - residual, sd, residual, math.log(len(components.beta_root) / scale) - log_total[rows])


def pointwise_log_densities(model: Model, draws: dict[str, np.ndarray]) -> np.ndarray:
    """For each draw, every observation's log density given all the others: (chains, draws, n)."""
    shape, p = draws["sigma2"].shape, model.p
    flat = {name: values.reshape(math.prod(shape), *values.shape[2:]) for name, values in draws.items()}
    densities = np.empty((math.prod(shape), model.n))
    for k, component in enumerate(standard_components(model, Components(flat, np.zeros((len(densities), p, p))))):
        products, diagonal = precision_products(model, component.theta)
        standard = _normal_log_density(component.residuals(products) / diagonal, component.sigma2 / diagonal)
        densities[k, model.rows] = standard - math.log(model.regression.scale)
    return densities.reshape(*shape, model.n)

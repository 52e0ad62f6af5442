"""Model checking on the fitted data: leave-one-out predictions, and the variogram."""

import math
from dataclasses import dataclass

import numpy as np

from ablink._covariance.matern import Theta, matern
from ablink._data.places import inverse_permutation
from ablink._data.variogram import binned_variogram
from ablink._engines.model import Model
from ablink._inference.outcome import Components
from ablink._results.prediction import Prediction
from ablink._results.predictor import standard_components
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


@dataclass(frozen=True, eq=False)
class Variogram:
    """The variogram of the residuals from the fitted mean, one entry for each bin of distance.

    Attributes:
        distance: The mean distance of the bin's pairs.
        empirical: Half their mean squared difference.
        fitted: The model's value at that distance.
        pairs: How many pairs the bin holds. Past 1,000 sites they are a sample.
    """

    distance: np.ndarray
    empirical: np.ndarray
    fitted: np.ndarray
    pairs: np.ndarray


def precision_products(model: Model, theta: Theta) -> tuple[np.ndarray, np.ndarray]:
    """Q times the regression's values, and Q's diagonal, for the inverse Q of Vecchia's correlation matrix."""
    sites, places, values = model.sites, model.layout.places, model.values
    solve = model.layout.engine("exact").exact_solver(theta, values, keep_weights=True)
    products, diagonal = np.zeros((sites.n, model.p + 1)), np.zeros(sites.n)
    for chunk in spans(sites.n, _CHUNK):
        kriged = solve(chunk)
        residuals = values[chunk] - kriged.values
        add_precision(
            chunk.start, sites.neighbors[chunk], kriged.weights, kriged.variances, residuals, products, diagonal
        )
    site, shares = sites.positions[places.place], 1 / places.counts[places.place]
    products, diagonal = products[site] * shares[:, None], diagonal[site] * shares**2
    if places.repeats:  # a row is also held to the other rows of its place
        products += (model.regression.values - values[site])[:, : model.p + 1] / (1 - theta.r)
        diagonal += (1 - shares) / (1 - theta.r)
    return products, diagonal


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
    shape, p = draws["phi"].shape, model.p
    flat = {name: values.reshape(math.prod(shape), *values.shape[2:]) for name, values in draws.items()}
    densities = np.empty((math.prod(shape), model.n))
    for k, component in enumerate(standard_components(model, Components(flat, np.zeros((len(densities), p, p))))):
        products, diagonal = precision_products(model, component.theta)
        standard = _normal_log_density(component.residuals(products) / diagonal, component.sigma2 / diagonal)
        densities[k, model.rows] = standard - math.log(model.regression.scale)
    return densities.reshape(*shape, model.n)


def variogram(model: Model, components: Components, bins: int) -> Variogram:
    standard = list(standard_components(model, components))
    central = standard[0]._replace(beta=np.mean([component.beta for component in standard], axis=0))
    places = model.layout.places
    site = model.sites.positions[places.place]
    rows = np.argsort(site, kind="stable")
    # Pairs are picked by position, so the rows of a place must not be in the order of their response.
    residuals = central.residuals(model.regression.values)[inverse_permutation(model.rows)[places.rows[rows]]]
    binned = binned_variogram(model.sites.points[site[rows]], residuals, bins, 500_000)
    distance = binned.distance * model.sites.frame.unit
    curves = [
        sigma2 * (1 - r * matern(distance, phi=phi, nu=nu))
        for phi, nu, r, sigma2, *_ in zip(*components.parameters.values(), strict=True)
    ]
    return Variogram(distance, binned.semivariance * model.regression.scale**2, np.mean(curves, axis=0), binned.pairs)

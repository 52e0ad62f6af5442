"""The region that a search covers, and where it starts."""

from dataclasses import replace

import numpy as np

from ablink._covariance.coordinates import Coordinates, to_unbounded
from ablink._covariance.starts import first_guesses, variogram_start
from ablink._engines.model import Data, Model
from ablink._inference.optimise import LogDensity
from ablink._inference.priors import Values
from ablink._support.errors import Singular


def check_enough_rows(model: Data, fixed: Values) -> None:
    count = int(np.isnan(fixed.theta).sum()) + (fixed.sigma2 is None) + (model.p if fixed.beta is None else 0)
    if model.n < count:
        raise ValueError(f"{model.n} rows are fewer than the {count} free parameters; add data, or fix some parameters")


def within_range(model: Model, engine: str, coordinates: Coordinates) -> Coordinates | str:
    """The coordinates cut to a network's range; or why nothing is left."""
    if (network := model.layout.network(engine)) is None:
        return model.layout.no_network
    if fault := model.layout.beyond_range(engine, coordinates.fixed):
        return f"the fixed {fault}"
    parameters = coordinates.covariance.parameters
    ends = np.array(
        [to_unbounded(own.kind, np.array(interval)) for own, interval in zip(parameters, network.box, strict=True)]
    )
    cuts = np.column_stack([ends[:, 0] > coordinates.domain[:, 0], ends[:, 1] < coordinates.domain[:, 1]])
    low, high = np.where(cuts, ends + np.array([1e-9, -1e-9]), [-np.inf, np.inf]).T  # rounding must not leave the range
    limits = np.column_stack([np.maximum(coordinates.limits[:, 0], low), np.minimum(coordinates.limits[:, 1], high)])
    for index in coordinates.free:
        if limits[index, 0] >= limits[index, 1]:
            return f'the prior for {parameters[index].name} has no mass in the range of engine "{engine}"'
    return replace(coordinates, limits=limits)


def unexplained_variance(model: Model) -> float:
    """A guess at sigma2 in standard form, where some of the residuals' variance is that of known errors."""
    known = model.readings.variances
    return 1.0 if known is None else max(1 - float(np.median(known)), 0.1)


def single_term_starts(model: Model) -> np.ndarray:
    """For one isotropic term: the variogram's theta; then others, in case it misleads."""
    panel, variance = max(model.layout.panels, key=lambda own: own.sites.n), unexplained_variance(model)
    others = first_guesses(model.covariance, {"phi": 1.0}, model.layout.scales.spacing, variance)
    if panel.sites.n < 2:
        return others
    first = variogram_start(panel.sites.points, panel.by_site(model.readings.means)[:, model.p])
    return np.array([[*first, *others[0, 3:]], *others])


def best_start(density: LogDensity, points: np.ndarray, rough: LogDensity | None = None) -> np.ndarray:
    """By the `rough` density, if there is one and its choice is usable."""
    points = np.unique(points, axis=0) if points.shape[1] else points[:1]
    if rough and len(points) > 2 and np.isfinite(density(points[None, (best := rough(points).argmax())])[0]):
        return points[best]
    values = density(points)
    if not np.isfinite(values).any():
        raise Singular(
            "the likelihood is numerically singular at every starting value, as it is when r = 1 and sites repeat or "
            "the field is very smooth, or with a damaged network; leave r free, or fix it below 1"
        )
    return points[values.argmax()]


def quasi_newton_start(density: LogDensity, coordinates: Coordinates, start: np.ndarray) -> np.ndarray:
    """The paper's point estimate: L-BFGS-B on a likelihood of thetas, from `start`, within the limits."""
    from scipy.optimize import minimize

    free, step = coordinates.free, 2e-3  # far above single precision's noise
    bounds = coordinates.limits[free] + [step, -step]
    if len(free) == 0 or np.any(bounds[:, 0] >= bounds[:, 1]):
        return start
    probes = step * np.vstack([np.zeros(len(free)), np.eye(len(free)), -np.eye(len(free))])

    def loss(values: np.ndarray) -> tuple[float, np.ndarray]:
        losses = -density(coordinates.thetas(values + probes))
        if not np.isfinite(losses).all():
            return 1e30, np.zeros(len(free))
        return losses[0], (losses[1 : 1 + len(free)] - losses[1 + len(free) :]) / (2 * step)

    first = np.clip(coordinates.values(start[None])[0], *bounds.T)
    return coordinates.thetas(minimize(loss, first, jac=True, method="L-BFGS-B", bounds=bounds, tol=1e-7).x[None])[0]

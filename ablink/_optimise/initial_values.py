"""Initial values for a Gaussian model, the region that a search covers, and Fisher scoring from the best start."""

from dataclasses import replace
from typing import Any

import numpy as np

from ablink._covariance.coordinates import Coordinates, to_unbounded
from ablink._covariance.starts import first_guesses, variogram_start
from ablink._likelihoods.model import GaussianModel, SpatialModel
from ablink._likelihoods.priors import ParameterValues
from ablink._likelihoods.profile import ProfileLikelihood, ProfilePoint
from ablink._optimise import fisher_scoring
from ablink._optimise.newton import LogDensity
from ablink._support.errors import Singular


def check_enough_rows(model: SpatialModel, fixed: ParameterValues) -> None:
    """Raise ValueError if the model has fewer rows of data than free parameters."""
    count = int(np.isnan(fixed.theta).sum()) + (fixed.sigma2 is None) + (model.p if fixed.beta is None else 0)
    if model.n < count:
        raise ValueError(f"{model.n} rows are fewer than the {count} free parameters; add data, or fix some parameters")


def cut_to_network_range(model: GaussianModel, engine: str, coordinates: Coordinates) -> Coordinates | str:
    """Return the coordinates with their limits cut to the range of the `engine`'s network, or why nothing is left."""
    if (network := model.structure.engines.network(engine)) is None:
        return model.structure.engines.why_no_network
    if fault := model.structure.engines.beyond_range(engine, coordinates.fixed):
        return f"the fixed {fault}"
    parameters = coordinates.covariance.parameters
    ends = np.array(
        [
            to_unbounded(parameter.kind, np.array(interval))
            for parameter, interval in zip(parameters, network.box, strict=True)
        ]
    )
    cuts = np.column_stack([ends[:, 0] > coordinates.domain[:, 0], ends[:, 1] < coordinates.domain[:, 1]])
    low, high = np.where(cuts, ends + np.array([1e-9, -1e-9]), [-np.inf, np.inf]).T  # rounding must not leave the range
    limits = np.column_stack([np.maximum(coordinates.limits[:, 0], low), np.minimum(coordinates.limits[:, 1], high)])
    for index in coordinates.free:
        if limits[index, 0] >= limits[index, 1]:
            return f'the prior for {parameters[index].name} has no mass in the range of engine "{engine}"'
    return replace(coordinates, limits=limits)


def unexplained_variance(model: GaussianModel) -> float:
    """Return a guess at sigma2 in standard form: the residuals' variance of 1, less that of a typical known error."""
    known = model.readings.variances
    return 1.0 if known is None else max(1 - float(np.median(known)), 0.1)


def single_term_starts(model: GaussianModel) -> np.ndarray:
    """Return starting thetas for one isotropic term, as rows: the variogram's, then guesses in case that misleads."""
    panel, variance = max(model.structure.panels, key=lambda panel: panel.sites.n), unexplained_variance(model)
    guesses = first_guesses(model.covariance, {"phi": 1.0}, model.structure.scales.spacing, variance)
    if panel.sites.n < 2:
        return guesses
    from_variogram = variogram_start(panel.sites.points, panel.by_site(model.readings.means)[:, model.p])
    return np.array([model.covariance.theta([from_variogram], {"sigma2": variance}), *guesses])


def best_start(density: LogDensity, points: np.ndarray, cheap_density: LogDensity | None = None) -> np.ndarray:
    """Return the row of `points` with the highest density, or raise `Singular` if none has a finite one.

    A `cheap_density` makes the choice instead, provided that `density` is finite at the point that it chooses.
    """
    points = np.unique(points, axis=0) if points.shape[1] else points[:1]
    if (
        cheap_density
        and len(points) > 2
        and np.isfinite(density(points[None, (best := cheap_density(points).argmax())])[0])
    ):
        return points[best]
    values = density(points)
    if not np.isfinite(values).any():
        raise Singular(
            "the likelihood is numerically singular at every starting value, as it is when r = 1 and sites repeat or "
            "the field is very smooth, or with a damaged network; leave r free, or fix it below 1"
        )
    return points[values.argmax()]


def maximise_profile(
    profile: ProfileLikelihood, starts: np.ndarray, **stopping: Any
) -> fisher_scoring.Maximum[ProfilePoint]:
    """Maximise the profile likelihood by Fisher scoring, from the best of the thetas that are the rows of `starts`.

    `stopping` may hold the `tolerance` and `steps` of `fisher_scoring`.
    """
    values = profile.coordinates.values(starts)
    subsample = profile.source.on_a_sample() if profile.source.model.structure.exact.scale_up == 1 else None
    on_subsample = replace(profile, source=subsample) if subsample else None
    start = values[0] if len(values) == 1 and stopping else best_start(profile, values, on_subsample)
    return fisher_scoring.fisher_scoring(lambda point: ProfilePoint(profile, point), start, **stopping)

"""Maximum likelihood: a network climbs most of the way, and the exact likelihood finishes."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ablink._covariance.coordinates import Coordinates
from ablink._engines.model import Model
from ablink._inference import doubts
from ablink._inference.correction import TOLERANCE, discrepancy
from ablink._inference.modes import other_peaks
from ablink._inference.optimise import Peak, maximise
from ablink._inference.outcome import Check, Components, Outcome, in_user_units
from ablink._inference.priors import Values, checked_values
from ablink._inference.settings import FitSettings
from ablink._inference.source import Source
from ablink._inference.start import best_start, candidate_starts, check_enough_rows, within_range
from ablink._inference.target import beta_given, draw_beta
from ablink._support.errors import Singular

_CHECK_DRAWS = 24
_FLAT_NATS = 0.01
_WIDE = 1.05  # an axis that needs more stretching than this marks a flat peak


@dataclass(frozen=True)
class _Profile:
    """The log-likelihood at points, maximised over sigma2 and beta unless they are fixed."""

    source: Source
    coordinates: Coordinates
    fixed: Values

    def thetas(self, points: np.ndarray) -> np.ndarray:
        return self.coordinates.thetas(self.coordinates.unbounded(points)[0])

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return self.source(self.thetas(points)).loglik(self.source.model.n, self.fixed.sigma2, self.fixed.beta)

    def sigma2(self, points: np.ndarray) -> np.ndarray:
        if self.fixed.sigma2 is not None:
            return np.full(len(points), self.fixed.sigma2)
        return self.source(self.thetas(points)).squares(self.fixed.beta) / self.source.model.n

    def climb(self, starts: np.ndarray, axes: np.ndarray | None = None) -> Peak:
        return maximise(self, best_start(self, self.coordinates.points(starts)), axes)


def _search(model: Model, engine: str, correct: bool, fixed: Values) -> tuple[_Profile, Peak, str]:
    """The profile that was maximised last, its peak, and any reason for leaving the engine out."""
    coordinates = Coordinates.of(model.covariance, model.layout.scales, fixed.theta)
    exact, starts = _Profile(Source(model, "exact"), coordinates, fixed), candidate_starts(model)
    model.layout.engine(engine)  # an engine that does not suit the sites is an error, even if it is not needed
    if engine == "exact" or (correct and len(coordinates.free) == 0):
        return exact, exact.climb(starts), ""
    cut = within_range(model, engine, coordinates, required=not correct)
    if isinstance(cut, str):
        return exact, exact.climb(starts), cut
    network = _Profile(replace(exact.source, engine=engine), cut, fixed)
    if not correct:
        return network, network.climb(starts), ""
    try:
        peak = network.climb(starts)
    except Singular:
        return exact, exact.climb(starts), f'with engine "{engine}", the likelihood was not usable'
    # The other starts stay in the running, in case the network is misleading.
    return (
        exact,
        exact.climb(np.vstack([network.thetas(peak.point[None]), starts]), peak.axes if peak.converged else None),
        "",
    )


def _edges(profile: _Profile, peak: Peak) -> list[tuple[int, int]]:
    """The (parameter, side) of each limit where the likelihood is as high as at the peak."""
    free = profile.coordinates.free
    pushes = 100 * np.vstack([-np.eye(len(free)), np.eye(len(free))])
    flat = profile(peak.point + pushes).reshape(2, -1) > peak.value - _FLAT_NATS
    return [(int(free[column]), int(side)) for side, column in np.argwhere(flat)]


def _standard_errors(profile: _Profile, peak: Peak, sigma2: float) -> tuple[np.ndarray, float]:
    """For theta and sigma2, by the delta method from the profile's curvature."""
    step = 0.02
    points = peak.point + step * np.vstack([peak.axes.T, -peak.axes.T])
    ahead, behind = np.split(np.column_stack([profile.thetas(points), profile.sigma2(points)]), 2)
    variances = np.sum(((ahead - behind) / (2 * step) * peak.stretches()[:, None]) ** 2, axis=0)
    given_theta = 2 * sigma2**2 / profile.source.model.n if profile.fixed.sigma2 is None else 0.0
    return np.sqrt(variances[:-1]), math.sqrt(variances[-1] + given_theta)


def _network_error(profile: _Profile, peak: Peak) -> float:
    """The sd of exact less network, over the estimate's sampling distribution."""
    rng, source, fixed, n = np.random.default_rng(0), profile.source, profile.fixed, profile.source.model.n
    points = peak.point + rng.normal(size=(_CHECK_DRAWS, len(peak.point))) @ peak.axes.T
    thetas, sigma2 = profile.thetas(points), profile.sigma2(points)
    if fixed.sigma2 is None:
        sigma2 = sigma2 * n / rng.chisquare(n, _CHECK_DRAWS)
    return discrepancy(n, draw_beta(n, thetas, source(thetas), sigma2, fixed.beta, rng), source.exact(thetas))


def estimate(model: Model, settings: FitSettings) -> Outcome:
    given = checked_values(settings.fixed, "fixed", model)
    fixed = Values.of(given, model)
    check_enough_rows(model, fixed)
    profile, peak, fallback = _search(model, settings.engine, settings.correct, fixed)
    others = other_peaks(profile, peak.point, peak.value, profile.coordinates.ridges, model.layout.site_count)
    peak = max([peak, *others], key=lambda found: found.value)
    if peak.converged and np.any(peak.stretches() > _WIDE):
        # The curvature dates from before the last step, which on a flat peak is a long one.
        peak = maximise(profile, peak.point, peak.axes)._replace(converged=True)
    source, coordinates = profile.source, profile.coordinates
    thetas = profile.thetas(peak.point[None])
    whitened, sigma2 = source(thetas), profile.sigma2(peak.point[None])
    beta, root = beta_given(whitened, sigma2, fixed.beta)
    components = Components(in_user_units(model, thetas, sigma2, beta), model.regression.user_root(root))
    params = {name: own[0].copy() if name == "beta" else float(own[0]) for name, own in components.parameters.items()}

    theta_errors, sigma2_error = _standard_errors(profile, peak, float(sigma2[0]))
    stderr: dict[str, Any] = dict(zip(model.covariance.names, (theta_errors * model.units).tolist(), strict=True))
    stderr |= {
        "sigma2": sigma2_error * model.regression.scale**2,
        "beta": np.linalg.norm(components.beta_root[0], axis=1),
    }

    converged, notes = peak.converged, doubts.about_structure(model, coordinates, thetas, whitened)
    if not converged:
        notes.append("the search stalled before it reached a maximum; fix a parameter, such as nu, and fit again")
    for index, side in _edges(profile, peak) if len(peak.point) else []:
        network = doubts.limit_owner(model, coordinates, index, side, source.engine)
        notes.append(doubts.at_limit(model, coordinates, index, side, network))
        stderr[model.covariance.names[index]] = math.nan
        # The ends of nu and r belong to the model, so a maximum can lie there; other limits only stop the search.
        converged = converged and network is None and model.covariance.names[index] != "phi"

    error = 0.0 if source.engine == "exact" else _network_error(profile, peak)
    check = Check(error, error <= TOLERANCE, source.method, source.tally.exact_evaluations, fallback)
    loglik = peak.value - model.n * math.log(model.regression.scale)
    groups = {
        "params": params | given,
        "stderr": stderr,
        "search": {"loglik": loglik, "converged": converged},
    }
    return Outcome(components, check, tuple(given), (*notes, *doubts.about_check(check)), groups)

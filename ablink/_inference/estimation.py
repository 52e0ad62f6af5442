"""Maximum likelihood, by Fisher scoring."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ablink._covariance.parameters import Kind
from ablink._covariance.starts import off_the_edges, roughened
from ablink._engines.model import Model
from ablink._inference import doubts, uncertainty
from ablink._inference.check import TOLERANCE, discrepancy
from ablink._inference.modes import bumps
from ablink._inference.outcome import Check, Components, Outcome, in_user_units
from ablink._inference.pilot import starts_for
from ablink._inference.priors import Values, checked_values
from ablink._inference.profile import WIDEST, Point, Profile
from ablink._inference.scoring import Summit
from ablink._inference.settings import FitSettings
from ablink._inference.start import check_enough_rows, within_range
from ablink._inference.target import beta_given, draw_beta

_CHECK_DRAWS = 24


def _profile(model: Model, settings: FitSettings, fixed: Values) -> Profile:
    """The exact likelihood has a gradient, so it reaches its peak in less time than a network takes to set up."""
    exact = Profile.exact(model, fixed)
    if settings.correct:
        model.layout.check_suits(settings.engine)
        return exact
    if (network := model.layout.network(settings.engine)) is None or not network.serves_raw(fixed.theta):
        return exact
    cut = within_range(model, settings.engine, exact.coordinates)
    if isinstance(cut, str):
        raise ValueError(f'{cut}; use correct=True or engine="exact"')
    return Profile(replace(exact.source, engine=settings.engine), cut, fixed)


def highest_summit(profile: Profile) -> Summit[Point]:
    """From the best start, from any rise that lies along the ranges, and with a sum's nugget given to a rough term."""
    model, coordinates = profile.source.model, profile.coordinates
    summits = [profile.climb(starts_for(profile) if len(coordinates.free) else profile.fixed.theta[None])]
    top = summits[0].top
    if coordinates.ridges:
        still = np.zeros(len(top.point))
        rises = bumps(
            lambda moves: profile(top.chart.moved(moves)), still, top.value, coordinates.ridges, model.layout.site_count
        )
        summits += [profile.climb(coordinates.thetas(top.chart.moved(moves[None]))) for moves in rises]
    inside = off_the_edges(model.covariance, top.theta, *model.layout.scales)
    for theta in roughened(model.covariance, inside, profile.fixed.theta):
        if (other := profile.climb(theta[None], tolerance=0.1, steps=20).top).value > top.value + 0.01:
            summits.append(profile.climb(other.theta[None]))
    return max(summits, key=lambda summit: summit.top.value)


def _in_standard_order(top: Point) -> Point:
    coordinates, fixed = top.profile.coordinates, top.profile.fixed.theta
    theta = coordinates.covariance.folded(top.theta[None], fixed, coordinates.covariance.relabellings(fixed))
    return top if np.array_equal(theta[0], top.theta) else Point(top.profile, coordinates.values(theta)[0])


def _network_error(top: Point, axes: np.ndarray) -> float:
    """The sd of exact less network, over the estimate's sampling distribution."""
    source, fixed, rng = top.profile.source, top.profile.fixed, np.random.default_rng(0)
    n = source.model.n
    steps = (
        rng.normal(size=(_CHECK_DRAWS, axes.shape[1])) @ (axes / np.maximum(np.linalg.norm(axes, axis=0) / WIDEST, 1)).T
    )
    thetas = top.profile.coordinates.thetas(top.chart.moved(steps) if len(top.point) else steps)
    whitened, sigma2 = source(thetas), np.full(_CHECK_DRAWS, top.sigma2)
    if fixed.sigma2 is None:
        sigma2 = whitened.squares(fixed.beta) / rng.chisquare(n, _CHECK_DRAWS)
    return discrepancy(n, draw_beta(n, thetas, whitened, sigma2, fixed.beta, rng), source.exact(thetas))


def _undetermined(top: Point, edges: list[uncertainty.Edge]) -> tuple[list[uncertainty.Edge], list[int]]:
    """The edges worth a word, and the parameters that have no standard error. A term with no share has no others."""
    covariance = top.profile.coordinates.covariance
    parameters, several = covariance.parameters, len(covariance.terms) > 1
    faded = [index for index, side, _ in edges if index in covariance.shares and side == 0]
    faded += [index for index in covariance.shares if top.profile.fixed.theta[index] == 0]
    absent = {parameters[index].term for index in faded if several}
    told = [
        edge for edge in edges if parameters[edge.parameter].term not in absent or edge.parameter in covariance.shares
    ]
    # With no nugget, the shares of several terms still vary among themselves.
    lost = [index for index, side, _ in told if not (several and index in covariance.shares and side == 1)]
    return told, lost + [index for index in top.profile.coordinates.free if parameters[index].term in absent]


def estimate(model: Model, settings: FitSettings) -> Outcome:
    given = checked_values(settings.fixed, "fixed", model)
    fixed = Values.of(given, model)
    check_enough_rows(model, fixed)
    profile = _profile(model, settings, fixed)
    top, converged = highest_summit(profile)
    top, source, coordinates, names = (
        _in_standard_order(top),
        profile.source,
        profile.coordinates,
        model.covariance.names,
    )
    thetas, sigma2 = (
        model.covariance.folded(top.theta[None], fixed.theta, [np.arange(len(names))]),
        np.array([top.sigma2]),
    )
    beta, root = beta_given(top.whitened, sigma2, fixed.beta)
    components = Components(in_user_units(model, thetas, sigma2, beta), model.regression.user_root(root))
    params = {name: own[0].copy() if name == "beta" else float(own[0]) for name, own in components.parameters.items()}

    edges, lost = _undetermined(top, uncertainty.edges(top))
    held = [edge.column for edge in edges] + coordinates.free.searchsorted(lost).tolist()
    axes = uncertainty.sampling_axes(top, held)
    errors, sigma2_error = uncertainty.standard_errors(top, axes)
    angles = model.covariance.where(Kind.ANGLE)
    errors[[*lost, *angles[errors[angles] > 360]]] = math.nan
    stderr: dict[str, Any] = dict(zip(names, (errors * model.units).tolist(), strict=True))
    stderr.setdefault("sigma2", sigma2_error * model.regression.scale**2)
    stderr["beta"] = np.linalg.norm(components.beta_root[0], axis=1)

    notes = doubts.about_structure(model, coordinates, thetas, top.whitened, lost if len(names) > 3 else [])
    if not converged:
        notes.append("the search stalled before it reached a maximum; fix a parameter, such as nu, and fit again")
    for index, side, _ in edges:
        network = doubts.limit_owner(model, coordinates, index, side, source.engine)
        if sum(edge.parameter == index for edge in edges) > 1 and not network:
            notes.append(f"the data do not determine {names[index]}: any value fits as well; consider fixing it")
        else:
            notes.append(doubts.at_limit(model, coordinates, index, side, network))
        # Other edges belong to the model, or to a simpler one within it. A lone term's range only stops the search.
        converged = converged and network is None and names[index] != "phi"

    error = 0.0 if source.engine == "exact" else _network_error(top, axes)
    fallback = "" if settings.correct or source.engine == settings.engine else model.layout.no_network
    check = Check(error, error <= TOLERANCE, source.engine, source.tally.exact_evaluations, fallback)
    loglik = top.value - model.n * math.log(model.regression.scale)
    groups = {"params": params | given, "stderr": stderr, "search": {"loglik": loglik, "converged": converged}}
    return Outcome(components, check, tuple(given), (*dict.fromkeys(notes), *doubts.about_check(check)), groups)

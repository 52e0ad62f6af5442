"""Where the search for a posterior opens, and which of each covariance's equivalent forms is sampled."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ablink._covariance.parameters import Kind
from ablink._covariance.starts import exchanged, off_the_edges, roughened
from ablink._inference.pilot import candidate_starts, starts_for
from ablink._inference.profile import Profile
from ablink._inference.start import best_start
from ablink._inference.tangent import rough_peak
from ablink._inference.target import Target

_HOPELESS = 20.0  # nats below the highest likelihood


class Opening(NamedTuple):
    """`starts` are thetas near the peak, the user's first. `rivals` are thetas that may lie near other peaks."""

    target: Target
    starts: np.ndarray
    rivals: list[np.ndarray]


def _hinted(starts: np.ndarray, init: np.ndarray) -> np.ndarray:
    return np.vstack([np.where(np.isnan(init), starts[0], init), starts[1:]])


def opening(target: Target, init: np.ndarray) -> Opening:
    model = target.source.model
    if len(target.coordinates.free) == 0:
        return Opening(target, target.fixed.theta[None], [])
    if model.covariance.plain:
        return Opening(target, _hinted(candidate_starts(model), init), [])

    covariance, priors, scales = model.covariance, target.priors, model.layout.scales
    profile = replace(Profile.exact(model, target.fixed), source=target.source)
    top = profile.climb(starts_for(profile), tolerance=0.01).top
    inside = off_the_edges(covariance, top.theta, *scales)
    # Which term takes the short range, or the nugget, can be in doubt, and then each answer is a mode.
    others = [
        profile.climb(own[None], tolerance=0.1, steps=20).top
        for own in exchanged(covariance, inside, priors.relabellings)
        + roughened(covariance, inside, target.fixed.theta)
    ]
    top, *others = sorted([top, *others], key=lambda own: -own.value)
    inside = off_the_edges(covariance, top.theta, *scales)
    rivals = [off_the_edges(covariance, own.theta, *scales) for own in others if own.value > top.value - _HOPELESS]

    # The likelihood is the same in all of a covariance's forms, but the priors may not be.
    forms = [form for theta in (top.theta, inside) for form in covariance.equivalents(theta)]
    starts = priors.theta.supported(_hinted(np.array([inside, *forms]), init))
    point = best_start(target, target.points(np.vstack([starts, priors.theta.at_modes(inside)])))
    if target.coordinates.columns(Kind.ANGLE):  # a window that is off the peak would cut the posterior in two
        point = rough_peak(target, point)[0].point
    centre = target.thetas(point[None])[0]
    coordinates = target.coordinates.centred(centre, priors.relabellings)
    return Opening(
        replace(target, coordinates=coordinates), np.array([covariance.around(starts[:1], centre)[0], centre]), rivals
    )

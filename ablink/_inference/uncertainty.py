"""How well an estimate is determined: which parameters lie at an edge, and the others' standard errors."""

import math
from typing import NamedTuple

import numpy as np

from ablink._covariance.parameters import Kind
from ablink._inference.profile import Point, standard_axes

_FLAT_NATS = 0.01
_DIFFERENCE = 0.01  # in standard deviations, and at most this in steps
_FLATTEST = 1e-4


class Edge(NamedTuple):
    """A parameter's lower (0) or upper (1) limit, and the coordinate `column` that leads there."""

    parameter: int
    side: int
    column: int


def edges(top: Point) -> list[Edge]:
    """The limits at which the likelihood is as high as at the peak."""
    if len(top.point) == 0:
        return []
    chart, coordinates = top.chart, top.profile.coordinates
    information = np.diag(top.derivatives.information)
    near = np.minimum(np.abs(chart.room), 1) ** 2 * information < 1
    near[:, coordinates.columns(Kind.ANGLE)] = False
    near[:, coordinates.columns(None)] = chart.room[:, coordinates.columns(None)] == 0
    if len(coordinates.covariance.terms) > 1:  # there one variance's rise is the others' fall
        near[1, coordinates.columns(Kind.SHARE)] = False
    sides, columns = np.nonzero(near)
    if len(sides) == 0:
        return []
    pushes = np.eye(len(top.point))[columns] * 50 * (2 * sides - 1)[:, None]
    flat = top.profile(chart.moved(pushes)) > top.value - _FLAT_NATS
    return [
        Edge(int(coordinates.free[column]), side ^ (column == chart.nugget), column)
        for side, column in zip(sides[flat].tolist(), columns[flat].tolist(), strict=True)
    ]


def sampling_axes(top: Point, held: list[int]) -> np.ndarray:
    """Steps, as columns, whose squares add up to the estimate's covariance, with the coordinates `held` still.

    The curvature is the observed one, from differences of the gradient, since real data seldom follow the model.
    """
    moving = np.setdiff1d(np.arange(len(top.point)), held)
    axes = np.zeros((len(top.point), len(moving)))
    if len(moving) == 0:
        return axes
    chart, exact = top.chart, top.profile.exactly()
    gradient, information, _ = top.derivatives
    axes[moving] = standard_axes(information[np.ix_(moving, moving)])
    curvature = np.eye(len(moving))
    for k, axis in enumerate(axes.T):
        size = _DIFFERENCE / max(float(np.abs(axis).max()), 1)
        if np.isfinite((nearby := Point(exact, chart(size * axis[None], within=False)[0])).value):
            curvature[k] = (gradient - nearby.derivatives_in(chart, size * axis).gradient) @ axes / size
    curvatures, directions = np.linalg.eigh((curvature + curvature.T) / 2)
    return axes @ directions / np.sqrt(np.maximum(np.abs(curvatures), _FLATTEST))


def standard_errors(top: Point, axes: np.ndarray) -> tuple[np.ndarray, float]:
    """Of the theta, and of a sigma2 that is maximised over, by the delta method."""
    profile, size = top.profile, len(top.point)
    given_theta = 2 * top.sigma2**2 / profile.source.model.n if profile.fixed.sigma2 is None else 0.0
    if size == 0:
        return np.zeros(len(top.theta)), math.sqrt(given_theta)
    nudge = 1e-6
    thetas = profile.coordinates.thetas(top.chart(nudge * np.vstack([np.eye(size), -np.eye(size)]), within=False))
    ahead, behind = np.split(profile.coordinates.covariance.around(thetas, top.theta), 2)
    errors = np.linalg.norm((ahead - behind).T / (2 * nudge) @ axes, axis=1)
    return errors, math.sqrt(np.sum((top.derivatives.sigma2 @ axes) ** 2) + given_theta)

"""Searches for the local maxima of a likelihood or a posterior, from several starts and along ridges.

A ridge is a direction in which the function changes little, such as that of a term's range. The data say little about a
long range, so a slightly misspecified mean or covariance can create a second mode along it, beyond a valley that no
sampler or local search would cross. In a sum of terms, it can also be in doubt which term takes the short range or the
nugget, and each answer is then a mode. Starts that try those other answers are called rivals.
"""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from ablink._likelihoods.likelihood import Evaluation, Likelihood
from ablink._likelihoods.parameter_posterior import LogDensity
from ablink._optimise.fisher_scoring import AnyPoint, Maximum, SearchPoint, fisher_scoring
from ablink._support.errors import Singular

Ridge = int | list[int]
"""A coordinate, or several that move together."""
Walk = list[tuple[np.ndarray, float]]
"""The points that a walk visited, each with its log-density."""

_RIDGE_STEP, _MOST_STEPS = math.log(2), 12  # a step doubles or halves a range
_RISE = 0.5  # nats; the least rise out of a valley that counts as another mode
# A rival is judged after each of these numbers of scoring steps, which stop with so many nats left to gain.
_RIVAL_STEPS, _RIVAL_TOLERANCE = (7, 13), 0.1
_SINGULAR = (
    "the likelihood is numerically singular at every starting value, as it is when r = 1 and sites repeat or the field "
    "is very smooth, or with a damaged network; leave r free, or fix it below 1"
)


def best_start(density: LogDensity, points: np.ndarray) -> np.ndarray:
    """Return the row of `points` at which the log-density `density` is highest.

    Raises `Singular` if it is finite at none of them. If all rows are equal, that row is returned without evaluating
    it.
    """
    points = np.unique(points, axis=0) if points.shape[1] else points[:1]
    if len(points) == 1:
        return points[0]
    values = density(points)
    if not np.isfinite(values).any():
        raise Singular(_SINGULAR)
    return points[values.argmax()]


def at_best_start(likelihood: Likelihood, thetas: np.ndarray) -> Evaluation:
    """Return the likelihood's evaluation at the best of the starting `thetas`, which are rows."""
    return likelihood.at(best_start(likelihood, likelihood.coordinates.values(thetas)))


def first_maximum(start: AnyPoint, tolerance: float) -> Maximum[AnyPoint]:
    """Return the maximum that Fisher scoring reaches from `start`, or raise `Singular` if `start` is singular.

    Only a Gaussian model raises that. A latent model's log-likelihood is minus infinity where expectation propagation
    did not converge, which leads only to a warning.
    """
    if not (np.isfinite(start.value) or start.model.covariance.latent):
        raise Singular(_SINGULAR)
    return fisher_scoring(start, tolerance)


def walk_until_below(density: LogDensity, starts: np.ndarray, steps: np.ndarray, floor: float) -> list[Walk]:
    """From each row of `starts`, repeatedly add the same row of `steps`, until the log-density falls below `floor`.

    Returns a list of (point, log-density) for each walk, which leaves out its start and includes the point that ended
    it. A walk takes at most `_MOST_STEPS` steps. The walks advance together, so that the density is evaluated in
    batches.
    """
    paths: list[Walk] = [[] for _ in starts]
    active = np.arange(len(starts))
    for count in range(1, _MOST_STEPS + 1):
        if len(active) == 0:
            break
        values = density(points := starts[active] + count * steps[active])
        for k, point, value in zip(active, points, values.tolist(), strict=True):
            paths[k].append((point, value))
        active = active[values > floor]
    return paths


def ridge_steps(ridges: Sequence[Ridge], size: int) -> np.ndarray:
    """Return two step vectors for each ridge, (2 * ridges, size): -log 2 and then +log 2 in the ridge's coordinates.

    A ridge is the index of a coordinate, or a list of indices that move together. `size` is the number of coordinates.
    """
    steps = np.zeros((len(ridges), 2, size))
    for pair, ridge in zip(steps, ridges, strict=True):
        pair[0, ridge], pair[1, ridge] = -_RIDGE_STEP, _RIDGE_STEP
    return steps.reshape(-1, size)


def _valley_depth(top: SearchPoint) -> float:
    """Return how many nats below the maximum `top` a search for other maxima may descend before it gives up.

    The depth grows with the number of sites, as do the valleys that a misspecified model creates.
    """
    return 30 + top.model.structure.site_count / 1000


def rival_maxima(
    top: AnyPoint, thetas: Iterable[np.ndarray], tolerance: float, depth: float
) -> list[Maximum[AnyPoint]]:
    """Run Fisher scoring from each of the alternative starts `thetas`, and return the maxima that compete with `top`.

    `top` is the best maximum so far. A search is abandoned if it is still far below `top` after a few steps, or more
    than `depth` nats below after some more. The others go on until `tolerance` nats are left to gain.
    """
    rivals = [top.moved_to_theta(theta) for theta in thetas]
    for steps, lowest in zip(_RIVAL_STEPS, (top.value - _valley_depth(top), top.value - depth), strict=True):
        climbed = [fisher_scoring(rival, max(tolerance, _RIVAL_TOLERANCE), steps).evaluation for rival in rivals]
        rivals = [rival for rival in climbed if rival.value > lowest]
    return [fisher_scoring(rival, tolerance) for rival in rivals]


def maxima_along_ridges(top: AnyPoint, tolerance: float) -> list[Maximum[AnyPoint]]:
    """Return any further maxima that are found by repeatedly doubling and halving each term's range from `top`.

    `top` is a known maximum. Wherever the function falls and then rises to another peak along such a walk, Fisher
    scoring starts from that peak.
    """
    if not top.coordinates.ridges:
        return []
    steps, moved, rises = ridge_steps(top.coordinates.ridges, len(top.point)), top.local_coordinates.moved, []
    floor = top.value - _valley_depth(top)
    for path in walk_until_below(lambda moves: top.heights(moved(moves)), np.zeros_like(steps), steps, floor):
        values = [top.value, *(value for _, value in path), -math.inf]
        rises += [
            move
            for k, (move, value) in enumerate(path, 1)
            if value >= max(values[k - 1], values[k + 1]) and value > min(values[:k]) + _RISE
        ]
    return [fisher_scoring(top.moved(moved(move[None])[0]), tolerance) for move in rises]


def highest_first(maxima: Iterable[Maximum[AnyPoint]]) -> list[Maximum[AnyPoint]]:
    """Return the maxima sorted by their values, from the highest down."""
    return sorted(maxima, key=lambda maximum: -maximum.evaluation.value)

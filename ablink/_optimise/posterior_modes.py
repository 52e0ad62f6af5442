"""Finds a posterior's modes by Fisher scoring, and the coordinates in which it is then sampled.

Each evaluation of the likelihood gives a quadratic approximation around that point. With the true prior, this makes a
cheap local approximation of the log-posterior. The posterior's gradient and curvature are finite differences of that
approximation, and so need no further evaluation of the likelihood.
"""

from collections.abc import Iterable
from functools import cached_property
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from ablink._covariance.parameters import Kind
from ablink._covariance.starts import exchanged_term_starts, interior_start, rough_term_starts
from ablink._likelihoods.likelihood import Evaluation
from ablink._likelihoods.parameter_posterior import LogDensity, ParameterPosterior
from ablink._optimise.fisher_scoring import Maximum, fisher_scoring
from ablink._optimise.initial_values import initial_values
from ablink._optimise.modes import best_start, first_maximum, highest_first, maxima_along_ridges, rival_maxima
from ablink._support.algebra import standard_axes

_TOLERANCE = 0.05  # nats still to gain. With more left, the last steps are too few to correct the curvature
# The half-widths of the widest trust region, in a point's units. Towards no nugget, or a term that is not needed, the
# log-density is linear in a share's coordinate over a long way.
_LONGEST_STEP, _LONGEST_SHARE_STEP = 1.5, 5.0
_DIFFERENCE = 0.15  # the step of a finite difference, in standard deviations
_NEGLIGIBLE = 10.0  # nats below the highest mode, beyond which another is dropped
_SDS_APART = 3.0  # modes that are nearer than this count as one


class Mode(NamedTuple):
    """A mode's point, theta and log-density, with a cheap `density` that is like the posterior's around it.

    Each column of `axes` is one standard deviation along a principal direction, so the covariance is axes @ axes.T.
    """

    point: np.ndarray
    theta: np.ndarray
    value: float
    axes: np.ndarray
    density: LogDensity
    evaluation: Evaluation | None = None  # of the likelihood there, if the search took one

    def sds_to(self, other: "Mode") -> float:
        """Return the Mahalanobis distance to another mode, under the normal approximation at this mode."""
        return float(np.linalg.norm(np.linalg.solve(self.axes, other.point - self.point)))


class _Translations(NamedTuple):
    """Local coordinates for Fisher scoring in which a step is simply added to the `origin`.

    The sampler's coordinates have no limits, so only the length of a step is bounded.
    """

    origin: np.ndarray
    share_columns: list[int]

    def __call__(self, steps: np.ndarray) -> np.ndarray:
        return self.origin + steps

    def moved(self, moves: np.ndarray) -> np.ndarray:
        return self(moves)

    def towards(self, points: np.ndarray) -> np.ndarray:
        return points - self.origin

    def box(self, radius: float, information: np.ndarray) -> np.ndarray:
        is_share = np.isin(np.arange(len(self.origin)), self.share_columns)
        return radius * np.outer([-1, 1], np.where(is_share, _LONGEST_SHARE_STEP, _LONGEST_STEP))


def _central_differences(density: LogDensity, point: np.ndarray, offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the gradient and minus the Hessian at `point`, from central differences along the columns of `offsets`."""
    size, pairs = len(point), list(combinations(range(len(point)), 2))
    steps = np.array([*offsets.T, *(offsets[:, i] + offsets[:, j] for i, j in pairs)])
    values = density(point + np.vstack([np.zeros(size), steps, -steps]))
    (ahead, behind), inverse = values[1:].reshape(2, -1), np.linalg.inv(offsets)
    with np.errstate(invalid="ignore"):
        drops = 2 * values[0] - ahead - behind
        curvature = np.diag(drops[:size])
        for (i, j), drop in zip(pairs, drops[size:], strict=True):
            curvature[i, j] = curvature[j, i] = (drop - drops[i] - drops[j]) / 2
        return inverse.T @ (ahead - behind)[:size] / 2, inverse.T @ curvature @ inverse


class PosteriorPoint:
    """The log-posterior evaluated at one point, with the `SearchPoint` interface that Fisher scoring needs.

    `axes` is a guess at a square root of the posterior's covariance. It sets the steps of the finite differences.
    """

    def __init__(self, posterior: ParameterPosterior, point: np.ndarray, axes: np.ndarray | None = None) -> None:
        self.heights, self.model, self.coordinates = posterior, posterior.model, posterior.coordinates
        self.point, self.theta = point, posterior.thetas(point[None])[0]
        self.density, self.evaluation = posterior.around(point)
        self.value = float(self.density(point[None])[0])
        self.local_coordinates = _Translations(point, self.coordinates.columns(Kind.SHARE))
        self._axes = 0.1 * np.eye(len(point)) if axes is None else axes

    def moved(self, point: np.ndarray) -> "PosteriorPoint":
        return PosteriorPoint(self.heights, point, self._axes)

    def moved_to_theta(self, theta: np.ndarray) -> "PosteriorPoint":
        return self.moved(self.heights.points(theta[None])[0])

    def slopes(self, local_coordinates: Any, step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._derivatives

    @cached_property
    def _derivatives(self) -> tuple[np.ndarray, np.ndarray]:
        """The log-posterior's gradient, and minus its Hessian made positive definite, by finite differences.

        The steps should be a fixed fraction of a posterior sd, which itself comes from the Hessian. So the differences
        are repeated until the steps and the Hessian roughly agree.
        """
        gradient, curvature = np.zeros(len(self.point)), np.linalg.inv(self._axes @ self._axes.T)
        difference = _DIFFERENCE
        for _ in range(6):
            derivatives = _central_differences(self.density, self.point, difference * self._axes)
            if not np.isfinite(derivatives[1]).all():  # a prior may have no mass just beside the point
                difference /= 4
                continue
            gradient, (curvatures, directions) = derivatives[0], np.linalg.eigh(derivatives[1])
            curvature = (directions * np.abs(curvatures)) @ directions.T
            guessed, self._axes = self._axes, standard_axes(curvature)
            if np.abs(np.log(np.linalg.svd(np.linalg.solve(guessed, self._axes))[1])).max() < 1.2:
                break
        return gradient, curvature


def _as_mode(maximum: Maximum[PosteriorPoint]) -> Mode:
    top = maximum.evaluation
    return Mode(top.point, top.theta, top.value, standard_axes(maximum.curvature), top.density, top.evaluation)


def mode_from(posterior: ParameterPosterior, start: np.ndarray) -> Mode:
    """Return the mode that Fisher scoring reaches from the point `start`."""
    return _as_mode(fisher_scoring(PosteriorPoint(posterior, start), _TOLERANCE))


def distinct_modes(modes: Iterable[Mode]) -> list[Mode]:
    """Return the modes that are worth sampling, the highest first.

    A mode is dropped if it lies within a few sds of a higher one, or if its log-density is far below the highest.
    """
    kept: list[Mode] = []
    for mode in sorted(modes, key=lambda mode: -mode.value):
        is_new = all(max(mode.sds_to(other), other.sds_to(mode)) > _SDS_APART for other in kept)
        if not kept or (is_new and mode.value > kept[0].value - _NEGLIGIBLE):
            kept.append(mode)
    return kept


def _best_starting_theta(posterior: ParameterPosterior, init: np.ndarray) -> np.ndarray:
    """Return the theta to climb from. `init` is the user's hint, with NaN for the values that were not given."""
    covariance, prior, scales = posterior.model.covariance, posterior.priors.theta, posterior.model.structure.scales
    guesses = initial_values(posterior.likelihood)
    # A guess at an edge is the best start if the likelihood is steep there, and otherwise the prior rules it out.
    inside = np.array([interior_start(covariance, theta, *scales) for theta in guesses])
    thetas = [*guesses, *np.where(np.isclose(inside, guesses), guesses, inside)]
    if prior.modes:  # a covariance's equivalent forms have one likelihood, but may differ under a user's prior
        thetas = [*(same for theta in thetas for same in covariance.equivalents(theta)), *map(prior.at_modes, inside)]
    thetas += list(np.where(np.isnan(init), thetas, init))
    return posterior.thetas(best_start(posterior, posterior.points(prior.supported(np.array(thetas))))[None])[0]


def find_modes(posterior: ParameterPosterior, init: np.ndarray) -> tuple[ParameterPosterior, list[Mode]]:
    """Return the posterior in the coordinates in which it is to be sampled, and its modes there, the highest first.

    Angles are periodic and terms can be relabelled, so several thetas may describe one covariance. The coordinates are
    then centred on the highest mode, and count each covariance once.
    """
    model, covariance, relabellings = posterior.model, posterior.model.covariance, posterior.priors.relabellings
    theta = _best_starting_theta(posterior, init)
    posterior = posterior.with_coordinates(posterior.likelihood.coordinates_for_sampling(theta))

    def climb(theta: np.ndarray) -> Maximum[PosteriorPoint]:
        return first_maximum(PosteriorPoint(posterior, posterior.points(theta[None])[0]), _TOLERANCE)

    first = climb(theta)
    inside = interior_start(covariance, first.evaluation.theta, *model.structure.scales)
    rivals = exchanged_term_starts(covariance, inside, relabellings)
    rivals += rough_term_starts(covariance, inside, posterior.fixed.theta)
    maxima = highest_first([first, *rival_maxima(first.evaluation, rivals, _TOLERANCE, _NEGLIGIBLE)])
    if posterior.coordinates.periods or len(relabellings) > 1:
        thetas = covariance.by_rising_range(np.array([maximum.evaluation.theta for maximum in maxima]), relabellings)
        posterior = posterior.with_coordinates(posterior.coordinates.centred(thetas[0], relabellings))
        maxima = highest_first(map(climb, covariance.around(thetas, thetas[0])))
    maxima += maxima_along_ridges(maxima[0].evaluation, _TOLERANCE)
    return posterior, distinct_modes(map(_as_mode, maxima))

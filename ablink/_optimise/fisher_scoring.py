"""Fisher scoring: maximises a log-likelihood by steps of I^-1 g, for its gradient g and Fisher information I.

It also maximises a log-posterior, with the prior's gradient and curvature added. Each step is held within a trust
region, which is a box. If the model is misspecified, the information differs from minus the Hessian, and plain scoring
converges only linearly. So BFGS updates correct the information, to agree with the gradients at the last few points.
"""

from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import numpy as np

MAX_STEPS = 80  # evaluations after the first
_NOISE = 5e-3  # nats; a predicted gain this small may be the function's own noise
_DAMPING = 0.02  # nats; what a step to the side of the box costs in a direction that the data say nothing of
_REMEMBERED_POINTS = 6  # how many of the latest points may correct the curvature
_QUADRATIC_REGION = 60.0  # a step's squared length, in standard errors, below which it may serve a BFGS update


class SearchPoint(Protocol):
    """What Fisher scoring needs of the function that it maximises, evaluated at one `point`, where it is `value`.

    `Evaluation` implements this for a likelihood, and documents each member; `PosteriorPoint` does so for a posterior.
    Steps are taken in `local_coordinates`, which are centred on the point and have the methods of `LocalCoordinates`.
    """

    point: np.ndarray
    theta: np.ndarray
    value: float
    model: Any
    coordinates: Any

    @property
    def local_coordinates(self) -> Any: ...

    def slopes(self, local_coordinates: Any, step: np.ndarray) -> tuple[np.ndarray, np.ndarray]: ...

    def moved(self, point: np.ndarray) -> Any: ...

    def moved_to_theta(self, theta: np.ndarray) -> Any: ...

    def heights(self, points: np.ndarray) -> np.ndarray: ...


AnyPoint = TypeVar("AnyPoint", bound=SearchPoint)


class Maximum(NamedTuple, Generic[AnyPoint]):
    """The highest point that a search reached, whether it converged, and its estimate of minus the Hessian there."""

    evaluation: AnyPoint
    converged: bool
    curvature: np.ndarray


def best_step(gradient: np.ndarray, curvature: np.ndarray, box: np.ndarray) -> np.ndarray:
    """Return the step s that maximises gradient' s - s' curvature s / 2 within `box`, by an active-set method.

    `curvature` is positive definite. `box` has the lower and the upper bounds as its two rows, and must contain zero.
    """
    scale = np.sqrt(np.diag(curvature))
    gradient, curvature, (low, high) = gradient / scale, curvature / scale / scale[:, None], box * scale
    step, held = np.zeros(len(gradient)), np.zeros(len(gradient), bool)
    for _ in range(10 * len(gradient)):
        slope, move = gradient - curvature @ step, np.zeros(len(step))
        move[~held] = np.linalg.solve(curvature[np.ix_(~held, ~held)], slope[~held])
        with np.errstate(divide="ignore", invalid="ignore"):
            to_bound = np.where(move == 0, np.inf, np.where(move > 0, high - step, low - step) / move)
        step = np.clip(step + min(to_bound.min(), 1) * move, low, high)
        if to_bound.min() < 1:
            held[to_bound.argmin()] = True
            continue
        inwards = np.where(step - low < high - step, 1, -1) * (gradient - curvature @ step) * held
        if inwards.max() <= 1e-12:
            break
        held[inwards.argmax()] = False
    return step / scale


def _damped(information: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Return the information matrix with a little added to its diagonal, so that it is positive definite.

    Eigenvalues that rounding has made negative are raised first. `widths` holds the trust region's reach in each
    coordinate, and the addition is proportional to 1 / widths^2.
    """
    scale = np.sqrt(np.diag(information) + _DAMPING / widths**2)
    values, vectors = np.linalg.eigh(information / scale / scale[:, None])
    return (vectors * np.maximum(values, 1e-12)) @ vectors.T * scale * scale[:, None] + np.diag(_DAMPING / widths**2)


def _bfgs_update(curvature: np.ndarray, step: np.ndarray, gradient_fall: np.ndarray) -> np.ndarray:
    """Return the BFGS update of `curvature`, which estimates minus the Hessian.

    `gradient_fall` is the gradient at the start of `step` less that at its end. Powell's damping keeps the result
    positive definite; see Nocedal and Wright, Numerical Optimization (2006), chapters 6 and 18.
    """
    expected_fall = curvature @ step
    if (observed := step @ gradient_fall) < 0.2 * (expected := step @ expected_fall):
        gradient_fall = expected_fall + (gradient_fall - expected_fall) * 0.8 * expected / (expected - observed)
    without_step = curvature - np.outer(expected_fall, expected_fall) / expected
    return without_step + np.outer(gradient_fall, gradient_fall) / (step @ gradient_fall)


class _QuadraticModel:
    """A quadratic approximation of the function around the point `here`, in that point's local coordinates.

    Its curvature is the Fisher information, corrected by BFGS updates from the gradients at the `earlier` points.
    """

    def __init__(self, here: SearchPoint, earlier: list[Any]) -> None:
        self.local_coordinates = here.local_coordinates
        self.gradient, information = here.slopes(self.local_coordinates, np.zeros(len(here.point)))
        self._information = _damped(information, np.abs(self.local_coordinates.box(1.0, information)).max(axis=0))
        self.curvature = self._information
        for other in earlier[-_REMEMBERED_POINTS:]:
            step = self.local_coordinates.towards(other.point[None])[0]
            if 0 < step @ self.curvature @ step < _QUADRATIC_REGION and np.abs(step).max() < 0.9:
                gradient_fall = self.gradient - other.slopes(self.local_coordinates, step)[0]
                self.curvature = _bfgs_update(self.curvature, step, gradient_fall)

    def step(self, radius: float) -> np.ndarray:
        """Return the best step within the trust region of this `radius`."""
        return best_step(self.gradient, self.curvature, self.local_coordinates.box(radius, self._information))

    def gain(self, step: np.ndarray) -> float:
        """Return the predicted rise of the log-likelihood over `step`, in nats."""
        return float(step @ (self.gradient - self.curvature @ step / 2))

    def radius(self, step: np.ndarray) -> float:
        """Return roughly the radius of the smallest trust region that holds `step`."""
        low, high = self.local_coordinates.box(1.0, self._information)
        return float(np.max(np.abs(step) / np.maximum(np.maximum(-low, high), 1e-300)))


def fisher_scoring(here: AnyPoint, tolerance: float, steps: int | None = None) -> Maximum[AnyPoint]:
    """Return the maximum that Fisher scoring reaches from `here`, where the function must be finite.

    The search has converged when less than `tolerance` nats are predicted to remain. It makes at most `steps`
    further evaluations; by default `MAX_STEPS`.
    """
    radius, steps_left = 1.0, MAX_STEPS if steps is None else steps
    if len(here.point) == 0 or not np.isfinite(here.value):
        return Maximum(here, len(here.point) == 0, np.eye(len(here.point)))
    quadratic, earlier = _QuadraticModel(here, []), [here]
    while (gain := quadratic.gain(quadratic.step(1.0))) >= tolerance:
        step = quadratic.step(radius)
        if steps_left <= 0 or radius < 1e-4 or (gain < _NOISE and radius < 0.01):
            return Maximum(here, gain < _NOISE, quadratic.curvature)
        trial, steps_left = here.moved(quadratic.local_coordinates(step[None])[0]), steps_left - 1
        predicted, step_radius = quadratic.gain(step), min(quadratic.radius(step), radius)
        rise = trial.value - here.value
        if not rise > predicted / 4:
            radius = step_radius / 2 if rise > 0 else step_radius / 3
        elif rise > predicted / 2:
            radius = min(2 * radius, 1.0)
        if rise > 0:
            here, quadratic, earlier = trial, _QuadraticModel(trial, earlier), [*earlier[-_REMEMBERED_POINTS:], trial]
    return Maximum(here, True, quadratic.curvature)

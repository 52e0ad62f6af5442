"""Fisher scoring within a box, for a function that supplies its own gradient and information.

Where the model does not fit, the information is not the curvature, and plain scoring gains only a fixed share of
what is left at each step. So it is bent to agree with the gradients at the last few points.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

MAX_STEPS = 80
_TOLERANCE = 2e-5  # nats still to gain
_ROUNDING = 5e-3  # a predicted gain this small may be the function's own noise
_DAMPING = 0.02  # nats; what a step to the side of the box costs in a direction that the data say nothing of
_REMEMBERED, _QUADRATIC = 6, 60.0  # how many points, within how many squared standard errors


class Chart(Protocol):
    """Steps from one point."""

    def __call__(self, steps: np.ndarray) -> np.ndarray: ...

    def towards(self, values: np.ndarray) -> np.ndarray: ...

    def box(self, radius: float, information: np.ndarray) -> np.ndarray: ...


class Evaluation(Protocol):
    @property
    def point(self) -> np.ndarray: ...

    @property
    def value(self) -> float: ...

    @property
    def chart(self) -> Chart: ...

    def slopes(self, chart: Chart, step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gradient and the information, for a chart in which this point lies at `step`."""


Point = TypeVar("Point", bound=Evaluation)


class Summit(NamedTuple, Generic[Point]):
    top: Point
    converged: bool


def best_step(gradient: np.ndarray, curvature: np.ndarray, box: np.ndarray) -> np.ndarray:
    """The maximum of a concave quadratic within a box that holds zero, by an active set."""
    scale = np.sqrt(np.diag(curvature))
    gradient, curvature, (low, high) = gradient / scale, curvature / scale / scale[:, None], box * scale
    step, held = np.zeros(len(gradient)), np.zeros(len(gradient), bool)
    for _ in range(10 * len(gradient)):
        slope, move = gradient - curvature @ step, np.zeros(len(step))
        move[~held] = np.linalg.solve(curvature[np.ix_(~held, ~held)], slope[~held])
        with np.errstate(divide="ignore", invalid="ignore"):
            reach = np.where(move == 0, np.inf, np.where(move > 0, high - step, low - step) / move)
        step = np.clip(step + min(reach.min(), 1) * move, low, high)
        if reach.min() < 1:
            held[reach.argmin()] = True
            continue
        inwards = np.where(step - low < high - step, 1, -1) * (gradient - curvature @ step) * held
        if inwards.max() <= 1e-12:
            break
        held[inwards.argmax()] = False
    return step / scale


def _damped(information: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Positive definite, whatever rounding has done to it."""
    scale = np.sqrt(np.diag(information) + _DAMPING / widths**2)
    values, vectors = np.linalg.eigh(information / scale / scale[:, None])
    return (vectors * np.maximum(values, 1e-12)) @ vectors.T * scale * scale[:, None] + np.diag(_DAMPING / widths**2)


def _bent(information: np.ndarray, gradient: np.ndarray, chart: Chart, earlier: list[Point]) -> np.ndarray:
    """After a BFGS update for each earlier point that is near enough, the latest last."""
    curvature = information
    for point in earlier[-_REMEMBERED:]:
        step = chart.towards(point.point)
        pulled = curvature @ step
        if 0 < (expected := step @ pulled) < _QUADRATIC and np.abs(step).max() < 0.9:
            change = gradient - point.slopes(chart, step)[0]
            if (found := step @ change) < 0.2 * expected:  # Powell's damping keeps it positive definite
                change = pulled + (change - pulled) * 0.8 * expected / (expected - found)
            curvature = curvature - np.outer(pulled, pulled) / expected + np.outer(change, change) / (step @ change)
    return curvature


def climb(
    evaluate: Callable[[np.ndarray], Point], start: np.ndarray, tolerance: float = _TOLERANCE, steps: int | None = None
) -> Summit[Point]:
    """From `start`, where the function must be finite, with at most so many further evaluations."""
    here, radius, left = evaluate(start), 1.0, MAX_STEPS if steps is None else steps
    earlier: list[Point] = []
    while len(start) and np.isfinite(here.value):
        chart = here.chart
        gradient, information = here.slopes(chart, np.zeros(len(start)))
        widest = chart.box(1.0, information)
        information = _damped(information, np.abs(widest).max(axis=0))
        curvature = _bent(information, gradient, chart, earlier)
        step = best_step(gradient, curvature, widest)
        if (gain := step @ (gradient - curvature @ step / 2)) < tolerance:
            return Summit(here, True)
        if radius < 1:
            step = best_step(gradient, curvature, chart.box(radius, information))
        for _ in range(8):
            if left == 0:
                return Summit(here, False)
            trial, left = evaluate(chart(step[None])[0]), left - 1
            rise, slope = trial.value - here.value, step @ gradient
            if rise > 0:
                break
            if gain < _ROUNDING and slope < _ROUNDING / 10:
                return Summit(here, True)
            step = step * float(np.clip(slope / (2 * (slope - rise)), 0.1, 0.5))
            radius = max(
                min(radius, 2 * float(np.max(step / np.where(step < 0, widest[0] - 1e-300, widest[1] + 1e-300)))), 0.05
            )
        else:
            return Summit(here, False)
        if rise > slope / 4:
            radius = min(2 * radius, 1.0)
        here, earlier = trial, [*earlier[-_REMEMBERED:], here]
    return Summit(here, len(start) == 0)

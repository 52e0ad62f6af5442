"""The log-likelihood of a covariance's unbounded values, maximised over sigma2 and beta unless they are fixed."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ablink._covariance.coordinates import Coordinates
from ablink._covariance.steps import Steps
from ablink._engines.likelihood import Slopes
from ablink._engines.model import Model
from ablink._inference import scoring
from ablink._inference.optimise import WIDEST
from ablink._inference.priors import Values
from ablink._inference.source import Source
from ablink._inference.start import best_start

_NETWORK_DIFFERENCE = 0.15  # in standard deviations, and so far above single precision's noise


def standard_axes(information: np.ndarray) -> np.ndarray:
    """Columns that are each one standard deviation along a principal direction."""
    curvatures, directions = np.linalg.eigh(information)
    return directions / np.sqrt(np.maximum(curvatures, 0) + WIDEST**-2)


@dataclass(frozen=True)
class Profile:
    source: Source
    coordinates: Coordinates
    fixed: Values

    @classmethod
    def exact(cls, model: Model, fixed: Values | None = None) -> "Profile":
        fixed = fixed or Values.of({}, model)
        return cls(Source(model, "exact"), Coordinates.of(model.covariance, model.layout.scales, fixed.theta), fixed)

    def exactly(self) -> "Profile":
        return replace(self, source=replace(self.source, engine="exact"))

    def __call__(self, values: np.ndarray) -> np.ndarray:
        return self.source(self.coordinates.thetas(values)).loglik(
            self.source.model.n, self.fixed.sigma2, self.fixed.beta
        )

    def climb(self, starts: np.ndarray, **limits: Any) -> "scoring.Summit[Point]":
        """From the best of some thetas."""
        values = self.coordinates.values(starts)
        sample = self.source.on_a_sample() if self.source.model.layout.exact.scale_up == 1 else None
        rough = replace(self, source=sample) if sample else None
        start = values[0] if len(values) == 1 and limits else best_start(self, values, rough)
        return scoring.climb(lambda point: Point(self, point), start, **limits)


class Derivatives(NamedTuple):
    """The exact profile's gradient and information, and the gradient of the best sigma2."""

    gradient: np.ndarray
    information: np.ndarray
    sigma2: np.ndarray


class Point:
    """The profile at one point, with the exact likelihood's derivatives there."""

    difference = 0.01  # in standard deviations: a step over which the gradient changes by far more than its noise

    def __init__(self, profile: Profile, point: np.ndarray) -> None:
        self.profile, self.coordinates = profile, profile.coordinates
        self.point, self.theta = point, profile.coordinates.thetas(point[None])[0]
        source, fixed = profile.source, profile.fixed
        self._slopes: Slopes | None = None
        if len(point):
            self.exact, self._slopes = source.differentiate(self.theta)
        else:
            self.exact = source.exact(self.theta[None])
        self.whitened = self.exact if source.engine == "exact" else source(self.theta[None])
        self.value = float(self.whitened.loglik(source.model.n, fixed.sigma2, fixed.beta)[0])
        self.sigma2 = fixed.sigma2 or float(self.whitened.squares(fixed.beta)[0]) / source.model.n

    def moved(self, point: np.ndarray, exactly: bool = False) -> "Point":
        return Point(self.profile.exactly() if exactly else self.profile, point)

    def heights(self, points: np.ndarray) -> np.ndarray:
        return self.profile(points)

    @cached_property
    def _origin(self) -> tuple[Steps, Derivatives]:
        steps = Steps(self.profile.coordinates, self.point)
        derivatives = self.derivatives_in(steps, np.zeros(len(self.point)))
        return steps.straightened(derivatives.information), derivatives

    @property
    def chart(self) -> Steps:
        return self._origin[0]

    @property
    def derivatives(self) -> Derivatives:
        """In its own chart."""
        return self._origin[1]

    def slopes_in(self, chart: Steps, step: np.ndarray) -> Slopes:
        assert self._slopes is not None
        return self._slopes.along(chart.changes(step))

    def derivatives_in(self, chart: Steps, step: np.ndarray) -> Derivatives:
        """In a chart in which this point lies at `step`."""
        if "_origin" in vars(self) and chart is self.chart and not step.any():
            return self.derivatives
        slopes = self.slopes_in(chart, step)
        fixed, n = self.profile.fixed, self.profile.source.model.n
        beta = self.exact.best_beta()[0] if fixed.beta is None else fixed.beta
        if fixed.sigma2 is not None:
            return Derivatives(slopes.gradient(fixed.sigma2, beta), slopes.information, np.zeros(len(step)))
        information = slopes.information - np.outer(slopes.log_det, slopes.log_det) / (2 * n)
        information[np.diag_indices(len(step))] = np.maximum(np.diag(information), 1e-10 * np.diag(slopes.information))
        gradient = slopes.gradient(self.exact.squares(fixed.beta)[0] / n, beta)
        return Derivatives(gradient, information, slopes.squares(beta) / n)

    def slopes(self, chart: Any, step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        gradient, information, _ = self.derivatives_in(chart, step)
        if self.profile.source.engine == "exact":
            return gradient, information
        # A network has no derivatives, so they come from differences.
        probes = _NETWORK_DIFFERENCE * standard_axes(information + np.eye(len(step))).T
        values = chart(step + np.vstack([probes, -probes]))
        taken = chart.towards(values)
        ahead, behind = np.split(self.profile(values), 2)
        return np.linalg.lstsq(np.subtract(*np.split(taken, 2)), np.nan_to_num(ahead - behind, posinf=0, neginf=0))[
            0
        ], information

"""Climbs a posterior with few exact solves: each gives the likelihood's gradient and information too."""

from dataclasses import replace

import numpy as np

from ablink._engines.likelihood import Whitened
from ablink._inference.optimise import LogDensity, Peak, maximise
from ablink._inference.profile import Point, Profile
from ablink._inference.surrogate import Surrogate
from ablink._inference.target import Target

_NUDGE = 1e-6
_CLOSE_ENOUGH = 0.2  # nats


class Tangent:
    """A stand-in that touches the exact likelihood at one theta, and is quadratic in `Steps` from there."""

    def __init__(self, point: Point) -> None:
        self._point, self._columns = point, point.exact.columns()[0]
        if not np.isfinite(point.value):
            return
        slopes, root = point.slopes_in(point.chart, np.zeros(len(point.point))), point.exact.root()[0]
        # The factor's logs and ratios change far more evenly than the Gram matrix does.
        nudges = _NUDGE / (1 + np.abs(np.einsum("kii->ki", slopes.gram) / np.sum(root**2, axis=1)).max(axis=1))
        grams = np.einsum("ik,jk->ij", root, root) + nudges[:, None, None] * slopes.gram
        self._slopes = (Whitened.from_sums(np.zeros(len(grams)), grams).columns() - self._columns) / nudges[:, None]
        self._slopes[:, 0] = slopes.log_det

    def __call__(self, thetas: np.ndarray) -> tuple[Whitened, np.ndarray]:
        point, columns = self._point, np.tile(self._columns, (len(thetas), 1))
        if np.isfinite(point.value):
            steps = point.chart.towards(point.profile.coordinates.values(thetas))
            columns += np.einsum("nk,kc->nc", steps, self._slopes)
            columns[:, 0] += np.einsum("ni,ni->n", steps, np.einsum("ij,nj->ni", point.derivatives.information, steps))
        return Whitened.from_columns(columns), np.zeros(len(thetas))


def touching(target: Target, point: np.ndarray) -> Target:
    """The target with the likelihood's tangent at a point."""
    profile = Profile(target.source, target.coordinates, target.fixed)
    tangent = Tangent(Point(profile, target.coordinates.unbounded(point[None])[0][0]))
    return replace(target, surrogate=Surrogate((tangent,), 0.0, np.inf))


def rough_peak(target: Target, start: np.ndarray) -> tuple[Peak, LogDensity]:
    """A peak, and a density that is like the target's around it."""
    latest: dict[bytes, Target] = {}

    def near(point: np.ndarray) -> Target:
        if (key := point.tobytes()) not in latest:
            latest[key] = touching(target, point)
        return latest[key]

    peak = maximise(lambda points: near(points[0])(points), start, near=near, tolerance=_CLOSE_ENOUGH)
    return peak, near(peak.point)

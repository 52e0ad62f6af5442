"""Fits probe sites to a posterior, and again whenever that is cheaper than solving the thetas that they doubt."""

import numpy as np

from ablink._engines.probes import Probes, probe_count, usual_nodes
from ablink._engines.together import packs
from ablink._inference.chart import Chart, Lags, spread_out
from ablink._inference.surrogate import Surrogate
from ablink._inference.target import Guess, Target

SITES_PER_PROBE = 2.5  # with fewer, an exact likelihood costs little more
_MARGIN = 5  # their errors at the thetas that they are fitted to are this much less than is allowed
_MOST_FITS = 5
_MOST_COPIES = 10  # of a site, among replicates; they share an exact solve, but not those for the probes


def probes_pay(target: Target, effort: int = 1) -> bool:
    layout = target.source.model.layout
    if not packs(layout) or len(layout.places.starts) > _MOST_COPIES * layout.site_count:
        return False
    return layout.site_count >= SITES_PER_PROBE * effort * probe_count(len(target.coordinates.free))


class Probing:
    """It starts from some `points` of a posterior, whose log-densities are roughly `heights`.

    `effort` multiplies the number of probes.
    """

    def __init__(
        self, exact: Target, lags: Lags, points: np.ndarray, heights: np.ndarray, rule: Surrogate, effort: int
    ) -> None:
        self._exact, self._lags, self._rule, self._effort = exact, lags, rule, effort
        self._size, self._fits = len(exact.coordinates.free), 0
        self._points, self._heights = points[[heights.argmax()]], heights[[heights.argmax()]]
        self._fit(points[rule.matters(heights)], heights[rule.matters(heights)])

    def _fit(self, points: np.ndarray, heights: np.ndarray) -> None:
        """To the earlier points, and the most varied of these."""
        exact, count = self._exact, (1 + self._size // 2 + 2 * self._effort) * usual_nodes(self._size)
        if len(points) > count:
            features = self._lags(exact.thetas(points))[0]
            rows = spread_out(Chart.of(features, self._size)(features), count)
            points, heights = points[rows], heights[rows]
        self._points, self._heights = np.vstack([self._points, points]), np.append(self._heights, heights)
        aims, probes = self._rule.allowed(self._heights) / _MARGIN, self._effort * probe_count(self._size)
        self.probes = Probes(exact.source.model, exact.thetas(self._points), probes, aims)
        exact.source.tally.exact_evaluations += self.probes.nodes
        self._fits, self._solves = self._fits + 1, 0.0

    def guess(self, points: np.ndarray, rule: Surrogate, weight: float = 1.0) -> Guess:
        """Each of the points stands for `weight` that are to come."""
        guess = self._exact.standing_in(rule, self.probes).guess(points)
        self._solves += weight * guess.doubtful.sum()
        if self._solves <= 1.5 * self.probes.nodes or self._fits == _MOST_FITS:
            return guess
        self._rule = self._rule._replace(floor=rule.floor)
        self._fit(points[guess.doubtful], guess.hopes()[guess.doubtful])
        return self._exact.standing_in(rule, self.probes).guess(points)

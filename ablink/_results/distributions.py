"""Continuous predictive distributions: a mixture of normals, and such a mixture after an inverse transform or link.

Each object holds one distribution for each site. Its methods are `quantile`, `above` (the probability of exceeding a
value), `log_density` and `crps` (the continuous ranked probability score). Their arguments broadcast against the sites.
"""

import math
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ablink._data.transforms import Scale

_TINY = 1e-200  # the least divisor, so that an sd of 0 gives no NaN
_MAX_SLOPE = 1.5  # of the three normals' log-variances along their points
_CRPS_POINTS, _CRPS_SDS = 48, 7.0  # the CRPS's quadrature points on each side of the truth, and its reach in sds


def _normal_crps(errors: np.ndarray, sd: np.ndarray) -> np.ndarray:
    from scipy.special import ndtr

    z = np.clip(errors / np.maximum(sd, _TINY), -40, 40)
    return errors * (2 * ndtr(z) - 1) + sd * (math.sqrt(2) * np.exp(-z * z / 2) - 1) / math.sqrt(math.pi)


class NormalMixture(NamedTuple):
    """A mixture of normals at each site.

    `means` and `sds` are (normals, sites). `shares` holds the mixture weights, and broadcasts to that shape.
    """

    shares: np.ndarray
    means: np.ndarray
    sds: np.ndarray

    @classmethod
    def matching(cls, moments: np.ndarray, rarity: np.ndarray | float = 6.0, steps: int = 16) -> "NormalMixture":
        """Return a mixture with these `moments`: the mean, sd, skewness and excess kurtosis, (4, sites).

        It has one normal if every skewness and excess kurtosis is 0, and otherwise three. The three stand at the points
        u = -c, 0 and c, where the outer two each have the weight 1 / `rarity`, and c gives u a variance of 1. A
        `rarity` of 6 gives the three-point Gauss-Hermite rule. Each normal's mean and log-variance are linear in its u,
        and the slope of the log-variance is found in `steps` bisections.

        The mean and sd are matched exactly. The mixture's excess kurtosis is at least about twice its squared skewness,
        even if a smaller one was asked for.
        """
        mean, sd, skewness, excess_kurtosis = moments
        if not moments[2:].any():
            return cls(np.ones((1, 1)), mean[None], sd[None])
        points = np.sqrt(rarity / 2) * np.array([[-1], [0], [1]])
        shares = np.where(points == 0, rarity - 2, 1) / rarity
        low, high = np.zeros(len(sd)), np.full(len(sd), _MAX_SLOPE)
        for _ in range(steps):
            variances = np.exp(points * (slope := (low + high) / 2))
            variances /= np.sum(shares * variances, axis=0)
            parts = shares * variances
            first, second, square = (np.sum(parts * factor, axis=0) for factor in (points, points**2, variances))
            # The means' slope a gives a skewness of 3 a (1 - a^2) first, which has a largest value.
            reach = skewness / first * math.sqrt(3) / 2
            mean_slope = np.sin(np.arcsin(reach.clip(-1, 1)) / 3) * 2 / math.sqrt(3)
            within = 1 - mean_slope**2
            reached = 3 * within * (within * (square - 1) + 2 * mean_slope**2 * (second - 1))
            enough = (np.abs(reach) < 1) & (reached + (1 - within) ** 2 * (rarity / 2 - 3) > excess_kurtosis)
            low, high = np.where(enough, low, slope), np.where(enough, slope, high)
        return cls(shares, mean + sd * mean_slope * points, sd * np.sqrt(within * variances))

    def _standard(self, values: np.ndarray) -> np.ndarray:
        """Return the z-scores of `values` under each normal, (..., normals, sites)."""
        return np.clip((np.atleast_1d(values)[..., None, :] - self.means) / np.maximum(self.sds, _TINY), -1e15, 1e15)

    def above(self, values: np.ndarray) -> np.ndarray:
        from scipy.special import ndtr

        chances = np.sum(self.shares * ndtr(-self._standard(values)), axis=-2).clip(max=1)
        return np.where(self.sds[0] == 0, self.means[0] > values, chances)

    def log_at_most(self, values: np.ndarray) -> np.ndarray:
        """Return the log of the probability of not exceeding `values`."""
        from scipy.special import log_ndtr

        return np.logaddexp.reduce(np.log(self.shares) + log_ndtr(self._standard(values)), axis=-2)

    def log_density(self, y: np.ndarray) -> np.ndarray:
        heights = np.log(self.shares / np.maximum(self.sds, _TINY) / math.sqrt(2 * math.pi))
        return np.logaddexp.reduce(heights - self._standard(y) ** 2 / 2, axis=-2)

    def crps(self, y: np.ndarray) -> np.ndarray:
        """Return each site's CRPS, the integral over x of (F(x) - [y <= x])^2 for the mixture's CDF F.

        In closed form, it is the weighted mean of the normals' own CRPS, minus a term for each pair of normals: the
        product of their weights times the integrated squared difference of their CDFs.
        """
        total = np.sum(self.shares * _normal_crps(y - self.means, self.sds), axis=0)
        for (share, mean, sd), (other_share, other_mean, other_sd) in combinations(zip(*self, strict=True), 2):
            spread = np.hypot(sd, other_sd)
            distance = _normal_crps(mean - other_mean, spread) + (spread - sd - other_sd) / math.sqrt(math.pi)
            total -= share * other_share * distance
        return total

    def quantile(self, q: np.ndarray) -> np.ndarray:
        """Return the quantiles (..., sites) at the probabilities `q` (..., 1).

        Halley's method solves probit(F(x)) = probit(q) for the mixture's CDF F, since the left side is nearly linear in
        x.
        """
        from scipy.special import ndtr, ndtri

        score = ndtri(q)
        if len(self.means) == 1:
            return self.means[0] + self.sds[0] * score
        by_normal = self.means + self.sds * score[..., None]
        low, high, sds = by_normal.min(axis=-2), by_normal.max(axis=-2), np.maximum(self.sds, _TINY)
        values = np.sum(self.shares * self.means, axis=0) + score * np.sqrt(np.sum(self.shares * sds**2, axis=0))
        side, moving = np.where(score > 0, -1.0, 1.0), high > low  # the nearer tail keeps its digits
        for _ in range(30):
            z = self._standard(values := np.clip(values, low, high))
            reached = side * ndtri(np.sum(self.shares * ndtr(side[..., None] * z), axis=-2).clip(1e-300, 1 - 1e-16))
            low, high = np.where(reached < score, values, low), np.where(reached < score, high, values)
            slopes = self.shares / sds * np.exp((reached[..., None, :] ** 2 - z**2) / 2)
            slope = slopes.sum(axis=-2) + _TINY
            step, bend = (score - reached) / slope, np.sum(slopes / slope[..., None, :] * z / sds, axis=-2)
            stepped = values + step / np.maximum(1 + ((score - reached) * reached - step * bend) / 2, 0.5)
            inside = (stepped >= low) & (stepped <= high)
            values = np.where(moving, np.where(inside, stepped, (low + high) / 2), values)
            # The step has cubed the error. Each site stops by itself, so that it does not depend on the others.
            if not (moving := moving & (np.abs(reached - score) > np.where(inside, 1e-3, 1e-9))).any():
                break
        return values


class BackTransformed(NamedTuple):
    """The distribution of `scale.backward(Z)` for a mixture of normals Z, as for a transform or an inverse link."""

    normals: NormalMixture
    scale: Scale

    def _forward(self, values: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return self.scale.forward(np.maximum(values, 0))

    def quantile(self, q: np.ndarray) -> np.ndarray:
        return self.scale.backward(self.normals.quantile(q))

    def above(self, values: np.ndarray) -> np.ndarray:
        return np.where(values < 0, 1.0, self.normals.above(self._forward(values)))

    def log_density(self, y: np.ndarray) -> np.ndarray:
        """Return the log density of `y`; or at y = 0, the log probability of 0 if there is a point mass there."""
        z = self._forward(y)
        inside = np.isfinite(z) & (z > self.scale.floor)
        densities = self.normals.log_density(z) + self.scale.log_slopes(np.where(inside, y, 0.5))
        cut = self.normals.log_at_most(z) if self.scale.floor == 0 else -np.inf
        return np.where(inside, densities, np.where(y == 0, cut, -np.inf))

    def crps(self, y: np.ndarray) -> np.ndarray:
        """Return each site's CRPS for the observed value `y`.

        The integral is taken on the transformed scale, by Gauss-Legendre quadrature below and above `y` separately.
        """
        (_, means, sds), scale = self.normals, self.scale
        low = np.maximum(np.min(means - _CRPS_SDS * sds, axis=0), scale.floor)
        high = np.maximum(np.max(means + sds * (_CRPS_SDS + sds / 2), axis=0), low)
        middle, total = np.clip(self._forward(y), low, high), np.zeros(len(y))
        for abscissa, weight in zip(*np.polynomial.legendre.leggauss(_CRPS_POINTS), strict=True):
            for start, stop, step in ((low, middle, 1), (middle, high, 0)):
                z = start + (stop - start) * (abscissa + 1) / 2
                total += weight * (stop - start) / 2 * (step - self.normals.above(z)) ** 2 * scale.stretches(z)
        return total + np.abs(y - scale.backward(middle))

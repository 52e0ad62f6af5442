"""Continuous predictive distributions, one for each site. Their arguments broadcast against the sites."""

import math
from typing import NamedTuple, Protocol

import numpy as np

from ablink._data.transforms import Scale

_MOST_DEGREES = 1e7  # a Student distribution that is normal for every purpose
_TINY = 1e-200
_THREE, _SHARES, _STEEPEST = math.sqrt(3) * np.array([[-1], [0], [1]]), np.array([[1], [4], [1]]) / 6, 1.5
_NODES, _REACH = 48, 7.0  # of an integral on each side of the truth, and how many sds it covers


class Distribution(Protocol):
    def quantile(self, q: np.ndarray) -> np.ndarray: ...

    def above(self, values: np.ndarray) -> np.ndarray:
        """The probability of more."""

    def log_density(self, y: np.ndarray) -> np.ndarray:
        """Or the log of the probability, where a value has one of its own."""

    def crps(self, y: np.ndarray) -> np.ndarray: ...


class SkewedStudent(NamedTuple):
    """With these moments, as far as a skewness of 0.6."""

    mean: np.ndarray
    sd: np.ndarray
    skewness: np.ndarray | float = 0.0
    excess_kurtosis: np.ndarray | float = 0.0

    def _shape(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A standardised value is expm1(bend T) / bend - bend / 2, for T of these degrees and this scale."""
        bend = np.clip(self.skewness / 3, -0.2, 0.2)
        degrees = 4 + 6 / np.maximum(self.excess_kurtosis - 16 * bend**2, 6 / _MOST_DEGREES)
        return np.where(bend == 0, 1e-20, bend), degrees, np.sqrt((1 - 2 / degrees) / (1 + 1.5 * bend**2))

    def _unbent(self, values: np.ndarray, bend: np.ndarray) -> np.ndarray:
        standard = np.clip((values - self.mean) / np.maximum(self.sd, _TINY), -1e15, 1e15)
        with np.errstate(divide="ignore"):
            return np.log1p(np.maximum(bend * (standard + bend / 2), -1)) / bend

    def quantile(self, q: np.ndarray) -> np.ndarray:
        from scipy.special import stdtrit

        bend, degrees, scale = self._shape()
        return self.mean + self.sd * (np.expm1(bend * scale * stdtrit(degrees, q)) / bend - bend / 2)

    def above(self, values: np.ndarray) -> np.ndarray:
        from scipy.special import stdtr

        bend, degrees, scale = self._shape()
        return np.where(self.sd > 0, stdtr(degrees, -self._unbent(values, bend) / scale), self.mean > values)

    def log_density(self, y: np.ndarray) -> np.ndarray:
        """That of a mixture with its moments, since the bend leaves no density at all far out on one side."""
        return Normals.matching(*self).log_density(y)

    def crps(self, y: np.ndarray) -> np.ndarray:
        """That of the normal distribution with this mean and sd."""
        from scipy.special import ndtr

        errors = y - self.mean
        z = np.clip(errors / np.maximum(self.sd, _TINY), -40, 40)
        return errors * (2 * ndtr(z) - 1) + self.sd * (math.sqrt(2) * np.exp(-z * z / 2) - 1) / math.sqrt(math.pi)


class Normals(NamedTuple):
    """A mixture with these `shares` (components, 1). `means` and `sds` are (components, sites).

    Unlike a Student's, its exponential has a mean.
    """

    shares: np.ndarray
    means: np.ndarray
    sds: np.ndarray

    @classmethod
    def matching(
        cls, mean: np.ndarray, sd: np.ndarray, skewness: np.ndarray | float, excess_kurtosis: np.ndarray | float
    ) -> "Normals":
        """One if that has these moments, or else three. Their kurtosis is at least about twice the skewness squared.

        The three have means and log-variances that are both linear in the nodes of a rule for a standard normal.
        """
        if not (np.any(skewness) or np.any(excess_kurtosis)):
            return cls(np.ones((1, 1)), mean[None], sd[None])
        low, high = np.zeros(len(sd)), np.full(len(sd), _STEEPEST)
        for _ in range(16):
            variances = np.exp(_THREE * (slope := (low + high) / 2))
            variances /= np.sum(_SHARES * variances, axis=0)
            first, second, square = (
                np.sum(_SHARES * variances * own, axis=0) for own in (_THREE, _THREE**2, variances)
            )
            # The means' slope a gives a skewness of 3 a (1 - a^2) first, which has a largest value.
            reach = skewness / first * math.sqrt(3) / 2
            lean = np.sin(np.arcsin(reach.clip(-1, 1)) / 3) * 2 / math.sqrt(3)
            left = 1 - lean**2
            enough = (np.abs(reach) < 1) & (
                3 * left * (left * (square - 1) + 2 * lean**2 * (second - 1)) > excess_kurtosis
            )
            low, high = np.where(enough, low, slope), np.where(enough, slope, high)
        return cls(_SHARES, mean + sd * lean * _THREE, sd * np.sqrt(left * variances))

    def _standard(self, values: np.ndarray) -> np.ndarray:
        return np.clip((np.atleast_1d(values)[..., None, :] - self.means) / np.maximum(self.sds, _TINY), -1e15, 1e15)

    def above(self, values: np.ndarray) -> np.ndarray:
        from scipy.special import ndtr

        return np.sum(self.shares * ndtr(-self._standard(values)), axis=-2).clip(max=1)

    def log_at_most(self, values: np.ndarray) -> np.ndarray:
        from scipy.special import log_ndtr

        return np.logaddexp.reduce(np.log(self.shares) + log_ndtr(self._standard(values)), axis=-2)

    def log_density(self, y: np.ndarray) -> np.ndarray:
        heights = np.log(self.shares / np.maximum(self.sds, _TINY) / math.sqrt(2 * math.pi))
        return np.logaddexp.reduce(heights - self._standard(y) ** 2 / 2, axis=-2)

    def quantile(self, q: np.ndarray) -> np.ndarray:
        """By Newton's method on the normal scores, which are nearly straight."""
        from scipy.special import ndtr, ndtri

        score = ndtri(q)
        each = self.means + self.sds * score[..., None]
        low, high, values = each.min(axis=-2), each.max(axis=-2), np.sum(self.shares * each, axis=-2)
        side = np.where(score > 0, -1.0, 1.0)  # the nearer tail keeps its digits
        for _ in range(30):
            z = self._standard(values := np.clip(values, low, high))
            found = side * ndtri(np.sum(self.shares * ndtr(side[..., None] * z), axis=-2).clip(1e-300, 1 - 1e-16))
            if not np.any((np.abs(found - score) > 1e-7) & (high > low)):
                break
            low, high = np.where(found < score, values, low), np.where(found < score, high, values)
            slopes = self.shares * np.exp((found[..., None, :] ** 2 - z**2) / 2) / np.maximum(self.sds, _TINY)
            values = values + (score - found) / (slopes.sum(axis=-2) + _TINY)
            values = np.where((values < low) | (values > high), (low + high) / 2, values)
        return values


class BackTransformed(NamedTuple):
    """The values that some normals come back as."""

    normals: Normals
    scale: Scale

    def _forward(self, values: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return self.scale.forward(np.maximum(values, 0))

    def quantile(self, q: np.ndarray) -> np.ndarray:
        return self.scale.backward(self.normals.quantile(q))

    def above(self, values: np.ndarray) -> np.ndarray:
        return np.where(values < 0, 1.0, self.normals.above(self._forward(values)))

    def log_density(self, y: np.ndarray) -> np.ndarray:
        z = self._forward(y)
        inside = np.isfinite(z) & (z > self.scale.floor)
        densities = self.normals.log_density(z) + self.scale.log_slopes(np.where(inside, y, 0.5))
        cut = self.normals.log_at_most(z) if self.scale.floor == 0 else -np.inf
        return np.where(inside, densities, np.where(y == 0, cut, -np.inf))

    def crps(self, y: np.ndarray) -> np.ndarray:
        """The integral of the squared gap to the truth's step, taken on the normals' scale."""
        (_, means, sds), scale = self.normals, self.scale
        low = np.maximum(np.min(means - _REACH * sds, axis=0), scale.floor)
        high = np.maximum(np.max(means + sds * (_REACH + sds / 2), axis=0), low)
        middle, total = np.clip(self._forward(y), low, high), np.zeros(len(y))
        for node, weight in zip(*np.polynomial.legendre.leggauss(_NODES), strict=True):
            for start, stop, step in ((low, middle, 1), (middle, high, 0)):
                z = start + (stop - start) * (node + 1) / 2
                total += weight * (stop - start) / 2 * (step - self.normals.above(z)) ** 2 * scale.stretches(z)
        return total + np.abs(y - scale.backward(middle))

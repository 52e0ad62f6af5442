"""Transforms z = g(y) that make non-negative data nearly Gaussian, and the families' link functions.

Both are called scales. Each has an inverse and derivatives.
"""

import math
from abc import ABC, abstractmethod

import numpy as np


class Scale(ABC):
    """An increasing map from the data's y to a Gaussian z. Any z at or below `floor` maps back to y = 0."""

    name: str
    floor = -math.inf

    @abstractmethod
    def forward(self, y: np.ndarray) -> np.ndarray:
        """Return z = g(y)."""

    @abstractmethod
    def backward(self, z: np.ndarray) -> np.ndarray:
        """Return the y for each z, which inverts `forward`."""

    @abstractmethod
    def log_slopes(self, y: np.ndarray) -> np.ndarray:
        """Return log(dz/dy), the log-Jacobian of `forward`."""

    @abstractmethod
    def stretches(self, z: np.ndarray) -> np.ndarray:
        """Return dy/dz, the derivative of `backward`. It holds only for z above `floor`, below which y stays 0."""


class Transform(Scale):
    """A scale for which the back-transform of a normal variable has moments in closed form."""

    @abstractmethod
    def moments(self, mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and variance of `backward(z)`, for a normal z with this mean and variance."""


def _capped_exp(z: np.ndarray) -> np.ndarray:
    return np.exp(np.minimum(z, 300))  # squares must stay finite


def _mean_over_sd(mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
    return np.clip(mean / np.maximum(sd, 1e-200), -1e8, 1e8)


class Log(Transform):
    """The scale z = log(y), for positive amounts and as the link of counts."""

    name = "log"

    def forward(self, y: np.ndarray) -> np.ndarray:
        return np.log(y)

    def backward(self, z: np.ndarray) -> np.ndarray:
        return _capped_exp(z)

    def log_slopes(self, y: np.ndarray) -> np.ndarray:
        return -np.log(y)

    def stretches(self, z: np.ndarray) -> np.ndarray:
        return _capped_exp(z)

    def moments(self, mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return _capped_exp(mean + variance / 2), _capped_exp(mean + variance) ** 2 * -np.expm1(-variance)


class Log1p(Transform):
    """The scale z = log(1 + y), for amounts that may be zero."""

    name, floor = "log1p", 0.0

    def forward(self, y: np.ndarray) -> np.ndarray:
        return np.log1p(y)

    def backward(self, z: np.ndarray) -> np.ndarray:
        return np.expm1(np.clip(z, 0, 300))

    def log_slopes(self, y: np.ndarray) -> np.ndarray:
        return -np.log1p(y)

    def stretches(self, z: np.ndarray) -> np.ndarray:
        return _capped_exp(z)

    def moments(self, mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        from scipy.special import ndtr

        sd, lognormal_mean = np.sqrt(variance), _capped_exp(mean + variance / 2)
        ratio = _mean_over_sd(mean, sd)
        above = ndtr(ratio)  # P(z > 0); `first` and `second` are the expectations of exp(z) and exp(2z) over that event
        first = lognormal_mean * ndtr(ratio + sd)
        second = _capped_exp(mean + variance) ** 2 * ndtr(ratio + 2 * sd)
        means, variances = np.maximum(first - above, 0), second - 2 * first + above - (first - above) ** 2
        # Those differences lose a small variance in rounding, where the back-transform is nearly linear anyway.
        nearly_linear, slope = sd < 1e-4, _capped_exp(np.maximum(mean, 0))
        positive_mean, positive_square = _positive_part_moments(mean, sd)[:2]
        linear_means = self.backward(mean) + slope * (positive_mean - np.maximum(mean, 0))
        linear_variances = slope**2 * np.where(ratio > 8, variance, positive_square - positive_mean**2)
        variances = np.where(nearly_linear, linear_variances, variances)
        return np.where(nearly_linear, linear_means, means), variances.clip(0)


def _positive_part_moments(mean: np.ndarray, sd: np.ndarray) -> list[np.ndarray]:
    """Return the first four raw moments of max(z, 0), for a normal z."""
    from scipy.special import ndtr

    ratio = _mean_over_sd(mean, sd)
    moments = [above := ndtr(ratio), mean * above + sd * np.exp(-(ratio**2) / 2) / math.sqrt(2 * math.pi)]
    for k in (1, 2, 3):
        moments.append(mean * moments[k] + k * sd**2 * moments[k - 1])
    return [np.maximum(moment, 0) for moment in moments[1:]]


class Sqrt(Transform):
    """The scale z = sqrt(y), for amounts that may be zero."""

    name, floor = "sqrt", 0.0

    def forward(self, y: np.ndarray) -> np.ndarray:
        return np.sqrt(y)

    def backward(self, z: np.ndarray) -> np.ndarray:
        return np.maximum(z, 0) ** 2

    def log_slopes(self, y: np.ndarray) -> np.ndarray:
        """Return log(dz/dy), but 0 at y = 0, where the slope is infinite."""
        return -np.log(np.where(y > 0, 4 * y, 1)) / 2

    def stretches(self, z: np.ndarray) -> np.ndarray:
        return 2 * z

    def moments(self, mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        _, second, _, fourth = _positive_part_moments(mean, sd := np.sqrt(variance))
        uncut = variance * (4 * mean**2 + 2 * variance)  # free of the difference's rounding
        return second, np.where(mean > 8 * sd, uncut, np.maximum(fourth - second**2, 0))


class Logit(Scale):
    """The scale z = log(y / (1 - y)), which is the binomial family's link."""

    name = "logit"

    def forward(self, y: np.ndarray) -> np.ndarray:
        return np.log(y) - np.log1p(-np.minimum(y, 1))

    def backward(self, z: np.ndarray) -> np.ndarray:
        return np.exp(-np.logaddexp(0, -z))

    def log_slopes(self, y: np.ndarray) -> np.ndarray:
        return -np.log(y) - np.log1p(-y)

    def stretches(self, z: np.ndarray) -> np.ndarray:
        return self.backward(z) * self.backward(-z)


TRANSFORMS: dict[str, Transform] = {transform.name: transform for transform in (Log(), Log1p(), Sqrt())}

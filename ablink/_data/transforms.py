"""Scales on which amounts are Gaussian, and the ways back from them and from a family's link."""

import math
from abc import ABC, abstractmethod

import numpy as np


class Scale(ABC):
    """A rising map from the data's scale to a Gaussian's. Values at or below its `floor` there all come back as 0."""

    name: str
    floor = -math.inf

    @abstractmethod
    def forward(self, y: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def backward(self, z: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def log_slopes(self, y: np.ndarray) -> np.ndarray:
        """Of `forward`."""

    @abstractmethod
    def stretches(self, z: np.ndarray) -> np.ndarray:
        """The slopes of `backward`, above the floor."""


class Transform(Scale):
    """A scale whose way back has moments in closed form."""

    @abstractmethod
    def moments(self, mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and variance of `backward` of a normal."""


def _exp(z: np.ndarray) -> np.ndarray:
    return np.exp(np.minimum(z, 300))  # squares must stay finite


def _normal_ratio(mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
    return np.clip(mean / np.maximum(sd, 1e-200), -1e8, 1e8)


class Log(Transform):
    name = "log"

    def forward(self, y: np.ndarray) -> np.ndarray:
        return np.log(y)

    def backward(self, z: np.ndarray) -> np.ndarray:
        return _exp(z)

    def log_slopes(self, y: np.ndarray) -> np.ndarray:
        return -np.log(y)

    def stretches(self, z: np.ndarray) -> np.ndarray:
        return _exp(z)

    def moments(self, mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return _exp(mean + variance / 2), _exp(mean + variance) ** 2 * -np.expm1(-variance)


class Log1p(Transform):
    name, floor = "log1p", 0.0

    def forward(self, y: np.ndarray) -> np.ndarray:
        return np.log1p(y)

    def backward(self, z: np.ndarray) -> np.ndarray:
        return np.expm1(np.clip(z, 0, 300))

    def log_slopes(self, y: np.ndarray) -> np.ndarray:
        return -np.log1p(y)

    def stretches(self, z: np.ndarray) -> np.ndarray:
        return _exp(z)

    def moments(self, mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        from scipy.special import ndtr

        sd, level = np.sqrt(variance), _exp(mean + variance / 2)
        ratio = _normal_ratio(mean, sd)
        above, first, second = ndtr(ratio), level * ndtr(ratio + sd), _exp(mean + variance) ** 2 * ndtr(ratio + 2 * sd)
        means, variances = np.maximum(first - above, 0), second - 2 * first + above - (first - above) ** 2
        # Those differences lose a small variance in rounding, where the way back is straight anyway.
        straight, slope = sd < 1e-4, _exp(np.maximum(mean, 0))
        one, two = _positive_powers(mean, sd)[:2]
        return (
            np.where(straight, self.backward(mean) + slope * (one - np.maximum(mean, 0)), means),
            np.where(straight, slope**2 * np.where(ratio > 8, variance, two - one**2), variances).clip(0),
        )


def _positive_powers(mean: np.ndarray, sd: np.ndarray) -> list[np.ndarray]:
    """The first four moments of max(z, 0), for a normal z."""
    from scipy.special import ndtr

    ratio = _normal_ratio(mean, sd)
    powers = [above := ndtr(ratio), mean * above + sd * np.exp(-(ratio**2) / 2) / math.sqrt(2 * math.pi)]
    for k in (1, 2, 3):
        powers.append(mean * powers[k] + k * sd**2 * powers[k - 1])
    return [np.maximum(own, 0) for own in powers[1:]]


class Sqrt(Transform):
    name, floor = "sqrt", 0.0

    def forward(self, y: np.ndarray) -> np.ndarray:
        return np.sqrt(y)

    def backward(self, z: np.ndarray) -> np.ndarray:
        return np.maximum(z, 0) ** 2

    def log_slopes(self, y: np.ndarray) -> np.ndarray:
        """0 at a zero, which has no finite slope."""
        return -np.log(np.where(y > 0, 4 * y, 1)) / 2

    def stretches(self, z: np.ndarray) -> np.ndarray:
        return 2 * z

    def moments(self, mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        _, second, _, fourth = _positive_powers(mean, sd := np.sqrt(variance))
        uncut = variance * (4 * mean**2 + 2 * variance)  # free of the difference's rounding
        return second, np.where(mean > 8 * sd, uncut, np.maximum(fourth - second**2, 0))


class Logit(Scale):
    name = "logit"

    def forward(self, y: np.ndarray) -> np.ndarray:
        return np.log(y) - np.log1p(-np.minimum(y, 1))

    def backward(self, z: np.ndarray) -> np.ndarray:
        return np.exp(-np.logaddexp(0, -z))

    def log_slopes(self, y: np.ndarray) -> np.ndarray:
        return -np.log(y) - np.log1p(-y)

    def stretches(self, z: np.ndarray) -> np.ndarray:
        return self.backward(z) * self.backward(-z)


TRANSFORMS: dict[str, Transform] = {own.name: own for own in (Log(), Log1p(), Sqrt())}

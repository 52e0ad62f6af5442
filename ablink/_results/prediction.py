"""Predictive distributions at a set of sites, and their scores."""

import math
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from ablink._data.inputs import as_floats, as_probability, as_response

_MOST_DEGREES = 1e7  # a Student distribution that is normal for every purpose


@dataclass(frozen=True, repr=False, eq=False)
class Prediction:
    """The predictive distribution at each site.

    From an estimate it is normal. From a posterior it is a skewed Student distribution with the first four
    moments of the mixture over parameters, as far as a skewness of 0.6.

    Attributes:
        mean: The predictive mean, (sites,).
        sd: The predictive standard deviation, (sites,).
    """

    mean: np.ndarray
    sd: np.ndarray
    _skewness: np.ndarray | float = field(default=0.0, kw_only=True)
    _excess_kurtosis: np.ndarray | float = field(default=0.0, kw_only=True)

    def __len__(self) -> int:
        return len(self.mean)

    def __repr__(self) -> str:
        if not len(self):
            return f"<{type(self).__name__} at 0 sites>"
        spans = (
            f"{name} {values.min():.4g} to {values.max():.4g}"
            for name, values in (("mean", self.mean), ("sd", self.sd))
        )
        return f"<{type(self).__name__} at {len(self):,} sites: {', '.join(spans)}>"

    def _shape(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A standardised value is expm1(bend T) / bend - bend / 2, for T of these degrees and this scale."""
        bend = np.clip(self._skewness / 3, -0.2, 0.2)
        degrees = 4 + 6 / np.maximum(self._excess_kurtosis - 16 * bend**2, 6 / _MOST_DEGREES)
        return np.where(bend == 0, 1e-20, bend), degrees, np.sqrt((1 - 2 / degrees) / (1 + 1.5 * bend**2))

    def quantile(self, q: ArrayLike) -> np.ndarray:
        """The quantile at probability `q`: (sites,), or (len(q), sites) for several."""
        from scipy.special import stdtrit

        bend, degrees, scale = self._shape()
        student = scale * stdtrit(degrees, as_probability(q, "q")[..., None])
        return self.mean + self.sd * (np.expm1(bend * student) / bend - bend / 2)

    def interval(self, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """The lower and upper ends of the central interval that holds `level` of the probability."""
        tail = (1 - as_probability(level, "level")) / 2
        return self.quantile(tail), self.quantile(1 - tail)

    def exceedance(self, threshold: ArrayLike) -> np.ndarray:
        """The probability of a value above `threshold`, which is one number or one for each site."""
        from scipy.special import stdtr

        limit = as_floats(threshold, "threshold")
        if limit.shape not in ((), self.mean.shape):
            raise ValueError(f"threshold must be one number or {len(self)} of them, not shape {limit.shape}")
        bend, degrees, scale = self._shape()
        standard = np.clip((limit - self.mean) / np.maximum(self.sd, 1e-200), -1e15, 1e15)
        with np.errstate(divide="ignore"):
            student = np.log1p(np.maximum(bend * (standard + bend / 2), -1)) / bend
        return np.where(self.sd > 0, stdtr(degrees, -student / scale), self.mean > limit)

    def scores(self, y: ArrayLike, *, level: float = 0.95) -> dict[str, float]:
        """Mean scores against the true values: rmse, mae, crps, and the interval_score and coverage at `level`.

        The CRPS is that of the normal distribution with this mean and sd.
        """
        from scipy.special import ndtr

        truth = as_response(y, len(self), varying=False)
        if len(truth) == 0:
            raise ValueError("there are no sites to score")
        errors, (lower, upper) = truth - self.mean, self.interval(level)
        z = np.clip(errors / np.maximum(self.sd, 1e-200), -40, 40)
        crps = errors * (2 * ndtr(z) - 1) + self.sd * (math.sqrt(2) * np.exp(-z * z / 2) - 1) / math.sqrt(math.pi)
        misses = np.maximum(lower - truth, 0) + np.maximum(truth - upper, 0)
        return {
            "rmse": math.sqrt(np.mean(errors**2)),
            "mae": float(np.mean(np.abs(errors))),
            "crps": float(np.mean(crps)),
            "interval_score": float(np.mean(upper - lower + 2 / (1 - level) * misses)),
            "coverage": float(np.mean(misses == 0)),
        }


def layers_of(prediction: Prediction, level: float, threshold: float | None) -> dict[str, np.ndarray]:
    """What a map or a file holds of a prediction."""
    lower, upper = prediction.interval(level)
    layers = {"mean": prediction.mean, "sd": prediction.sd, "lower": lower, "upper": upper}
    return layers if threshold is None else layers | {"exceedance": prediction.exceedance(threshold)}

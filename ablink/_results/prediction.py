"""Predictive distributions at a set of sites, and their scores."""

import math
from dataclasses import dataclass, field
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from ablink._data.arrays import as_floats
from ablink._data.inputs import as_probability
from ablink._data.responses import GAUSSIAN, Response
from ablink._results.counts import Counts, probability_moments
from ablink._results.distributions import BackTransformed, NormalMixture
from ablink._results.moments import Moments
from ablink._support.errors import warn
from ablink._support.threads import parallel_map, spans

_BLOCK = 8192  # sites whose distributions are held at once


@dataclass(frozen=True, repr=False, eq=False)
class Prediction:
    """The predictive distribution at each site, on the data's scale.

    Quantiles, intervals, exceedances and scores all come from one distribution. On the scale of any transform or link,
    that distribution is normal for a `Fit`. For a `Posterior` it is a mixture of three normals, matched to the first
    four moments of the predictive mixture over the posterior's draws.

    Attributes:
        mean: The predictive mean, (sites,). For a 0/1 response it is the probability of a 1.
        sd: The predictive standard deviation, (sites,).
    """

    mean: np.ndarray
    sd: np.ndarray
    _moments: Moments | None = field(default=None, kw_only=True)  # None for a plain normal
    _response: Response = field(default=GAUSSIAN, kw_only=True)
    _sizes: np.ndarray | None = field(default=None, kw_only=True)  # None unless counts are predicted
    _dispersion: float = field(default=math.inf, kw_only=True)

    @classmethod
    def _of(cls, moments: Moments, response: Response, sizes: np.ndarray | None, dispersion: float) -> Self:
        """Build a prediction from its `Moments`.

        A family's counts need their `sizes`, which are trials or exposures. With none, the prediction is of the
        probability or rate.
        """
        if response.scale is None:
            return cls(moments[0], moments[1], _moments=moments if moments[2:].any() else None)
        mean, variance = moments[4:] if len(moments) > 4 else probability_moments(NormalMixture.matching(moments))
        if (family := response.family) is None or sizes is None:
            return cls(mean, np.sqrt(variance), _moments=moments, _response=response)
        sd = np.sqrt(family.variances(mean, variance, sizes, dispersion))
        return cls(sizes * mean, sd, _moments=moments, _response=response, _sizes=sizes, _dispersion=dispersion)

    def _distribution(self, block: slice) -> NormalMixture | BackTransformed | Counts:
        """Return the distribution at these sites, of the kind that the response calls for."""
        if self._moments is None:
            return NormalMixture(np.ones((1, 1)), np.atleast_2d(self.mean)[:, block], np.atleast_2d(self.sd)[:, block])
        moments, scale, family = self._moments[:4, block], self._response.scale, self._response.family
        if scale is None:  # heavy tails need a rarer wide normal, or it would widen the 95% interval too
            return NormalMixture.matching(moments, rarity=6 + moments[3].clip(0, 8) / 2, steps=8)
        if family is None or self._sizes is None:
            return BackTransformed(NormalMixture.matching(moments), scale)
        return Counts(NormalMixture.matching(moments), family, self._sizes[block], self._dispersion)

    def _evaluate(self, method: str, values: np.ndarray) -> np.ndarray:
        """Evaluate the predictive distribution's `method`, such as "quantile", at `values` (..., sites or 1).

        The sites are split into blocks, which are evaluated in parallel.
        """
        result = values + np.zeros(np.size(self.mean))

        def fill(block: slice) -> None:
            part = values if values.shape[-1:] == (1,) else result[..., block]
            result[..., block] = getattr(self._distribution(block), method)(part)

        parallel_map(fill, spans(result.shape[-1], _BLOCK))
        return result

    def __len__(self) -> int:
        return len(self.mean)

    def __repr__(self) -> str:
        if not len(self):
            return f"<{type(self).__name__} at 0 sites>"
        mean, sd = (f"{values.min():.4g} to {values.max():.4g}" for values in (self.mean, self.sd))
        return f"<{type(self).__name__} at {len(self):,} sites: mean {mean}, sd {sd}>"

    def quantile(self, q: ArrayLike) -> np.ndarray:
        """The quantile at probability `q`: (sites,), or (len(q), sites) for several."""
        return self._evaluate("quantile", as_probability(q, "q")[..., None])

    def interval(self, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """The lower and upper ends of each site's central interval with probability `level`.

        Counts are discrete, so their intervals hold at least that probability.
        """
        tail = (1 - as_probability(level, "level")) / 2
        return tuple(self.quantile([tail, 1 - tail]))

    def exceedance(self, threshold: ArrayLike) -> np.ndarray:
        """The probability of a value above `threshold`, which is one number or one for each site."""
        limit = as_floats(threshold, "threshold")
        if limit.shape not in ((), self.mean.shape):
            raise ValueError(f"threshold must be one number or {len(self)} of them, not shape {limit.shape}")
        if self._sizes is not None:
            _warn_if_not_a_count(limit, self._response.is_binomial)
        return self._evaluate("above", limit)

    def scores(self, y: ArrayLike, *, level: float = 0.95) -> dict[str, float]:
        """Score the predictions against the true values `y`, and return each score's average over the sites by name.

        The names are rmse, mae, crps, log_score, interval_score and coverage; the last two are for central intervals
        with probability `level`. The log score is minus the log density. For a count, or a zero under "sqrt" or
        "log1p", it is minus the log probability. A binomial response also gets brier, the Brier score over all the
        trials.
        """
        truth = self._response.values(y, len(self))
        if len(truth) == 0:
            raise ValueError("there are no sites to score")
        if self._sizes is not None:
            self._response.check_values(truth, self._sizes)
        errors, (lower, upper) = truth - self.mean, self.interval(level)
        misses = np.maximum(lower - truth, 0) + np.maximum(truth - upper, 0)
        scores = {
            "rmse": math.sqrt(np.mean(errors**2)),
            "mae": float(np.mean(np.abs(errors))),
            "crps": float(np.mean(self._evaluate("crps", truth))),
            "interval_score": float(np.mean(upper - lower + 2 / (1 - level) * misses)),
            "coverage": float(np.mean(misses == 0)),
            "log_score": -float(np.mean(self._evaluate("log_density", truth))),
        }
        if self._response.is_binomial:  # over all the trials
            trials = np.ones(len(truth)) if self._sizes is None else self._sizes
            chances = self.mean / np.maximum(trials, 1)
            squared_errors = truth * (1 - chances) ** 2 + (trials - truth) * chances**2
            scores["brier"] = float(squared_errors.sum() / max(trials.sum(), 1))
        return scores

    def _ranks(self, y: np.ndarray) -> np.ndarray:
        """Return the predictive CDF at each true value `y`: the probability integral transform, from 0 to 1.

        Where the CDF jumps at `y`, as it does for a count, the result is drawn uniformly from within the jump.
        """
        has_atom = (self._sizes is not None) | ((y == 0) & (self._response.scale is not None))
        atoms = np.exp(np.where(has_atom, self._evaluate("log_density", y), -np.inf))
        return (1 - self._evaluate("above", y) - atoms * np.random.default_rng(0).random(len(y))).clip(0, 1)


def _warn_if_not_a_count(threshold: np.ndarray, is_binomial: bool) -> None:
    """Warn if a fractional `threshold` is compared with counts, but seems meant for their probability or rate.

    An array of thresholds with values above 1 gives no warning, since it is probably a rate times each site's trials or
    exposure.
    """
    largest = np.inf if threshold.ndim == 0 and not is_binomial else 1
    if threshold.size and np.all((threshold > 0) & (threshold < largest) & (threshold % 1 != 0)):
        counted, underlying = ("the number of successes", "probability") if is_binomial else ("a count", "rate")
        warn(
            f"the threshold is compared with {counted}, which is whole, so the exceedance is the chance of "
            f"{math.ceil(threshold.max())} or more; for the chance that the {underlying} exceeds it, predict with "
            "latent=True"
        )


def map_layers(prediction: Prediction, level: float, threshold: float | None) -> dict[str, np.ndarray]:
    """Return the arrays that a map or an output file shows of a prediction, by name.

    They are "mean", "sd", and the "lower" and "upper" ends of the central interval with probability `level`. With a
    `threshold`, "exceedance" is the probability of a value above it.
    """
    lower, upper = prediction.interval(level)
    layers = {"mean": prediction.mean, "sd": prediction.sd, "lower": lower, "upper": upper}
    return layers if threshold is None else layers | {"exceedance": prediction.exceedance(threshold)}

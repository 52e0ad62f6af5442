"""Predictive distributions of presence and counts, from those of their linear predictors.

P(Y <= k) is the integral of the family's P(Y <= k | eta) over a mixture of normals for the linear predictor eta, and is
found by Gauss-Hermite quadrature.
"""

from typing import NamedTuple

import numpy as np

from ablink._data.families import FAMILIES, Family
from ablink._likelihoods.expectation_propagation import TiltedMoments
from ablink._results.distributions import NormalMixture

_QUADRATURE_POINTS = 16  # of the Gauss-Hermite rule
_CRPS_STEPS = 64  # of the CRPS's sum on each side of the truth; a wider distribution is sampled
_TAIL = 1e-5  # the probability in each tail that the CRPS's sum leaves out
_LARGEST_COUNT = 1e15  # the bound on a count that has none of its own
_NARROW_SD = 0.03  # an sd of the linear predictor below which the link is taken as straight


def _log_probabilities(
    family: Family, y: np.ndarray, sizes: np.ndarray, dispersion: float, normals: NormalMixture
) -> np.ndarray:
    """Return the log probability of each count `y` under each of the normals, (normals, sites)."""
    terms = family.terms(y, sizes, dispersion)._replace(dispersed=False)
    tilted = (TiltedMoments.of(terms, means, sds**2) for _, means, sds in zip(*normals, strict=True))
    return np.array([moments.log_normalisers for moments in tilted])


def probability_moments(normals: NormalMixture) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and variance of p = 1 / (1 + exp(-eta)) at each site, where eta is a mixture of normals.

    E[p] and E[p^2] are computed as binomial probabilities: of one success in one trial, and of two in two.
    """
    flipped, ones = normals.means > 0, np.ones(normals.means.shape[1])  # a small probability keeps its digits
    lesser = normals._replace(means=-np.abs(normals.means))
    first, second = (np.exp(_log_probabilities(FAMILIES["binomial"], k * ones, k * ones, 1, lesser)) for k in (1, 2))
    variances = np.where(normals.sds < _NARROW_SD, (first * (1 - first) * normals.sds) ** 2, second - first**2)
    mean = np.sum(normals.shares * (means := np.where(flipped, 1 - first, first)), axis=0).clip(0, 1)
    return mean, np.sum(normals.shares * (variances.clip(0) + (means - mean) ** 2), axis=0)


class Counts(NamedTuple):
    """The distribution of a family's count at each site, when its linear predictor is a mixture of `normals`.

    `sizes` are the sites' trials or exposures. Like the classes in `distributions.py`, it has the methods `quantile`,
    `above` (the probability of exceeding a value), `log_density` and `crps`.
    """

    normals: NormalMixture
    family: Family
    sizes: np.ndarray
    dispersion: float

    @property
    def _largest_counts(self) -> np.ndarray:
        """The largest count that each site can have."""
        return self.sizes if self.family.column == "trials" else np.where(self.sizes > 0, _LARGEST_COUNT, 0.0)

    def _cdf(self, counts: np.ndarray, sites: np.ndarray) -> np.ndarray:
        """Return P(Y <= count) for each of `counts`, at the sites whose indices are in `sites`.

        The event Y > count can be written as eta > T, for an independent random threshold T whose CDF at t is P(Y >
        count given eta = t). The quadrature is over whichever of eta and T has the narrower distribution.
        """
        from scipy.special import ndtr

        inner = (counts >= 0) & (counts < self._largest_counts[sites])
        chances, counts, sites = (counts >= 0).astype(float), counts[inner], sites[inner]
        abscissae, weights = np.polynomial.hermite_e.hermegauss(_QUADRATURE_POINTS)
        sizes, total = self.sizes[sites], np.zeros(len(sites))
        thresholds = self.family.thresholds(counts, ndtr(abscissae), sizes, self.dispersion)
        shares, all_means, all_sds = self.normals
        for share, means, sds in zip(shares, all_means[:, sites], all_sds[:, sites], strict=True):
            narrow, conditional = sds * np.ptp(abscissae) < np.ptp(thresholds, axis=0), np.empty(thresholds.shape)
            etas = means[narrow] + sds[narrow] * abscissae[:, None]
            conditional[:, narrow] = self.family.at_most(counts[narrow], etas, sizes[narrow], self.dispersion)
            conditional[:, ~narrow] = ndtr((thresholds[:, ~narrow] - means[~narrow]) / sds[~narrow])
            total += share * np.einsum("q,qn->n", weights / weights.sum(), conditional)
        chances[inner] = total.clip(0, 1)
        return chances

    def _quantile_at(self, q: float) -> np.ndarray:
        """Return the least count at each site whose cumulative probability is at least `q`.

        The search starts from a guess, takes steps of doubling size until it brackets the quantile, and then bisects.
        """
        largest = self._largest_counts
        rate = self.family.link.backward(self.normals.quantile(np.array([q])))
        guess = np.minimum(np.floor(self.sizes * rate), largest)
        low, high, step = np.full(len(largest), -1.0), largest.copy(), np.ceil(np.sqrt(guess + 1) / 2)
        while len(sites := np.flatnonzero(high - low > 1)):
            tried = np.clip(guess[sites], low[sites] + 1, high[sites] - 1)
            enough = self._cdf(tried, sites) >= q
            low[sites], high[sites] = np.where(enough, low[sites], tried), np.where(enough, tried, high[sites])
            middle = np.floor((low[sites] + high[sites]) / 2)
            guess[sites] = np.clip(middle, tried - step[sites], tried + step[sites])
            step[sites] *= 2
        return high

    def quantile(self, q: np.ndarray) -> np.ndarray:
        quantiles = np.array([self._quantile_at(level) for level in q.ravel().tolist()])
        return quantiles.reshape(*q.shape[:-1], len(self.sizes))

    def above(self, values: np.ndarray) -> np.ndarray:
        return 1 - self._cdf(np.floor(values) + 0 * self.sizes, np.arange(len(self.sizes)))

    def log_density(self, y: np.ndarray) -> np.ndarray:
        exposed = self.sizes > 0  # elsewhere the count is certain to be 0, and the family's formula has no value
        counts, sizes = np.where(exposed, y, 0), np.where(exposed, self.sizes, 1)
        logs = _log_probabilities(self.family, counts, sizes, self.dispersion, self.normals)
        mixed = np.logaddexp.reduce(np.log(self.normals.shares) + logs).clip(max=0)
        return np.where(exposed, mixed, np.where(y == 0, 0.0, -np.inf))

    def _squared_gaps(self, first: np.ndarray, last: np.ndarray, level: float) -> np.ndarray:
        """Return each site's sum of (P(Y <= k) - level)^2 over the counts k from `first` to `last`, inclusive.

        A long sum is approximated by the trapezoid rule, with steps that widen as k grows.
        """
        sites = np.flatnonzero(last >= first)
        total, counts, heights = np.zeros(len(first)), first[sites], (self._cdf(first[sites], sites) - level) ** 2
        total[sites] = heights
        for steps_left in range(_CRPS_STEPS, 0, -1):
            sites, counts, heights = (array[counts < last[sites]] for array in (sites, counts, heights))
            growth = ((last[sites] + 1) / (counts + 1)) ** (1 / steps_left)
            growing_widths = np.maximum(np.rint((counts + 1) * (growth - 1)), 1)
            widths = np.where(last[sites] - counts <= steps_left, 1, growing_widths)
            counts, previous = counts + widths, heights
            heights = (self._cdf(counts, sites) - level) ** 2
            total[sites] += (previous * (widths - 1) + heights * (widths + 1)) / 2
        return total

    def crps(self, y: np.ndarray) -> np.ndarray:
        """Return the sum over counts k of (P(Y <= k) - [y <= k])^2, at each site."""
        low, high = self._quantile_at(_TAIL), self._quantile_at(1 - _TAIL)
        middle = np.clip(y, low, high + 1)
        return self._squared_gaps(low, middle - 1, 0) + self._squared_gaps(middle, high, 1) + np.abs(y - middle)

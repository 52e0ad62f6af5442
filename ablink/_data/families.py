"""The binomial, Poisson and negative binomial distributions of a response, given a linear predictor eta.

The compiled kernels take all three log-likelihoods in one common form: y t - size log(1 + exp(t)) + constant, where t =
eta + shift. An infinite size stands for the Poisson form, y t - exp(t) + constant.
"""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from ablink._data.transforms import Log, Logit, Scale

_LARGEST_MEAN = 1e15  # whole numbers are exact up to here


class LikelihoodTerms(NamedTuple):
    """The log-likelihoods of some rows, as each row's y, size, shift and constant in the module's common form."""

    y: np.ndarray
    sizes: np.ndarray
    shifts: np.ndarray
    constants: np.ndarray
    dispersed: bool = False


class Family(ABC):
    """The distribution of a response given its linear predictor eta.

    `column` is "trials" or "exposure", and says which of the two the methods' argument `sizes` holds. The argument
    `dispersion` is ignored unless the family is `dispersed`, as the negative binomial is. `parameters` names the
    parameters that the family adds to those of the Matérn terms: the field's variance sigma2, and any dispersion.
    """

    name: str
    column: str
    link: Scale
    parameters: tuple[str, ...] = ("sigma2",)

    @property
    def dispersed(self) -> bool:
        """Whether the family has a dispersion."""
        return "dispersion" in self.parameters

    @abstractmethod
    def terms(self, y: np.ndarray, sizes: np.ndarray, dispersion: float) -> LikelihoodTerms:
        """Return the rows' log-likelihoods in the form that the kernels take."""

    def dispersion_slopes(
        self, y: np.ndarray, dispersion: float, softplus: np.ndarray, slopes: np.ndarray
    ) -> np.ndarray:
        """Return the derivative of each row's log-likelihood with respect to the log of the dispersion.

        `softplus` is the rows' log(1 + exp(t)), and `slopes` are their log-likelihoods' derivatives with respect to t.
        """
        raise NotImplementedError

    @abstractmethod
    def initial_etas(self, y: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """Return a crude, finite estimate of eta from each row alone, such as its empirical logit."""

    @abstractmethod
    def variances(self, mean: np.ndarray, variance: np.ndarray, sizes: np.ndarray, dispersion: float) -> np.ndarray:
        """Return each count's variance, when its probability or rate is random with this mean and variance."""

    @abstractmethod
    def draw(self, etas: np.ndarray, sizes: np.ndarray, dispersion: float, rng: np.random.Generator) -> np.ndarray:
        """Return one random count for each eta."""

    @abstractmethod
    def at_most(self, counts: np.ndarray, etas: np.ndarray, sizes: np.ndarray, dispersion: float) -> np.ndarray:
        """Return the cumulative probabilities P(Y <= counts | eta)."""

    @abstractmethod
    def thresholds(self, counts: np.ndarray, levels: np.ndarray, sizes: np.ndarray, dispersion: float) -> np.ndarray:
        """Return the etas (levels, rows) at which P(Y > counts | eta) equals each of the `levels`."""


def _log_factorial(counts: Any) -> np.ndarray:
    from scipy.special import gammaln

    return gammaln(counts + 1)


def _logit_beta_quantiles(a: np.ndarray, b: Any, levels: np.ndarray) -> np.ndarray:
    """Return the logits of the quantiles of Beta(a, b) at `levels`, (levels, rows).

    The quantiles are slow to find and most rows share their (a, b), so each distinct pair is solved once.
    """
    from scipy.special import betaincinv

    pairs, index = np.unique(a + 1j * b, return_inverse=True)
    odds = betaincinv(pairs.real, pairs.imag, levels[:, None]), betaincinv(pairs.imag, pairs.real, 1 - levels[:, None])
    return np.subtract(*np.log(np.maximum(odds, 1e-300)))[:, index]


class Binomial(Family):
    """Successes among a number of trials, each with the probability 1 / (1 + exp(-eta))."""

    name, column, link = "binomial", "trials", Logit()

    def terms(self, y: np.ndarray, sizes: np.ndarray, dispersion: float) -> LikelihoodTerms:
        return LikelihoodTerms(
            y, sizes, np.zeros(len(y)), _log_factorial(sizes) - _log_factorial(y) - _log_factorial(sizes - y)
        )

    def initial_etas(self, y: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        return np.log((y + 0.5) / (sizes - y + 0.5))

    def variances(self, mean: np.ndarray, variance: np.ndarray, sizes: np.ndarray, dispersion: float) -> np.ndarray:
        return sizes * (mean * (1 - mean) + np.maximum(sizes - 1, 0) * variance)

    def draw(self, etas: np.ndarray, sizes: np.ndarray, dispersion: float, rng: np.random.Generator) -> np.ndarray:
        return rng.binomial(sizes.astype(np.int64), self.link.backward(etas))

    def at_most(self, counts: np.ndarray, etas: np.ndarray, sizes: np.ndarray, dispersion: float) -> np.ndarray:
        from scipy.special import betainc

        return betainc(sizes - counts, counts + 1, self.link.backward(-etas))

    def thresholds(self, counts: np.ndarray, levels: np.ndarray, sizes: np.ndarray, dispersion: float) -> np.ndarray:
        return _logit_beta_quantiles(counts + 1, sizes - counts, levels)


class Poisson(Family):
    """Counts with the mean exposure * exp(eta)."""

    name, column, link = "poisson", "exposure", Log()

    def terms(self, y: np.ndarray, sizes: np.ndarray, dispersion: float) -> LikelihoodTerms:
        return LikelihoodTerms(y, np.full(len(y), np.inf), np.log(sizes), -_log_factorial(y))

    def initial_etas(self, y: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        return np.log((y + 0.5) / sizes)

    def variances(self, mean: np.ndarray, variance: np.ndarray, sizes: np.ndarray, dispersion: float) -> np.ndarray:
        return sizes * (mean + sizes * variance)

    def draw(self, etas: np.ndarray, sizes: np.ndarray, dispersion: float, rng: np.random.Generator) -> np.ndarray:
        return rng.poisson(np.minimum(sizes * self.link.backward(etas), _LARGEST_MEAN))

    def at_most(self, counts: np.ndarray, etas: np.ndarray, sizes: np.ndarray, dispersion: float) -> np.ndarray:
        from scipy.special import gammaincc

        return gammaincc(counts + 1, sizes * self.link.backward(etas))

    def thresholds(self, counts: np.ndarray, levels: np.ndarray, sizes: np.ndarray, dispersion: float) -> np.ndarray:
        from scipy.special import gammaincinv

        distinct, index = np.unique(counts, return_inverse=True)
        return np.log(gammaincinv(distinct + 1, levels[:, None])[:, index] / sizes)


class NegativeBinomial(Poisson):
    """Counts with the mean mu = exposure * exp(eta), and the variance mu + mu^2 / dispersion."""

    name, parameters = "negative_binomial", ("dispersion", "sigma2")

    def terms(self, y: np.ndarray, sizes: np.ndarray, dispersion: float) -> LikelihoodTerms:
        from scipy.special import betaln

        constants = -betaln(y + 1, dispersion) - np.log(y + dispersion)
        return LikelihoodTerms(y, y + dispersion, np.log(sizes / dispersion), constants, True)

    def dispersion_slopes(
        self, y: np.ndarray, dispersion: float, softplus: np.ndarray, slopes: np.ndarray
    ) -> np.ndarray:
        from scipy.special import digamma

        return dispersion * (digamma(y + dispersion) - digamma(dispersion) - softplus) - slopes

    def variances(self, mean: np.ndarray, variance: np.ndarray, sizes: np.ndarray, dispersion: float) -> np.ndarray:
        return super().variances(mean, variance + (mean**2 + variance) / dispersion, sizes, dispersion)

    def draw(self, etas: np.ndarray, sizes: np.ndarray, dispersion: float, rng: np.random.Generator) -> np.ndarray:
        return super().draw(etas, sizes * rng.gamma(dispersion, 1 / dispersion, etas.shape), dispersion, rng)

    def at_most(self, counts: np.ndarray, etas: np.ndarray, sizes: np.ndarray, dispersion: float) -> np.ndarray:
        from scipy.special import betainc

        return betainc(dispersion, counts + 1, dispersion / (dispersion + sizes * self.link.backward(etas)))

    def thresholds(self, counts: np.ndarray, levels: np.ndarray, sizes: np.ndarray, dispersion: float) -> np.ndarray:
        return _logit_beta_quantiles(counts + 1, dispersion, levels) + np.log(dispersion / sizes)


FAMILIES: dict[str, Family] = {family.name: family for family in (Binomial(), Poisson(), NegativeBinomial())}

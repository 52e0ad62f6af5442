"""A sequence of surrogates for the exact likelihood, and the rule for how much error each may make.

A surrogate estimates its own error, and passes on to the next the thetas where that error would matter.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ablink._vecchia.statistics import SufficientStatistics

Surrogate = Callable[[np.ndarray], tuple[SufficientStatistics, np.ndarray]]
"""A function from thetas to their sufficient statistics, and the error in nats to expect of each likelihood."""

_NEGLIGIBLE_DEPTH = 8.0  # nats below the floor, beyond which the posterior's mass is negligible
_ROUGH_TOLERANCE = 0.5  # nats of error, where a rough value will do
_HOPELESS_ERROR = 0.25  # the most that the allowed error grows for each nat of depth below the floor


class SurrogateChain(NamedTuple):
    """Some `surrogates` to try in turn, quickest first, and the error that they are allowed.

    `floor` is the log posterior density above which the bulk of the posterior lies. There a surrogate's log-likelihood
    may be wrong by `tolerance` nats, and below it by more; see `allowed`.
    """

    surrogates: tuple[Surrogate, ...]
    floor: float
    tolerance: float

    def allowed(self, log_densities: np.ndarray) -> np.ndarray:
        """Return the error in nats that a surrogate may make at each log posterior density.

        It is `tolerance` in the bulk of the posterior, which lies above `floor`. At a depth d below that, thetas are
        seldom accepted, so it is the lesser of tolerance exp(d / 3) and tolerance + d / 4.
        """
        depths = np.clip(self.floor - log_densities, 0, 1e100)
        by_rarity = self.tolerance * np.exp(np.minimum(depths, 100) / 3)
        return np.minimum(by_rarity, self.tolerance + _HOPELESS_ERROR * depths)

    def rough(self) -> "SurrogateChain":
        """Return a copy whose tolerance is loosened to at least `_ROUGH_TOLERANCE` nats.

        That is accurate enough to fit an MCMC proposal, or to screen proposed thetas before a more accurate evaluation.
        """
        return self._replace(tolerance=max(self.tolerance, _ROUGH_TOLERANCE))

    def has_enough_mass(self, log_densities: np.ndarray) -> np.ndarray:
        """Whether each log-density is high enough for the posterior's mass there to matter."""
        return log_densities > self.floor - _NEGLIGIBLE_DEPTH

"""The Gaussian Vecchia likelihood by a chosen engine, with a count of the exact evaluations that it took."""

from dataclasses import dataclass, field

import numpy as np

from ablink._likelihoods.model import GaussianModel
from ablink._vecchia.statistics import Derivatives, SufficientStatistics

_SAMPLED_SITES = 1500  # about how many sites `on_a_sample` solves


@dataclass
class SolveCount:
    """A running count of exact likelihoods, which several `CountedLikelihood`s can share."""

    exact_evaluations: int = 0


@dataclass(frozen=True)
class CountedLikelihood:
    """A model's likelihood by the named `engine`. Thetas beyond a network's range are solved exactly."""

    model: GaussianModel
    engine: str
    solve_count: SolveCount = field(default_factory=SolveCount)

    def on_a_sample(self) -> "CountedLikelihood | None":
        """Return a far quicker likelihood from a sample of the sites, which is good enough to tell starts apart.

        Returns None where the sites are few, or the engine is a network.
        """
        if self.engine != "exact" or self.model.structure.site_count < 3 * _SAMPLED_SITES:
            return None
        return CountedLikelihood(self.model.on(self.model.structure.sampled(_SAMPLED_SITES)), "exact")

    def exact(self, thetas: np.ndarray) -> SufficientStatistics:
        """Return the exact sufficient statistics at `thetas` (count, parameters), whatever the engine."""
        if len(thetas) > 1 and (thetas == thetas[0]).all():  # as they are where only sigma2 and beta are free
            return self.exact(thetas[:1]).take(np.zeros(len(thetas), int))
        self.solve_count.exact_evaluations += len(thetas)
        return self.model.whiten("exact", thetas)

    def differentiate(self, theta: np.ndarray) -> tuple[SufficientStatistics, Derivatives]:
        """Return the exact sufficient statistics at one theta and their derivatives. This counts as one evaluation."""
        self.solve_count.exact_evaluations += 1
        return self.model.differentiate(theta)

    def __call__(self, thetas: np.ndarray) -> SufficientStatistics:
        """Return the sufficient statistics at `thetas` (count, parameters), from the network wherever it serves."""
        network = self.model.structure.engines.network(self.engine)
        if network is None or (outside := network.outside(thetas)).all():
            return self.exact(thetas)
        network_columns = self.model.whiten(self.engine, thetas[~outside]).columns()
        columns = np.empty((len(thetas), network_columns.shape[1]))
        columns[~outside] = network_columns
        if outside.any():
            columns[outside] = self.exact(thetas[outside]).columns()
        return SufficientStatistics.from_columns(columns)

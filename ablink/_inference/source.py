"""An engine's own likelihood, with a count of the exact solves that it took."""

import copy
from dataclasses import dataclass, field

import numpy as np

from ablink._engines.likelihood import Slopes, Whitened
from ablink._engines.model import Model

_SAMPLE = 1500


@dataclass
class Tally:
    exact_evaluations: int = 0


@dataclass(frozen=True)
class Source:
    """Thetas beyond a network's range are solved exactly."""

    model: Model
    engine: str
    tally: Tally = field(default_factory=Tally)

    def on_a_sample(self) -> "Source | None":
        """A far quicker likelihood, good enough to tell starts apart; None where the sites are few."""
        if self.engine != "exact" or self.model.layout.site_count < 3 * _SAMPLE:
            return None
        layout = copy.copy(self.model.layout)
        layout.exact.sample_sites(_SAMPLE)
        return Source(self.model.on(layout), "exact")

    def exact(self, thetas: np.ndarray) -> Whitened:
        if len(thetas) > 1 and (thetas == thetas[0]).all():  # as they are where only sigma2 and beta are free
            return self.exact(thetas[:1]).take(np.zeros(len(thetas), int))
        self.tally.exact_evaluations += len(thetas)
        return self.model.whiten("exact", thetas)

    def differentiate(self, theta: np.ndarray) -> tuple[Whitened, Slopes]:
        self.tally.exact_evaluations += 1
        return self.model.differentiate(theta)

    def __call__(self, thetas: np.ndarray) -> Whitened:
        network = self.model.layout.network(self.engine)
        if network is None or (outside := network.outside(thetas)).all():
            return self.exact(thetas)
        served = self.model.whiten(self.engine, thetas[~outside]).columns()
        columns = np.empty((len(thetas), served.shape[1]))
        columns[~outside] = served
        if outside.any():
            columns[outside] = self.exact(thetas[outside]).columns()
        return Whitened.from_columns(columns)

"""Where a log-density gets its likelihood: exact solves, a network with or without a correction, or probe sites."""

from dataclasses import dataclass, field

import numpy as np

from ablink._engines.likelihood import Slopes, Whitened
from ablink._engines.model import Model
from ablink._engines.probes import Probes
from ablink._inference.priors import Values
from ablink._inference.smoother import Smoother


@dataclass
class Tally:
    exact_evaluations: int = 0


def _allowed_errors(drops: np.ndarray) -> np.ndarray:
    """In nats, where the log-likelihood is this far below its usual value. Hopeless thetas need only stay hopeless."""
    return 0.1 + 0.1 * np.maximum(drops - 3, 0)


@dataclass(frozen=True)
class Surrogate:
    """`usual` is the log-likelihood of a typical draw, given what is `fixed`.

    `effort` is how many times the usual number of probes it has. If it is `trusted`, no theta is solved exactly.
    """

    probes: Probes
    usual: float
    fixed: Values
    effort: int = 1
    trusted: bool = False

    def __call__(self, model: Model, thetas: np.ndarray) -> tuple[Whitened, np.ndarray]:
        """The likelihood, and where it is too doubtful to use."""
        sums, errors = self.probes(thetas)
        whitened = model.with_contrasts(thetas, *sums)
        drops = self.usual - whitened.loglik(model.n, self.fixed.sigma2, self.fixed.beta)
        doubtful = errors > _allowed_errors(drops)
        if self.trusted:  # so that it cannot invent a far mode
            return whitened._replace(log_det=whitened.log_det + 2 * np.where(doubtful, errors, 0)), np.zeros(
                len(thetas), bool
            )
        return whitened, doubtful


@dataclass(frozen=True)
class Source:
    """A `smoother` adds to a network's values, or interpolates the exact engine's. A `surrogate` stands in for those.

    Thetas beyond a network's range or an interpolation's reach, or that the surrogate doubts, are solved exactly.
    """

    model: Model
    engine: str
    smoother: Smoother | None = None
    surrogate: Surrogate | None = None
    tally: Tally = field(default_factory=Tally)

    @property
    def method(self) -> str:
        if self.smoother is None and self.surrogate is None:
            return self.engine
        return "exact+interpolation" if self.engine == "exact" else f"{self.engine}+correction"

    def exact(self, thetas: np.ndarray) -> Whitened:
        self.tally.exact_evaluations += len(thetas)
        return self.model.whiten("exact", thetas)

    def differentiate(self, theta: np.ndarray) -> tuple[Whitened, Slopes]:
        self.tally.exact_evaluations += 1
        return self.model.differentiate(theta)

    def needs_exact(self, thetas: np.ndarray) -> np.ndarray:
        if (network := self.model.layout.network(self.engine)) is None:
            return np.ones(len(thetas), bool) if self.smoother is None else self.smoother.overshoot(thetas) > 1
        return network.outside(thetas)

    def uncorrected(self, thetas: np.ndarray) -> np.ndarray:
        """What the smoother adds to, as `Whitened.columns`."""
        if self.engine == "exact":
            return np.zeros((len(thetas), 1))
        return self.model.whiten(self.engine, thetas).columns()

    def __call__(self, thetas: np.ndarray) -> Whitened:
        if self.surrogate:
            whitened, solved = self.surrogate(self.model, thetas)
            columns = whitened.columns()
        elif (solved := self.needs_exact(thetas)).all():
            return self.exact(thetas)
        else:
            served = self.uncorrected(thetas[~solved]) + (self.smoother(thetas[~solved]) if self.smoother else 0)
            columns = np.empty((len(thetas), served.shape[1]))
            columns[~solved] = served
        if solved.any():
            columns[solved] = self.exact(thetas[solved]).columns()
        return Whitened.from_columns(columns)

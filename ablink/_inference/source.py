"""Where a log-density gets its likelihood: an engine, with or without a correction towards exact Vecchia."""

from dataclasses import dataclass, field

import numpy as np

from ablink._engines.likelihood import Slopes, Whitened
from ablink._engines.model import Model
from ablink._inference.smoother import Patchwork, Smoother


@dataclass
class Tally:
    exact_evaluations: int = 0


@dataclass(frozen=True)
class Source:
    """With a `smoother`, it adds to the engine's values, or stands in for them if the engine is "exact".

    Thetas beyond a network's range, or beyond the reach of a smoother that stands alone, are solved exactly.
    """

    model: Model
    engine: str
    smoother: Smoother | Patchwork | None = None
    tally: Tally = field(default_factory=Tally)

    @property
    def method(self) -> str:
        if self.smoother is None:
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
        low, high = np.transpose(network.box)
        return np.any((thetas < low) | (thetas > high), axis=1)

    def uncorrected(self, thetas: np.ndarray) -> np.ndarray:
        """What the smoother adds to, as `Whitened.columns`."""
        if self.engine == "exact":
            return np.zeros((len(thetas), 1))
        return self.model.whiten(self.engine, thetas).columns()

    def __call__(self, thetas: np.ndarray) -> Whitened:
        solved = self.needs_exact(thetas)
        if solved.all():
            return self.exact(thetas)
        served = self.uncorrected(thetas[~solved])
        if self.smoother is not None:
            served = served + self.smoother(thetas[~solved])
        columns = np.empty((len(thetas), served.shape[1]))
        columns[~solved] = served
        if solved.any():
            columns[solved] = self.exact(thetas[solved]).columns()
        return Whitened.from_columns(columns)

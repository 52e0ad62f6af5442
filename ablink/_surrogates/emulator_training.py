"""Builds a surrogate likelihood by fitting a Gaussian-process emulator to the likelihood's sufficient statistics.

The design points are the thetas at which those statistics have been computed so far. If a neural network's
approximation of the statistics is good enough to help, the emulator learns only that network's error.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ablink._likelihoods.marginal_posterior import States
from ablink._likelihoods.model import GaussianModel
from ablink._likelihoods.surrogate_chain import SurrogateChain
from ablink._networks.engine import NetworkEngine
from ablink._support.threads import parallel_map, spans
from ablink._surrogates.embedding import Embedding, VariogramFeatures
from ablink._surrogates.emulator import DesignPoints, Emulator, Hyperparameters
from ablink._vecchia.statistics import SufficientStatistics

_LEAST_SERVED = 0.7  # the share of the proposals, or of the design points, that a network must serve to be kept
_MOST_MISFIT_WITH_NETWORK = 0.4  # with a larger misfit, a network costs more time than the design points that it saves
_PAIRS_A_TASK = 2**16  # pairs of a theta and a design point in one thread's task


@dataclass
class NetworkBaseline:
    """A function from thetas near `theta` to the sufficient statistics that a network gives, with no correction."""

    model: GaussianModel
    engine: str
    theta: np.ndarray
    _sums: Any = field(default=None, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_sums": None}

    @property
    def _network(self) -> NetworkEngine:
        network = self.model.structure.engines.network(self.engine)
        assert network is not None
        return network

    def exact_share(self) -> float:
        """Return the share of the sites that the network leaves to exact solves at `theta`."""
        return self._network.exact_share(self.model.readings, self.theta)

    def outside(self, thetas: np.ndarray) -> np.ndarray:
        """Return which thetas lie outside the network's range."""
        return self._network.outside(thetas)

    def __call__(self, thetas: np.ndarray) -> np.ndarray:
        """Return the statistics as `SufficientStatistics.columns`; a row is not finite where the network has none."""
        self._sums, size = self._sums or self._network.bind_near(self.model.readings, self.theta), self.model.p + 1
        columns = np.full((len(thetas), 1 + size * (size + 1) // 2), np.nan)
        if (inside := ~self.outside(thetas)).any():
            columns[inside] = self.model.with_contrasts(thetas[inside], *self._sums(thetas[inside])).columns()
        return columns


def _scaling(model: GaussianModel) -> np.ndarray:
    """Return the derivative of `SufficientStatistics.columns` in log c, when the covariance is multiplied by c."""
    return SufficientStatistics(np.array([model.n]), -np.eye(model.p + 1)[None]).columns()[0]


@dataclass(frozen=True)
class EmulatorSurrogate:
    """A surrogate for the sufficient statistics, which adds an emulator's prediction to a baseline.

    The baseline is the statistics from the `network`. With no network it is the effect of the covariance's overall
    size: a theta's level (roughly the sites' mean log conditional variance) times `scaling`, the statistics' derivative
    in that level.
    """

    variogram_features: VariogramFeatures
    embedding: Embedding
    emulator: Emulator
    network: NetworkBaseline | None
    scaling: np.ndarray

    def _emulated(self, thetas: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return the emulator's predictions, to be added to the baseline; their errors in nats; and the thetas' levels.

        A level is roughly the sites' mean log conditional variance, from `VariogramFeatures`.
        """
        with np.errstate(all="ignore"):  # far from the design points, anything can come out
            features, levels = self.variogram_features(thetas)
            return *self.emulator(self.embedding(features)), levels

    def __call__(self, thetas: np.ndarray) -> tuple[SufficientStatistics, np.ndarray]:
        """Return the sufficient statistics, and the error in nats to expect of each; it is infinite where unknown."""
        tasks = spans(len(thetas), _PAIRS_A_TASK // max(len(self.emulator.positions), 128))
        parts = parallel_map(self._emulated, [thetas[span] for span in tasks])
        columns, errors, levels = map(np.concatenate, zip(*parts, strict=True))
        baseline = self.network(thetas) if self.network else levels[:, None] * self.scaling
        usable = np.isfinite(baseline).all(axis=1) & np.isfinite(errors)
        statistics = SufficientStatistics.from_columns(columns + np.where(usable[:, None], baseline, 0))
        return statistics, np.where(usable, errors, np.inf)


class EmulatorTrainer:
    """Collects design points, and refits the emulator to them on request.

    Attributes:
        features: The design points' variogram features, one row for each.
        network: The network whose error the emulator learns; None if there is none, or once it has proved no help.
        surrogate: The latest fit, if there is one.
    """

    def __init__(
        self, model: GaussianModel, variogram_features: VariogramFeatures, network: NetworkBaseline | None
    ) -> None:
        self._model, self._variogram_features, self.network = model, variogram_features, network
        self._known: list[tuple[np.ndarray, ...]] = []
        self.features = np.empty((0, variogram_features.size))
        self.surrogate: EmulatorSurrogate | None = None

    def within_range(self, thetas: np.ndarray) -> np.ndarray:
        """Return a mask of the thetas at which the emulator can be trained: those in range of any network.

        If too many lie outside that range, the network and the fit so far are dropped, and the mask is all True.
        """
        if self.network and (inside := ~self.network.outside(thetas)).mean() >= _LEAST_SERVED:
            return inside
        if self.network:
            self.network = self.surrogate = None
        return np.ones(len(thetas), bool)

    def add(self, states: States) -> None:
        """Add the thetas of `states` that have positive density, with their statistics, to the design points."""
        if not (finite := np.isfinite(states.log_density)).any():
            return
        thetas, columns = states.thetas[finite], states.whitened.take(finite).columns()
        features, levels = self._variogram_features(thetas)
        raw = self.network(thetas) if self.network else columns
        self._known.append((states.log_density[finite], columns, levels, raw))
        self.features = np.vstack([self.features, features])

    def refit(self, embedding: Embedding, rule: SurrogateChain) -> None:
        """Refit `surrogate` to all the design points, whose inputs `embedding` gives.

        `rule` gives the error that is allowed at each point. The emulator is fitted to the network's errors if it
        predicts those well enough. Otherwise the network is dropped for good, and the emulator learns the statistics
        themselves.
        """
        log_densities, columns, levels, raw = map(np.concatenate, zip(*self._known, strict=True))
        gauges = SufficientStatistics.from_columns(columns[[log_densities.argmax()]]).gauges(self._model.n)
        scaling, allowed = _scaling(self._model), rule.allowed(log_densities)
        unexplained = columns - levels[:, None] * scaling
        design = DesignPoints(embedding(self.features), len(embedding.parameter_axes), unexplained, gauges, allowed)
        start = self.surrogate.emulator.hyperparameters if self.surrogate else Hyperparameters()
        served = np.isfinite(raw).all(axis=1)
        if self.network and served.mean() >= _LEAST_SERVED:
            network_errors = design._replace(
                positions=design.positions[served], values=(columns - raw)[served], allowed=design.allowed[served]
            )
            # A shape is left wholly to the emulator, so there the network need only do no harm.
            unaided = 0.0 if self._model.covariance.plain else Emulator.fit(design, start).misfit
            if (emulator := Emulator.fit(network_errors, start)).misfit < _MOST_MISFIT_WITH_NETWORK + unaided:
                self.surrogate = EmulatorSurrogate(self._variogram_features, embedding, emulator, self.network, scaling)
                return
        self.network = None
        self.surrogate = EmulatorSurrogate(
            self._variogram_features, embedding, Emulator.fit(design, start), None, scaling
        )

"""Trains the surrogates of the exact likelihood by active learning, at the points drawn while a proposal is fitted.

There are three ways to a likelihood, from the quickest to the most accurate: a Gaussian-process emulator, the subsample
surrogate, and exact Vecchia. Each surrogate is trained on values from the next way, and passes on to that way the
thetas at which its own predicted error is too large.
"""

import math
from typing import NamedTuple

import numpy as np

from ablink._likelihoods.marginal_posterior import MarginalPosterior, States
from ablink._likelihoods.surrogate_chain import SurrogateChain
from ablink._optimise.posterior_modes import Mode
from ablink._surrogates.embedding import Embedding, VariogramFeatures, farthest_points
from ablink._surrogates.emulator_training import EmulatorTrainer, NetworkBaseline
from ablink._surrogates.subsample_training import SubsampleTrainer, subsample_pays

_TOLERANCE = 0.05  # the error allowed in the bulk of the posterior, in nats
_BATCH = 384  # the points on which training is finished
_POINTS_PER_TERM = 5  # design points at first, for each term of a quadratic in the free parameters
# The most design points beyond the first ones: as a rule, and in `frozen` once the misfit is above the third number.
_MORE_POINTS, _MORE_IF_HOPELESS, _HOPELESS_MISFIT = 300, 100, 1.2
# Training stops when the share of unsure points is at most _FEW_UNSURE + (design points / _COSTLY_DESIGN)^2: the larger
# the design, the more of them it takes to repay a refit.
_FEW_UNSURE, _COSTLY_DESIGN = 0.03, 800


class SurrogateMethod(NamedTuple):
    """Which surrogates the chains may use in place of the exact likelihood: the `emulator`, the `subsample` or both.

    One that is set to False may still be used in warm-up, to fit the proposal. `network` is the network whose error the
    emulator learns, if any. `effort` multiplies the subsample's size, and divides the error that is allowed.
    """

    emulator: bool = False
    subsample: bool = False
    network: NetworkBaseline | None = None
    effort: int = 1


class SurrogateTrainer:
    """Fits surrogates to a posterior during warm-up, adding design points where their predicted errors are largest.

    It starts from the highest `mode`, and some `points` of the posterior with their rough `log_densities`.
    """

    def __init__(
        self,
        exact: MarginalPosterior,
        mode: Mode,
        points: np.ndarray,
        log_densities: np.ndarray,
        method: SurrogateMethod,
    ) -> None:
        self._exact, self._method, self._dimensions = exact, method, len(exact.coordinates.free)
        self._variogram_features = VariogramFeatures(exact.likelihood.model, exact.coordinates)
        self._rule = SurrogateChain((), mode.value - self._dimensions, _TOLERANCE / method.effort)
        self._emulator_trainer = EmulatorTrainer(exact.likelihood.model, self._variogram_features, method.network)
        points = np.vstack([mode.point, points])
        shifted_log_densities = mode.value + np.append(0, log_densities - log_densities.max())
        self._subsample_trainer = None
        if subsample_pays(exact):
            self._subsample_trainer = SubsampleTrainer(
                exact, self._variogram_features, points, shifted_log_densities, self._rule, method.effort
            )

    @property
    def network(self) -> NetworkBaseline | None:
        """The method's network, or None unless the emulator is correcting it."""
        return self._emulator_trainer.network if self._emulator_trainer.surrogate else None

    def rough_log_densities(self, points: np.ndarray) -> np.ndarray:
        """Return log-densities that are good enough to fit a proposal to, from all the surrogates as they are now."""
        subsample = self._subsample_trainer.surrogate if self._subsample_trainer else None
        return self._exact.with_surrogates(self._rule.rough(), self._emulator_trainer.surrogate, subsample)(points)

    def train(self, points: np.ndarray) -> np.ndarray:
        """Train the surrogates at `points` to warm-up's loose tolerance, and return the rough log-densities there."""
        values, doubtful = self._train_emulator(points, rough=True)
        if doubtful.any():
            values[doubtful] = self._without_emulator(points[doubtful], self._rule.rough()).log_density
        return values

    def frozen(self, points: np.ndarray, steps: int) -> MarginalPosterior:
        """Finish training to the full tolerance, and return the posterior that the chains will sample.

        `points` are draws from the proposal. `steps` is the total number of steps that the chains will take, which
        decides whether refitting the subsample surrogate saves time. The posterior uses only the surrogates that the
        `SurrogateMethod` enables, and they are not trained further.
        """
        points, doubtful, emulator, subsample = points[:_BATCH], np.ones(_BATCH, bool), None, None
        if self._method.emulator:
            doubtful = self._train_emulator(points, rough=False)[1]
            emulator = self._emulator_trainer.surrogate
        if self._subsample_trainer and self._method.subsample:
            if doubtful.any():
                self._subsample_trainer.guess(points[doubtful], self._rule, steps / _BATCH)
            subsample = self._subsample_trainer.surrogate
        return self._exact.with_surrogates(self._rule, emulator, subsample)

    def _without_emulator(self, points: np.ndarray, rule: SurrogateChain) -> States:
        """Return the log-densities and sufficient statistics at `points`, without using the emulator.

        They come from the subsample surrogate where its error is within what `rule` allows, and are exact elsewhere.
        """
        if self._subsample_trainer is None:
            return self._exact.states(points)
        return self._exact.settled(self._subsample_trainer.guess(points, rule))

    def _train_emulator(self, points: np.ndarray, rough: bool) -> tuple[np.ndarray, np.ndarray]:
        """Train the emulator, by adding design points from among the `points` where its predicted error is too large.

        It stops when few such points remain, or the design is at its largest size. Returns the log-densities at
        `points`, and a mask of those whose error is still too large. With `rough`, the loose tolerance of warm-up
        applies.
        """
        trainer, first_size = self._emulator_trainer, _POINTS_PER_TERM * math.comb(self._dimensions + 2, 2)
        values, unknown = np.full(len(points), self._rule.floor), np.ones(len(points), bool)
        thetas, doubtful, features = self._exact.thetas(points), unknown.copy(), None
        teachable = trainer.within_range(thetas)
        while True:
            design_size, largest_size = len(trainer.features), first_size + _MORE_POINTS
            if surrogate := trainer.surrogate:
                rule = self._rule.rough() if rough else self._rule
                guess = self._exact.with_surrogates(rule, surrogate).guess(points)
                values[unknown], doubtful = guess.states.log_density[unknown], guess.doubtful & unknown
                if not rough and surrogate.emulator.misfit > _HOPELESS_MISFIT:
                    largest_size = first_size + _MORE_IF_HOPELESS
            rows = np.flatnonzero(doubtful & teachable)
            few_unsure = len(rows) / len(points) <= _FEW_UNSURE + (design_size / _COSTLY_DESIGN) ** 2
            if few_unsure or design_size >= largest_size:
                return values, doubtful
            features = self._variogram_features(thetas)[0] if features is None else features
            typical = self._rule.has_enough_mass(values)
            embedding = Embedding.of(features[typical] if typical.sum() > first_size else features, self._dimensions)
            count = min(max(first_size - design_size, design_size // 2), largest_size - design_size)
            rows = rows[farthest_points(embedding(features[rows]), count, embedding(trainer.features))]
            states = self._without_emulator(points[rows], self._rule)
            values[rows], unknown[rows], doubtful[rows] = states.log_density, False, False
            self._rule = self._rule._replace(floor=max(self._rule.floor, states.log_density.max() - self._dimensions))
            trainer.add(states)
            if len(trainer.features) >= first_size // 2:  # else the likelihood is singular at most of the points
                trainer.refit(embedding, self._rule)

"""Prepares a Gaussian response's posterior for sampling: finds its modes, fits a proposal, and lists the surrogates."""

from dataclasses import replace

import numpy as np

from ablink._likelihoods.counted import CountedLikelihood
from ablink._likelihoods.marginal_posterior import MarginalPosterior
from ablink._likelihoods.model import GaussianModel
from ablink._likelihoods.priors import ParameterValues, Priors, checked_values
from ablink._mcmc.proposal import ImportanceSample, fit_proposal
from ablink._mcmc.settings import SampleSettings
from ablink._mcmc.student_mixture import StudentMixture
from ablink._optimise.initial_values import best_start, check_enough_rows, cut_to_network_range
from ablink._optimise.modes import distinct_modes, further_modes
from ablink._optimise.newton import LogDensity, Mode, newton_maximum
from ablink._optimise.posterior_mode import posterior_mode
from ablink._optimise.posterior_start import posterior_start
from ablink._surrogates.emulator_training import NetworkBaseline
from ablink._surrogates.subsample_training import subsample_pays
from ablink._surrogates.training import SurrogateMethod, SurrogateTrainer

_MOST_SITES_FOR_ANCHORS = 2500  # with more, solving the anchored network's anchors is a large part of a run
_MOST_LEFT_TO_EXACT = 0.1  # the largest share of the sites that a network may leave to exact solves
_EFFORTS = (2, 6)  # the factors on the subsample's size that are tried after a failed check
# A log-density so many nats above the highest mode restarts the proposal's fit, which is made at most so many times.
_RESTART_MARGIN, _MOST_STARTS = 3.0, 3


class ModeSearch:
    """The modes of a posterior, which are found on construction, and the methods by which it may be sampled.

    Attributes:
        given: The values of the parameters that the user fixed, by name.
        target: The exact posterior, or the raw network's.
        starts: The thetas from which the search set out.
        modes: The thetas of the modes that were found, the highest first.
        methods: The choices of surrogates to try in turn, before `target` is sampled with none.
        fallbacks: Why the engine, or a method, was given up.
    """

    def __init__(self, model: GaussianModel, settings: SampleSettings) -> None:
        self.model, self.settings = model, settings
        self.given = checked_values(settings.fixed, "fixed", model)
        fixed = ParameterValues.of(self.given, model)
        check_enough_rows(model, fixed)
        model.structure.engines.check_suits(settings.engine)
        priors = Priors.of(settings.priors, model, fixed)
        init = ParameterValues.of(checked_values(settings.init, "init", model), model).theta
        exact = MarginalPosterior(CountedLikelihood(model, "exact"), priors.theta.coordinates, priors, fixed)
        self.fallbacks: list[str] = []
        self.target, self.starts, rivals = posterior_start(exact, init)
        if not settings.correct:
            self.target = self._raw_network_posterior()
        self._local_modes: list[tuple[Mode, LogDensity]] = []
        self.modes = np.empty((0, len(fixed.theta)))
        if self.target.dimensions:
            self._find_modes(rivals)
        self.methods = self._methods()

    def fitted_proposal(
        self, method: SurrogateMethod | None, rng: np.random.Generator
    ) -> tuple[SurrogateTrainer | None, ImportanceSample]:
        """Fit a proposal that covers every mode. Returns the `method`'s trainer, if any, and an importance sample.

        The fit explores the posterior. If it meets a density well above the highest mode's, it climbs from there and
        starts again.
        """
        for restarts_left in reversed(range(_MOST_STARTS)):
            rough = ImportanceSample.pooled(
                [
                    fit_proposal(local_density, StudentMixture.at(mode), rng, [], rounds=1)
                    for mode, local_density in self._local_modes
                ]
            )
            trainer = (
                SurrogateTrainer(self.target, self._local_modes[0][0], rough.points, rough.log_densities, method)
                if method
                else None
            )
            ceiling = self._local_modes[0][0].value + _RESTART_MARGIN if restarts_left else np.inf
            # A quick density does not know where the true one is singular, which may be just beyond the mode.
            initial_proposal = StudentMixture.union(
                [rough.proposal, StudentMixture.at(self._local_modes[0][0])], [0.8, 0.2]
            )
            importance = fit_proposal(
                trainer or self.target, initial_proposal, rng, self.target.coordinates.tails, ceiling=ceiling
            )
            if importance.log_densities.max() <= ceiling:
                break
            self._climb_from(importance.best_point())
        return trainer, importance

    def _methods(self) -> list[SurrogateMethod]:
        """Return the choices of surrogates that suit the settings, the quickest first."""
        if self.target.source.engine != "exact" or len(self.target.coordinates.free) == 0:
            return []
        if self.settings.engine == "exact" or not self.settings.correct:
            return [] if self.settings.sampler == "metropolis" else [SurrogateMethod()]
        return [
            SurrogateMethod(emulator=True, subsample=True, network=self._network()),
            *(
                SurrogateMethod(subsample=True, effort=effort)
                for effort in _EFFORTS
                if subsample_pays(self.target, effort)
            ),
            SurrogateMethod(),
        ]

    def _network(self) -> NetworkBaseline | None:
        """Return the network for the emulator to correct, or None, with the reason added to `fallbacks`."""
        engine, structure = self.settings.engine, self.model.structure
        if engine == "anchored" and structure.site_count > _MOST_SITES_FOR_ANCHORS:
            self.fallbacks.append("with so many sites, a subsample of them is quicker than the network")
        elif isinstance(cut := cut_to_network_range(self.model, engine, self.target.coordinates), str):
            self.fallbacks.append(cut)
        elif (network := NetworkBaseline(self.model, engine, self.modes[0])).exact_share() > _MOST_LEFT_TO_EXACT:
            self.fallbacks.append(f'engine "{engine}" would leave many of these sites to exact solves')
        else:
            return network
        return None

    def _raw_network_posterior(self) -> MarginalPosterior:
        """Return the uncorrected network's posterior, cut to its range, or the exact one if no network serves."""
        engine, target = self.settings.engine, self.target
        if (network := self.model.structure.engines.network(engine)) is None or not network.is_quick_with(
            target.fixed.theta
        ):
            if engine != "exact":
                self.fallbacks.append(self.model.structure.engines.why_no_network)
            return target
        if isinstance(cut := cut_to_network_range(self.model, engine, target.coordinates), str):
            raise ValueError(f'{cut}; use correct=True or engine="exact"')
        return replace(target, source=replace(target.source, engine=engine), coordinates=cut)

    def _climb_from(self, start: np.ndarray) -> None:
        """Climb to a mode and record it if it is new, with a quick density that is like the target's around it."""
        if self.target.source.engine == "exact" and len(self.target.coordinates.free):
            self._local_modes.append(posterior_mode(self.target, start))
        else:
            self._local_modes.append((newton_maximum(self.target, start), self.target))
        self._local_modes = [self._local_modes[k] for k in distinct_modes([mode for mode, _ in self._local_modes])]
        self.modes = self.target.thetas(np.array([mode.point for mode, _ in self._local_modes]))

    def _find_modes(self, rivals: list[np.ndarray]) -> None:
        """Climb from the best start, from any rise along the ridges of its mode, and from each theta of `rivals`."""
        target, sites = self.target, self.model.structure.site_count
        self._climb_from(best_start(target, target.points(self.starts), target.on_a_sample()))
        first = self._local_modes[0][0]
        for start in further_modes(target, first.point, first.value, target.coordinates.ridges, sites):
            self._climb_from(start)
        for theta in rivals:
            self._climb_from(target.points(theta[None])[0])

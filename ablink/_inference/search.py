"""Finds a posterior's peaks, and lists the ways to sample it."""

from dataclasses import replace

import numpy as np

from ablink._engines.model import Model
from ablink._inference.learner import Learner, Method
from ablink._inference.mixture import Mixture
from ablink._inference.modes import bumps, distinct
from ablink._inference.opening import opening
from ablink._inference.optimise import LogDensity, Peak, maximise
from ablink._inference.priors import Priors, Values, checked_values
from ablink._inference.probing import probes_pay
from ablink._inference.proposal import Guide, adapt
from ablink._inference.settings import SampleSettings
from ablink._inference.smoothing import Network
from ablink._inference.source import Source
from ablink._inference.start import best_start, check_enough_rows, within_range
from ablink._inference.tangent import rough_peak
from ablink._inference.target import Target

_MOST_SITES_FOR_ANCHORS = 2500  # with more, solving them is a large part of a run
_MOST_LEFT_TO_EXACT = 0.1
_EFFORTS = (2, 6)
_HIGHER, _MOST_STARTS = 3.0, 3  # nats above the highest peak; and how often that may start the search again


class Search:
    """Where the posterior lies, and how it is to be sampled.

    Attributes:
        target: The exact posterior, or the raw network's.
        modes: The thetas of the peaks that were found, the highest first.
        methods: To be tried in turn, before `target` is sampled with no help.
        fallbacks: Why the engine, or a method, was given up.
    """

    def __init__(self, model: Model, settings: SampleSettings) -> None:
        self.model, self.settings = model, settings
        self.given = checked_values(settings.fixed, "fixed", model)
        fixed = Values.of(self.given, model)
        check_enough_rows(model, fixed)
        model.layout.check_suits(settings.engine)
        priors = Priors.of(settings.priors, model, fixed)
        init = Values.of(checked_values(settings.init, "init", model), model).theta
        exact = Target(Source(model, "exact"), priors.theta.coordinates, priors, fixed)
        self.fallbacks: list[str] = []
        self.target, self.starts, rivals = opening(exact, init)
        if not settings.correct:
            self.target = self._raw()
        self._peaks: list[tuple[Peak, LogDensity]] = []
        self.modes = np.empty((0, len(fixed.theta)))
        if self.target.dimensions:
            self._find_peaks(rivals)
        self.methods = self._methods()

    def guided(self, method: Method | None, rng: np.random.Generator) -> tuple[Learner | None, Guide]:
        """A guide to every peak, and the `method`'s learner that it was fitted with.

        Fitting explores, and starts again if it comes upon higher ground.
        """
        for left in reversed(range(_MOST_STARTS)):
            rough = Guide.alike([adapt(near, Mixture.at(peak), rng, [], rounds=1) for peak, near in self._peaks])
            learner = Learner(self.target, self._peaks[0][0], rough, method) if method else None
            ceiling = self._peaks[0][0].value + _HIGHER if left else np.inf
            # A quick density does not know where the true one is singular, which may be just beyond the peak.
            first = Mixture.union([rough.proposal, Mixture.at(self._peaks[0][0])], [0.8, 0.2])
            guide = adapt(learner or self.target, first, rng, self.target.coordinates.tails, ceiling=ceiling)
            if guide.log_densities.max() <= ceiling:
                break
            self._climb_from(guide.top())
        return learner, guide

    def _methods(self) -> list[Method]:
        """The quickest first."""
        if self.target.source.engine != "exact" or len(self.target.coordinates.free) == 0:
            return []
        if self.settings.engine == "exact" or not self.settings.correct:
            return [] if self.settings.sampler == "metropolis" else [Method()]
        return [
            Method(smoother=True, probes=True, network=self._network()),
            *(Method(probes=True, effort=effort) for effort in _EFFORTS if probes_pay(self.target, effort)),
            Method(),
        ]

    def _network(self) -> Network | None:
        """None, with a note of why, where it cannot serve or would not pay."""
        engine, layout = self.settings.engine, self.model.layout
        if engine == "anchored" and layout.site_count > _MOST_SITES_FOR_ANCHORS:
            self.fallbacks.append("with so many sites, probe sites are quicker than the network")
        elif isinstance(cut := within_range(self.model, engine, self.target.coordinates), str):
            self.fallbacks.append(cut)
        elif (network := Network(self.model, engine, self.modes[0])).exact_share() > _MOST_LEFT_TO_EXACT:
            self.fallbacks.append(f'engine "{engine}" would leave many of these sites to exact solves')
        else:
            return network
        return None

    def _raw(self) -> Target:
        """The network's own posterior, cut to its range."""
        engine, target = self.settings.engine, self.target
        if (network := self.model.layout.network(engine)) is None or not network.serves_raw(target.fixed.theta):
            if engine != "exact":
                self.fallbacks.append(self.model.layout.no_network)
            return target
        if isinstance(cut := within_range(self.model, engine, target.coordinates), str):
            raise ValueError(f'{cut}; use correct=True or engine="exact"')
        return replace(target, source=replace(target.source, engine=engine), coordinates=cut)

    def _climb_from(self, start: np.ndarray) -> None:
        """Each peak is kept with a quick density that is like the target's around it."""
        if self.target.source.engine == "exact" and len(self.target.coordinates.free):
            self._peaks.append(rough_peak(self.target, start))
        else:
            self._peaks.append((maximise(self.target, start), self.target))
        self._peaks = [self._peaks[k] for k in distinct([peak for peak, _ in self._peaks])]
        self.modes = self.target.thetas(np.array([peak.point for peak, _ in self._peaks]))

    def _find_peaks(self, rivals: list[np.ndarray]) -> None:
        target, sites = self.target, self.model.layout.site_count
        self._climb_from(best_start(target, target.points(self.starts), target.on_a_sample()))
        first = self._peaks[0][0]
        for start in bumps(target, first.point, first.value, target.coordinates.ridges, sites):
            self._climb_from(start)
        for theta in rivals:
            self._climb_from(target.points(theta[None])[0])

"""Finds the posterior, and offers ways to sample it: a target, and a guide to its modes."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ablink._covariance.coordinates import Coordinates
from ablink._engines.model import Model
from ablink._engines.probes import probe_count
from ablink._inference.correction import MOST_BEYOND, Unfit, corrected
from ablink._inference.modes import bumps, other_peaks
from ablink._inference.opening import opening
from ablink._inference.optimise import Peak, maximise
from ablink._inference.priors import Priors, Values, checked_values
from ablink._inference.proposal import Guide, Mixture, adapt
from ablink._inference.settings import SampleSettings
from ablink._inference.source import Source
from ablink._inference.start import best_start, check_enough_rows, within_range
from ablink._inference.surrogate import probed, rough_guide
from ablink._inference.target import Target
from ablink._support.errors import Singular

INTERPOLATION_SITES = 2000  # from here, a hundred solves of every site cost less than thousands of the probes
SITES_PER_PROBE = 2.5  # with fewer, an exact likelihood for every draw costs little more
_LEAST_SINGLE = 0.8  # with fewer, the pooled sites that are solved exactly cost more than the network saves
_TOO_MANY_FOR_ANCHORS = 50_000  # a network's anchors and correction take some 80 solves of every site
_PROBE_EFFORTS = (1, 5)  # times the usual number of probes
_NEGLIGIBLE = 10.0  # nats below the peak
_LONG_RUN = 4000  # this many draws reach tails that one adaptation misses, and repay a second


Fitter = Callable[[Target, Guide, np.random.Generator], tuple[Target, Guide]]


class Method(NamedTuple):
    """A target to sample. Unless it is used as it is, it must first be `fitted` where its `guide` leads."""

    name: str
    target: Target
    guide: Callable[[], Guide] | None = None
    fitted: Fitter = corrected


class Search:
    """`fallbacks` says why methods were given up, and `modes` holds the thetas of the peaks if there are several."""

    def __init__(self, model: Model, settings: SampleSettings, rng: np.random.Generator, bar: Any) -> None:
        self.model, self.settings, self.rng, self.bar = model, settings, rng, bar
        self.given = checked_values(settings.fixed, "fixed", model)
        fixed = Values.of(self.given, model)
        check_enough_rows(model, fixed)
        priors = Priors.of(settings.priors, model, fixed)
        init = Values.of(checked_values(settings.init, "init", model), model).theta
        exact = Target(Source(model, "exact"), priors.theta.coordinates, priors, fixed)
        self.exact, self.starts, self._rivals = opening(exact, init)
        self.fallbacks: list[str] = []
        self.modes = np.empty((0, len(fixed.theta)))

    def methods(self) -> list[Method]:
        """The quickest first. The last needs no correction."""
        settings, layout, exact = self.settings, self.model.layout, Method("exact", self.exact)
        layout.check_suits(settings.engine)
        if settings.engine == "exact" or (settings.correct and len(self.exact.coordinates.free) == 0):
            return [exact]
        network = replace(self.exact, source=replace(self.exact.source, engine=settings.engine))
        methods = self._by_network(network)
        if settings.correct:
            if self.model.covariance.plain and INTERPOLATION_SITES <= layout.site_count < _TOO_MANY_FOR_ANCHORS:
                methods.append(Method("interpolation", self.exact, self._rough_guide))
            efforts = filter(self._probes_pay, _PROBE_EFFORTS)
            methods += [
                Method("probe sites", self.exact, self._rough_guide, partial(probed, effort=own)) for own in efforts
            ]
        return [*methods, exact]

    def _probes_pay(self, effort: int = 1) -> bool:
        dimensions = len(self.exact.coordinates.free)
        return dimensions > 0 and self.model.layout.site_count >= SITES_PER_PROBE * effort * probe_count(dimensions)

    def _by_network(self, network: Target) -> list[Method]:
        """None, with a note of why, where the network cannot serve."""
        engine, correct, layout = self.settings.engine, self.settings.correct, self.model.layout
        if layout.network(engine) is None or (correct and layout.single.mean() < _LEAST_SINGLE):
            self.fallbacks.append(layout.no_network)
            return []
        if correct and layout.site_count >= _TOO_MANY_FOR_ANCHORS:
            self.fallbacks.append("with so many sites, probe sites are quicker than the network")
            return []
        cut = within_range(self.model, engine, network.coordinates)
        if isinstance(cut, str):
            if not correct:
                raise ValueError(f'{cut}; use correct=True or engine="exact"')
            self.fallbacks.append(cut)
            return []
        if correct:
            return [Method(f'engine "{engine}"', network, partial(self._network_guide, network, cut))]
        return [Method(engine, replace(network, coordinates=cut))]

    def _peak(self, target: Target) -> Peak:
        return maximise(target, best_start(target, target.points(self.starts)))

    def _network_guide(self, network: Target, cut: Coordinates) -> Guide:
        """A guide to the raw network's posterior within its range, in the whole domain's coordinates."""
        inside = replace(network, coordinates=cut)
        rough = adapt(inside, Mixture.at(self._peak(inside)), self.rng, cut.ridges, rounds=2)
        free = len(cut.free)
        points = np.column_stack([network.coordinates.points(inside.thetas(rough.points)), rough.points[:, free:]])
        guide = Guide.through(points, rough.log_densities, rough.weights, self.rng)
        own_limits = cut.limits != network.coordinates.limits
        if np.any(cut.near_limits(inside.thetas(rough.resample(400, self.rng)))[own_limits] > MOST_BEYOND):
            raise Unfit("the posterior reaches beyond the network's range", guide)
        self.bar.set_description("Correcting the network")
        return guide

    def _rough_guide(self) -> Guide:
        self.bar.set_description("Standing in for the exact likelihood")
        guides = [
            rough_guide(self.exact, starts, self.rng) for starts in (self.starts, *(own[None] for own in self._rivals))
        ]
        return Guide.alike(guides)

    def guided(self, target: Target, guide: Guide | None) -> tuple[Target, Guide | None]:
        """With a guide to every mode, if the sampler takes one. Several modes can change the target's source."""
        if target.dimensions == 0 or self.settings.sampler == "metropolis":
            return target, None
        guide = self._guide(target, self._peak(target)) if guide is None else guide
        peaks, missed = self._other_peaks(target, guide)
        if missed or (peaks and self._rivals):
            self.modes = target.thetas(np.array([guide.top(), *(peak.point for peak in peaks)]))
        if not missed:
            return target, guide
        self.bar.set_description("Covering several modes")
        if target.source.smoother or target.source.surrogate:
            effort = target.source.surrogate.effort if target.source.surrogate else 1
            if target.source.smoother:  # a correction holds around one mode only
                self.fallbacks.append("the posterior has several modes")
            if self._probes_pay(effort):
                wider = Guide.alike([guide, *(Guide.from_peak(peak, self.rng) for peak in missed)])
                try:
                    return probed(self.exact, wider, self.rng, effort)
                except (Unfit, Singular, np.linalg.LinAlgError):
                    self.fallbacks.append("the probe sites did not cover all the modes")
            target = self.exact
        proposals = [guide.proposal, *(self._guide(target, peak).proposal for peak in missed)]
        joined = Guide.joined(target, proposals, self.rng)
        # Modes of a sum run into each other, so a proposal is fitted to all of them together.
        return target, adapt(target, joined.proposal, self.rng, []) if self._rivals else joined

    def _other_peaks(self, target: Target, guide: Guide) -> tuple[list[Peak], list[Peak]]:
        """Further peaks that hold some of the posterior, and those of them that the guide would seldom propose."""
        if not (ridges := target.coordinates.ridges):
            return [], []
        judge, top = self.exact if self.settings.correct else target, guide.top()
        height, rivals = float(judge(top[None])[0]), [judge.points(theta[None])[0] for theta in self._rivals]
        starts = bumps(judge, top, height, ridges, self.model.layout.site_count)
        starts += [point for point in rivals if np.isfinite(judge(point[None])[0])]
        peaks = [peak for peak in other_peaks(judge, top, starts, ridges) if peak.value > height - _NEGLIGIBLE]
        proposed = guide.proposal.logpdf(np.array([top, *(peak.point for peak in peaks)]))
        return peaks, [
            peak for peak, own in zip(peaks, proposed[1:], strict=True) if peak.value - height > own - proposed[0] + 2
        ]

    def _guide(self, target: Target, peak: Peak) -> Guide:
        settings = self.settings
        if settings.engine == "exact" and self._probes_pay():
            # A proposal need only be close, so it is fitted to probe sites, at a small share of the exact solves.
            with suppress(Unfit, Singular, np.linalg.LinAlgError):
                return probed(target, Guide.from_peak(peak, self.rng), self.rng)[1]
        guide = adapt(target, Mixture.at(peak), self.rng, target.coordinates.ridges)
        if settings.draws * settings.chains < _LONG_RUN:
            return guide
        return adapt(target, guide.proposal, self.rng, target.coordinates.ridges)

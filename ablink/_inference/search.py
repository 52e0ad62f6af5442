"""Finds the posterior, and offers ways to sample it: a target, and a guide to its modes."""

from collections.abc import Callable, Generator, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ablink._covariance.coordinates import Coordinates
from ablink._covariance.starts import exchanged, off_the_edges
from ablink._engines.model import Model
from ablink._inference.chains import guide_through
from ablink._inference.correction import MOST_BEYOND, Overhang, Unfit, corrected
from ablink._inference.modes import bumps, other_peaks
from ablink._inference.optimise import Peak, maximise
from ablink._inference.pilot import candidate_starts, starts_for
from ablink._inference.priors import Priors, Values, checked_values
from ablink._inference.profile import Profile
from ablink._inference.proposal import Guide, Mixture, adapt
from ablink._inference.settings import SampleSettings
from ablink._inference.smoother import Patchwork
from ablink._inference.source import Source
from ablink._inference.start import best_start, check_enough_rows, within_range
from ablink._inference.target import Draws, Target
from ablink._support.errors import Singular

INTERPOLATION_SITES = 2000  # below this, an exact likelihood for every draw takes only seconds
_LEAST_SINGLE = 0.8  # with fewer, the pooled sites that are solved exactly cost more than the network saves
_NEGLIGIBLE = 10.0  # nats below the peak
_LONG_RUN = 4000  # this many draws reach tails that one adaptation misses, and repay a second


def _hinted(starts: np.ndarray, init: np.ndarray) -> np.ndarray:
    """With the user's initial values in the first."""
    return np.vstack([np.where(np.isnan(init), starts[0], init), starts[1:]])


class Search:
    def __init__(self, model: Model, settings: SampleSettings, rng: np.random.Generator, bar: Any) -> None:
        self.model, self.settings, self.rng, self.bar = model, settings, rng, bar
        self.given = checked_values(settings.fixed, "fixed", model)
        fixed = Values.of(self.given, model)
        check_enough_rows(model, fixed)
        priors = Priors.of(settings.priors, model, fixed)
        self.exact = Target(Source(model, "exact"), priors.theta.coordinates, priors, fixed)
        self._rivals: list[np.ndarray] = []
        init = Values.of(checked_values(settings.init, "init", model), model).theta
        self.starts = fixed.theta[None]
        if len(self.exact.coordinates.free) and model.covariance.plain:
            self.starts = _hinted(candidate_starts(model), init)
        elif len(self.exact.coordinates.free):
            self._start_from_the_estimate(init)
        self.fallbacks: list[str] = []
        self.modes = np.empty((0, len(fixed.theta)))
        self._rejected: tuple[Target, Guide, Draws] | None = None

    def _start_from_the_estimate(self, init: np.ndarray) -> None:
        """In many dimensions scoring is far quicker than differences. It also says where angles and labels lie."""
        covariance, exact = self.model.covariance, self.exact
        profile, scales = replace(Profile.exact(self.model, exact.fixed), source=exact.source), self.model.layout.scales
        top = profile.climb(starts_for(profile), tolerance=0.01).top
        inside = off_the_edges(covariance, top.theta, *scales)
        # Which term takes the short range can be in doubt, and then each answer is a mode.
        rivals = [
            profile.climb(own[None], tolerance=0.1, steps=20).top
            for own in exchanged(covariance, inside, exact.priors.relabellings)
        ]
        self._rivals = [
            off_the_edges(covariance, own.theta, *scales) for own in rivals if own.value > top.value - 2 * _NEGLIGIBLE
        ]
        relabelled = [theta[order] for theta in (top.theta, inside) for order in covariance.relabellings()]
        self.starts = exact.priors.theta.supported(_hinted(np.array([inside, *relabelled]), init))
        centre = exact.thetas(best_start(exact, exact.points(self.starts))[None])[0]
        self.starts = np.array([covariance.around(self.starts[:1], centre)[0], centre])
        self.exact = replace(exact, coordinates=exact.coordinates.centred(centre, exact.priors.relabellings))

    def attempts(self) -> Iterator[tuple[Target, Guide | None]]:
        """Targets to sample, the quickest first, until one passes its test. The last needs no test."""
        engine, exact, layout, correct = self.settings.engine, self.exact, self.model.layout, self.settings.correct
        layout.check_suits(engine)
        if engine != "exact" and (len(exact.coordinates.free) or not correct):
            network = replace(exact, source=replace(exact.source, engine=engine))
            cut, unfit = within_range(self.model, engine, exact.coordinates), None
            if layout.network(engine) is None or (correct and layout.single.mean() < _LEAST_SINGLE):
                self.fallbacks.append(layout.no_network)
            elif isinstance(cut, str):
                if not correct:
                    raise ValueError(f'{cut}; use correct=True or engine="exact"')
                self.fallbacks.append(cut)
            elif correct:
                guide = partial(self._network_guide, network, cut)
                unfit = yield from self._corrected(network, guide, f'engine "{engine}"')
            else:
                yield replace(network, coordinates=cut), None
            if self.model.layout.site_count >= INTERPOLATION_SITES:
                self.bar.set_description("Interpolating the exact likelihood")
                yield from self._corrected(exact, partial(self._interpolation_guide, network, unfit), "interpolation")
        yield exact, None

    def reject(self, target: Target, guide: Guide | None, draws: Draws, error: float) -> None:
        """Record that an attempt's draws failed their test, so that the next attempt can learn from them."""
        self.fallbacks.append(f"{target.source.method} failed its test by an error of {error:.2g} nats")
        self._rejected = (target, guide, draws) if guide else None

    def _corrected(
        self, target: Target, guide: Callable[[], Guide], name: str
    ) -> Generator[tuple[Target, Guide], None, Unfit | None]:
        """Yields the target with its correction, or returns why none can be fitted.

        If that fails its test, the chains may have gone where it had no nodes, so it is fitted once more to them.
        """
        try:
            yield corrected(target, guide(), self.rng)
            if self._rejected and len(self.modes) == 0:
                yield corrected(target, guide_through(*self._rejected, self.rng), self.rng)
        except Unfit as unfit:
            self.fallbacks.append(f"with {name}, {unfit}")
            self.starts = np.vstack([self.starts, target.thetas(unfit.guide.resample(1, self.rng))])
            return unfit
        except (Singular, np.linalg.LinAlgError):
            self.fallbacks.append(f"with {name}, the likelihood was not usable")
        return None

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
            raise Overhang("the posterior reaches beyond the network's range", guide)
        self.bar.set_description("Correcting the network")
        return guide

    def _interpolation_guide(self, network: Target, unfit: Unfit | None) -> Guide:
        """Around the exact peak, or the network's if only a tail overhangs, which spares some 50 exact solves."""
        if isinstance(unfit, Overhang):

            def within(points: np.ndarray) -> np.ndarray:
                if network.source.needs_exact(network.thetas(points)).any():
                    raise unfit  # the step from the network's values to exact ones would pass for a sharp peak
                return network(points)

            with suppress(Overhang):
                return Guide.from_peak(maximise(within, unfit.guide.top()), self.rng)
        return Guide.from_peak(self._peak(self.exact), self.rng)

    def guided(self, target: Target, guide: Guide | None) -> tuple[Target, Guide | None]:
        """With a guide to every mode, if the sampler takes one. Several modes can change the target's source."""
        if target.dimensions == 0 or self.settings.sampler == "metropolis":
            return target, None
        guide = self._guide(target, self._peak(target)) if guide is None else guide
        if not (missed := self._missed_peaks(target, guide)):
            return target, guide
        self.bar.set_description("Covering several modes")
        self.modes = target.thetas(np.array([guide.top(), *(peak.point for peak in missed)]))
        if target.source.smoother is not None:
            if target.source.engine != "exact":  # a correction holds around one mode only
                self.fallbacks.append("the posterior has several modes")
            if self.model.layout.site_count >= INTERPOLATION_SITES:
                with suppress(Unfit, Singular, np.linalg.LinAlgError):
                    return self._patched(target, guide, missed)
            target = self.exact
        proposals = [guide.proposal, *(self._guide(target, peak).proposal for peak in missed)]
        joined = Guide.joined(target, proposals, self.rng)
        # Modes of a sum run into each other, so a proposal is fitted to all of them together.
        return target, adapt(target, joined.proposal, self.rng, []) if self._rivals else joined

    def _missed_peaks(self, target: Target, guide: Guide) -> list[Peak]:
        """Peaks that hold some of the posterior, and that the guide would seldom propose."""
        if not target.coordinates.ridges:
            return []
        judge, top = self.exact if self.settings.correct else target, guide.top()
        height = float(judge(top[None])[0])
        ridges, rivals = target.coordinates.ridges, [judge.points(theta[None])[0] for theta in self._rivals]
        starts = bumps(judge, top, height, ridges, self.model.layout.site_count)
        starts += [point for point in rivals if np.isfinite(judge(point[None])[0])]
        return [
            peak
            for peak in other_peaks(judge, top, starts, ridges)
            if peak.value - height
            > max(-_NEGLIGIBLE, np.diff(guide.proposal.logpdf(np.array([top, peak.point])))[0] + 2)
        ]

    def _patched(self, target: Target, guide: Guide, missed: list[Peak]) -> tuple[Target, Guide]:
        parts = [(target, guide) if target.source.engine == "exact" else corrected(self.exact, guide, self.rng)]
        parts += [corrected(self.exact, Guide.from_peak(peak, self.rng), self.rng) for peak in missed]
        patches = Patchwork([part.source.smoother for part, _ in parts if part.source.smoother])
        target = replace(self.exact, source=replace(self.exact.source, smoother=patches))
        return target, Guide.joined(target, [part.proposal for _, part in parts], self.rng)

    def _guide(self, target: Target, peak: Peak) -> Guide:
        settings = self.settings
        if (
            settings.engine == "exact"
            and self.model.layout.site_count >= INTERPOLATION_SITES
            and len(target.coordinates.free)
        ):
            # A proposal need only be close, so it is fitted to an interpolation, at a tenth of the exact solves.
            with suppress(Unfit, Singular, np.linalg.LinAlgError):
                return corrected(target, Guide.from_peak(peak, self.rng), self.rng)[1]
        guide = adapt(target, Mixture.at(peak), self.rng, target.coordinates.ridges)
        if settings.draws * settings.chains < _LONG_RUN:
            return guide
        return adapt(target, guide.proposal, self.rng, target.coordinates.ridges)

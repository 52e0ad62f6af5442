"""A whole posterior run: find the posterior, correct the engine, run the chains, and test the result."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ablink._errors import Singular
from ablink._executors import check_executor, run_tasks
from ablink._inference import doubts
from ablink._inference.coordinates import Coordinates, domain_limits
from ablink._inference.correction import MOST_BEYOND, TOLERANCE, Unfit, corrected, discrepancy
from ablink._inference.diagnostics import bulk_ess
from ablink._inference.modes import other_peaks
from ablink._inference.optimise import Peak, maximise
from ablink._inference.outcome import Check, Components, Outcome, in_user_units
from ablink._inference.priors import Priors, Values, checked_values
from ablink._inference.proposal import Guide, Mixture, adapt
from ablink._inference.representatives import representatives
from ablink._inference.samplers import Plan, run_chain
from ablink._inference.settings import SampleSettings
from ablink._inference.smoother import Patchwork
from ablink._inference.source import Source, Tally
from ablink._inference.start import (
    best_start,
    candidate_starts,
    check_enough_rows,
    quasi_newton_start,
    within_range,
)
from ablink._inference.target import Draws, Target, beta_given
from ablink._limits import check_memory
from ablink._model import Model
from ablink._progress import progress_bar

_FEW_SITES = 1000  # below this a posterior is wide, and predictions average over more of its draws
INTERPOLATION_SITES = 2000  # below this, an exact likelihood for every draw takes only seconds
_PILED_UP = 0.08
_MAX_THINNING = 12
_NEGLIGIBLE = 10.0  # nats below the peak
_LONG_RUN = 4000  # this many draws reach tails that one adaptation misses, and repay a second


def _counted_chain(
    plan: Plan, task: tuple[np.ndarray, int], report: Callable[[int], object] = int
) -> tuple[Draws, int]:
    """A chain's draws and its own count of exact solves, since it may run in another process."""
    source = replace(plan.target.source, tally=Tally())
    draws = run_chain(replace(plan, target=replace(plan.target, source=source)), *task, report)
    return draws, source.tally.exact_evaluations


class _Run:
    def __init__(
        self, model: Model, settings: SampleSettings, rng: np.random.Generator, executor: Any, bar: Any
    ) -> None:
        self.model, self.settings, self.rng, self.executor, self.bar = model, settings, rng, executor, bar
        self.given = checked_values(settings.fixed, "fixed", model)
        fixed = Values.of(self.given, model)
        check_enough_rows(model, fixed)
        priors = Priors.of(settings.priors, model, domain_limits(model.sites))
        coordinates = Coordinates(fixed.theta, priors.support, model.sites.spacing)
        self.exact = Target(Source(model, "exact"), coordinates, priors, fixed)
        self.starts = candidate_starts(model, Values.of(checked_values(settings.init, "init", model), model))
        self.fallbacks: list[str] = []
        self.modes = np.empty((0, 3))
        self._latest: tuple[Target, Guide, Draws] | None = None

    def attempts(self) -> Iterator[tuple[Target, Guide | None]]:
        """Targets to sample, the quickest first, until one passes its test. The last needs no test."""
        engine, exact = self.settings.engine, self.exact
        self.model.layout.engine(engine)  # an engine that does not suit the sites is an error, even if it is not needed
        if engine != "exact" and (len(exact.coordinates.free) or not self.settings.correct):
            network = replace(exact, source=replace(exact.source, engine=engine))
            cut = within_range(self.model, engine, exact.coordinates, required=not self.settings.correct)
            if isinstance(cut, str):
                self.fallbacks.append(cut)
            elif self.settings.correct:
                yield from self._corrected(network, partial(self._network_guide, network, cut), f'engine "{engine}"')
            else:
                yield replace(network, coordinates=cut), None
            if self.model.n >= INTERPOLATION_SITES:
                self.bar.set_description("Interpolating the exact likelihood")
                yield from self._corrected(exact, lambda: Guide.from_peak(self._peak(exact), self.rng), "interpolation")
        yield exact, None

    def _corrected(self, target: Target, guide: Callable[[], Guide], name: str) -> Iterator[tuple[Target, Guide]]:
        """The target with its correction, or nothing if none can be fitted.

        If that fails its test, the chains may have gone where it had no nodes, so it is fitted once more to them.
        """
        try:
            yield corrected(target, guide(), self.rng)
            if self._latest and len(self.modes) == 0:
                yield corrected(target, self._guide_through(*self._latest), self.rng)
        except Unfit as unfit:
            self.fallbacks.append(f"with {name}, {unfit}")
            self.starts = np.vstack([self.starts, target.thetas(unfit.guide.resample(1, self.rng))])
        except (Singular, np.linalg.LinAlgError):
            self.fallbacks.append(f"with {name}, the likelihood was not usable")

    def _peak(self, target: Target) -> Peak:
        return maximise(target, best_start(target, target.points(self.starts)))

    def _network_guide(self, network: Target, cut: Coordinates) -> Guide:
        """A guide to the raw network's posterior within its range, in the whole domain's coordinates."""
        inside = replace(network, coordinates=cut)
        rough = adapt(inside, Mixture.at(self._peak(inside)), self.rng, rounds=2)
        free = len(cut.free)
        points = np.column_stack([network.coordinates.points(inside.thetas(rough.points)), rough.points[:, free:]])
        guide = Guide.through(points, rough.log_densities, rough.weights, self.rng)
        own_limits = cut.limits != network.coordinates.limits
        if np.any(cut.near_limits(inside.thetas(rough.resample(400, self.rng)))[own_limits] > MOST_BEYOND):
            raise Unfit("the posterior reaches beyond the network's range", guide)
        self.bar.set_description("Correcting the network")
        return guide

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
            if self.model.n >= INTERPOLATION_SITES:
                with suppress(Unfit, Singular, np.linalg.LinAlgError):
                    return self._patched(target, guide, missed)
            target = self.exact
        proposals = [guide.proposal, *(self._guide(target, peak).proposal for peak in missed)]
        return target, Guide.joined(target, proposals, self.rng)

    def _missed_peaks(self, target: Target, guide: Guide) -> list[Peak]:
        """Peaks that hold some of the posterior, and that the guide would seldom propose."""
        if 0 not in target.coordinates.free:
            return []
        judge, top = self.exact if self.settings.correct else target, guide.top()
        height = float(judge(top[None])[0])
        return [
            peak
            for peak in other_peaks(judge, top, height, self.model.n)
            if peak.value - height
            > max(-_NEGLIGIBLE, np.diff(guide.proposal.logpdf(np.array([top, peak.point])))[0] + 2)
        ]

    def _patched(self, target: Target, guide: Guide, missed: list[Peak]) -> tuple[Target, Guide]:
        parts = [(target, guide) if target.source.engine == "exact" else corrected(self.exact, guide, self.rng)]
        parts += [corrected(self.exact, Guide.from_peak(peak, self.rng), self.rng) for peak in missed]
        patches = Patchwork([part.source.smoother for part, _ in parts if part.source.smoother])
        target = replace(self.exact, source=replace(self.exact.source, smoother=patches))
        return target, Guide.joined(target, [part.proposal for _, part in parts], self.rng)

    def chains(self, target: Target, guide: Guide | None) -> Draws:
        """All chains' draws, one after another."""
        settings = self.settings
        if target.dimensions == 0:
            start = best_start(target, np.empty((1, 0)))
            return self._run(Plan(target, None, settings.draws, 0), [start] * settings.chains)
        if settings.sampler == "metropolis":
            warmup = 2000 if settings.warmup is None else settings.warmup
            return self._run(Plan(target, None, settings.draws, warmup), [self._walk_start(target)] * settings.chains)

        assert guide is not None
        thinning = min(int(guide.stickiness() / 3) + 1, _MAX_THINNING)
        while True:
            warmup = 20 * thinning if settings.warmup is None else settings.warmup
            plan = Plan(target, guide.proposal, settings.draws, warmup, thinning)
            draws = self._run(plan, list(guide.resample(settings.chains, self.rng)))
            self._latest = target, guide, draws
            if thinning == _MAX_THINNING or not self._sticky(draws):
                return draws
            # The proposal missed part of the posterior, which the chains have now found.
            guide = adapt(target, self._guide_through(target, guide, draws).proposal, self.rng)
            thinning = min(3 * thinning, _MAX_THINNING)

    def _guide(self, target: Target, peak: Peak) -> Guide:
        settings = self.settings
        if settings.engine == "exact" and self.model.n >= INTERPOLATION_SITES and len(target.coordinates.free):
            # A proposal need only be close, so it is fitted to an interpolation, at a tenth of the exact solves.
            with suppress(Unfit, Singular, np.linalg.LinAlgError):
                return corrected(target, Guide.from_peak(peak, self.rng), self.rng)[1]
        guide = adapt(target, Mixture.at(peak), self.rng)
        return adapt(target, guide.proposal, self.rng) if settings.draws * settings.chains >= _LONG_RUN else guide

    def _guide_through(self, target: Target, guide: Guide, draws: Draws) -> Guide:
        visited = guide.resample(len(draws.thetas), self.rng)  # for sigma2's coordinate, if there is one
        visited[:, : len(target.coordinates.free)] = target.coordinates.points(draws.thetas)
        uniform = np.full(len(visited), 1 / len(visited))
        return Guide.through(visited, uniform, uniform, self.rng)

    def _sticky(self, draws: Draws) -> bool:
        if self.settings.draws < 100:  # too few to tell
            return False
        columns = [*draws.thetas.T[self.exact.coordinates.free], draws.sigma2]
        return any(bulk_ess(column.reshape(self.settings.chains, -1)) < 0.25 * len(column) for column in columns)

    def _walk_start(self, target: Target) -> np.ndarray:
        first = target.points(self.starts[:1])
        if not np.isfinite(target(first)[0]):
            first = best_start(target, target.points(self.starts))[None]
        if self.settings.init:
            return first[0]

        def loglik(thetas: np.ndarray) -> np.ndarray:
            return target.source(thetas).loglik(self.model.n, target.fixed.sigma2, target.fixed.beta)

        estimate = quasi_newton_start(loglik, target.coordinates, target.thetas(first)[0])
        # An estimate at the edge of the domain can be thousands of steps from the posterior.
        return best_start(target, np.vstack([target.points(estimate[None]), first]))

    def _run(self, plan: Plan, starts: list[np.ndarray]) -> Draws:
        self.bar.reset()
        self.bar.set_description(f"Sampling ({plan.target.source.method})")
        tasks = [(plan, (start, int(self.rng.integers(2**63)))) for start in starts]
        local = self.executor is None
        parts = []
        chain = partial(_counted_chain, report=self.bar.update) if local else _counted_chain
        for draws, exact_evaluations in run_tasks(chain, tasks, self.executor):
            parts.append(draws)
            self.exact.source.tally.exact_evaluations += exact_evaluations
            self.bar.update(0 if local else plan.draws)
        return Draws(*(np.concatenate(columns) for columns in zip(*parts, strict=True)))


def sample_posterior(model: Model, settings: SampleSettings, rng: np.random.Generator, executor: Any = None) -> Outcome:
    check_executor(executor)
    count = settings.draws * settings.chains
    check_memory(8 * count * (40 + 6 * model.p), f"{count:,} draws", "ask for fewer")
    with progress_bar(settings.progress, count, "Finding the posterior", "draw") as bar:
        run = _Run(model, settings, rng, executor, bar)
        for attempt in run.attempts():
            target, guide = run.guided(*attempt)
            draws, source = run.chains(target, guide), target.source
            chosen = draws.take(representatives(draws, 96 if model.n < _FEW_SITES else 32, model.sites.spacing))
            distinct, index = np.unique(chosen.thetas, axis=0, return_inverse=True)
            exact = source.exact(distinct).take(index.ravel())
            error = 0.0 if source.method == "exact" else discrepancy(model.n, chosen, exact)
            if error <= TOLERANCE or not settings.correct:
                break
            run.fallbacks.append(f"{source.method} failed its test by an error of {error:.2g} nats")

    beyond = source.engine != "exact" and source.needs_exact(draws.thetas).any()
    method = source.method + "+exact" * bool(beyond)
    check = Check(error, error <= TOLERANCE, method, source.tally.exact_evaluations, "; ".join(run.fallbacks))
    mean, root = beta_given(exact, chosen.sigma2, target.fixed.beta, target.priors)
    components = Components(
        **in_user_units(model, chosen.thetas, chosen.sigma2, mean), beta_root=model.regression.user_root(root)
    )
    named = {
        name: values.reshape(settings.chains, settings.draws, *values.shape[1:])
        for name, values in in_user_units(model, draws.thetas, draws.sigma2, draws.beta).items()
    }
    for name, value in run.given.items():
        named[name][:] = value  # exactly as given, not through a change of units

    notes = doubts.about_check(check) + doubts.about_structure(model, target.coordinates, chosen.thetas, exact)
    notes += doubts.about_modes(model, run.modes, draws.thetas)
    for parameter, side in np.argwhere(target.coordinates.near_limits(draws.thetas) > _PILED_UP):
        network = doubts.limit_owner(model, target.coordinates, parameter, side, source.engine)
        if network or doubts.is_domain_limit(model, target.coordinates, parameter, side):
            notes.append(doubts.at_limit(model, target.coordinates, parameter, side, network))
    notes += doubts.about_mixing({name: values for name, values in named.items() if name not in run.given})
    return Outcome(components, check, tuple(run.given), tuple(notes), {"draws": named})

"""All the chains of one target: where they start, how far they are thinned, and where they run."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ablink._inference.diagnostics import bulk_ess
from ablink._inference.proposal import Guide, Mixture, adapt, moments
from ablink._inference.samplers import Plan, run_chain
from ablink._inference.settings import SampleSettings
from ablink._inference.source import Tally
from ablink._inference.start import best_start, quasi_newton_start
from ablink._inference.target import Draws, Target
from ablink._support.executors import run_tasks

_FIRST_THINNING, _MAX_THINNING = 4, 12
_STAYS = 8


def guide_through(target: Target, guide: Guide, draws: Draws, rng: np.random.Generator) -> Guide:
    """A guide to where the chains went."""
    visited = guide.resample(len(draws.thetas), rng)  # for sigma2's coordinate, if there is one
    visited[:, : len(target.coordinates.free)] = target.coordinates.points(draws.thetas)
    uniform = np.full(len(visited), 1 / len(visited))
    return Guide.through(visited, uniform, uniform, rng)


def _around_stays(target: Target, draws: Draws, guide: Guide) -> Mixture:
    """A component at each of the points where a chain stayed longest."""
    thetas, stays = np.unique(draws.thetas, axis=0, return_counts=True)
    longest = np.argsort(-stays, kind="stable")[:_STAYS]
    spread = np.linalg.cholesky(moments(guide.points, guide.weights)[1] + 1e-14 * np.eye(target.dimensions))
    return Mixture(
        stays[longest] / stays[longest].sum(), target.points(thetas[longest]), np.array([0.5 * spread] * len(longest))
    )


def _counted_chain(
    plan: Plan, task: tuple[np.ndarray, int], report: Callable[[int], object] = int
) -> tuple[Draws, int]:
    """A chain's draws and its own count of exact solves, since it may run in another process."""
    source = replace(plan.target.source, tally=Tally())
    draws = run_chain(replace(plan, target=replace(plan.target, source=source)), *task, report)
    return draws, source.tally.exact_evaluations


@dataclass(frozen=True)
class Chains:
    """`starts` are thetas from which a random walk may set out."""

    settings: SampleSettings
    starts: np.ndarray
    rng: np.random.Generator
    executor: Any
    bar: Any

    def run(self, target: Target, guide: Guide | None) -> tuple[Draws, Guide | None]:
        """All chains' draws, one after another, and the guide that proposed them."""
        settings = self.settings
        if target.dimensions == 0:
            start = best_start(target, np.empty((1, 0)))
            return self._run(Plan(target, None, settings.draws, 0), [start] * settings.chains), None
        if guide is None:
            warmup = 2000 if settings.warmup is None else settings.warmup
            starts = [self._walk_start(target)] * settings.chains
            return self._run(Plan(target, None, settings.draws, warmup), starts), None

        thinning = min(int(guide.stickiness() / 3) + 1, _FIRST_THINNING)
        while True:
            warmup = 20 * thinning if settings.warmup is None else settings.warmup
            plan = Plan(target, guide.proposal, settings.draws, warmup, thinning)
            draws = self._run(plan, list(guide.resample(settings.chains, self.rng)))
            if thinning == _MAX_THINNING or not self._sticky(target, draws):
                return draws, guide
            # The proposal missed part of the posterior, which the chains have now found.
            both = Mixture.union([guide.proposal, guide_through(target, guide, draws, self.rng).proposal], [1, 1])
            guide = adapt(target, both, self.rng, target.coordinates.ridges)
            # A fit to the bulk would drop the very tails in which they stuck.
            guide = guide._replace(
                proposal=Mixture.union([guide.proposal, both, _around_stays(target, draws, guide)], [0.6, 0.2, 0.2])
            )
            thinning = min(3 * thinning, _MAX_THINNING)

    def _sticky(self, target: Target, draws: Draws) -> bool:
        if self.settings.draws < 100:  # too few to tell
            return False
        columns = [*draws.thetas.T[target.coordinates.free], draws.sigma2]
        return any(bulk_ess(column.reshape(self.settings.chains, -1)) < 0.25 * len(column) for column in columns)

    def _walk_start(self, target: Target) -> np.ndarray:
        first = target.points(self.starts[:1])
        if not np.isfinite(target(first)[0]):
            first = best_start(target, target.points(self.starts))[None]
        if self.settings.init:
            return first[0]

        def loglik(thetas: np.ndarray) -> np.ndarray:
            return target.source(thetas).loglik(target.source.model.n, target.fixed.sigma2, target.fixed.beta)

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
            plan.target.source.tally.exact_evaluations += exact_evaluations
            self.bar.update(0 if local else plan.draws)
        return Draws(*(np.concatenate(columns) for columns in zip(*parts, strict=True)))

"""Fits a smooth correction from exact evaluations, until the posterior is exact Vecchia's."""

import math
from dataclasses import replace

import numpy as np

from ablink._engines.likelihood import Whitened
from ablink._inference.optimise import maximise
from ablink._inference.proposal import Guide, Mixture, adapt, moments
from ablink._inference.smoother import Chart, Smoother, squared_distances
from ablink._inference.target import Draws, Target

TOLERANCE = 0.1  # nats, as a standard deviation over the posterior
_AIM = 0.04  # of the pilot tests, which are small, so that the final one seldom fails
_MAX_ROUNDS = 7
_NODES_PER_TERM = 3  # a round, for each term of a quadratic in the free parameters
_PILOT_DRAWS = 12
_DEPTH = 9.0  # nodes cover the density down to this many nats below its peak
_MOST_UNCOVERED = 0.2  # the share of the posterior that an interpolation may leave to exact solves
MOST_BEYOND = 0.025  # with more of the posterior beyond a network's range, other methods take fewer exact solves


class Unfit(Exception):
    """A correction, or the probe sites, cannot be made good. The message says why."""

    def __init__(self, reason: str, guide: Guide) -> None:
        super().__init__(reason)
        self.guide = guide


def discrepancy(n: int, draws: Draws, exact: Whitened) -> float:
    """The sd of the exact log-likelihood less the one that was used, over whole draws."""
    errors = exact.loglik(n, draws.sigma2, draws.beta) - draws.loglik
    return float(np.std(errors, ddof=min(1, len(errors) - 1))) if np.isfinite(errors).all() else np.inf


def _spread_out(candidates: np.ndarray, taken: np.ndarray, count: int) -> list[int]:
    """Candidates that are in turn the farthest from all before; the first is the most central."""
    gaps = squared_distances(candidates, taken).min(axis=1, initial=np.inf)
    chosen: list[int] = []
    for _ in range(min(count, len(candidates))):
        chosen.append(int(gaps.argmax() if len(taken) or chosen else np.sum(candidates**2, axis=1).argmin()))
        gaps = np.minimum(gaps, squared_distances(candidates, candidates[chosen[-1:]])[:, 0])
    return chosen


class _Nodes:
    """The exact evaluations so far, less what the engine gives there."""

    def __init__(self, target: Target) -> None:
        self.target, self.bare = target, replace(target.source, smoother=None)
        p, n = self.bare.model.p, self.bare.model.n
        self.nats = Whitened(np.ones(1), np.diag([1.0] * p + [n])[None]).columns()[0] / 2
        self.thetas, self.values = np.empty((0, len(target.fixed.theta))), np.empty((0, len(self.nats)))

    def usable(self, thetas: np.ndarray) -> np.ndarray:
        return ~self.bare.needs_exact(thetas) | (self.bare.engine == "exact")

    def add(self, thetas: np.ndarray, exact: Whitened) -> None:
        rows = np.unique(thetas, axis=0, return_index=True)[1]
        rows = rows[self.usable(thetas[rows]) & np.isfinite(exact.log_det[rows])]
        values = exact.take(rows).columns() - self.bare.uncorrected(thetas[rows])
        finite = np.isfinite(values).all(axis=1)
        self.thetas = np.concatenate([self.thetas, thetas[rows][finite]])
        self.values = np.concatenate([self.values, values[finite]])

    def refit(self, guide: Guide) -> Smoother:
        """Add nodes where the guide's density has none near, and fit to those that bear on it."""
        coordinates, thetas = self.target.coordinates, self.target.thetas(guide.points)
        chart = Chart.of(thetas, guide.weights, coordinates)
        thetas = thetas[(guide.log_densities > guide.log_densities.max() - _DEPTH) & self.usable(thetas)]
        positions, count = chart(thetas), _NODES_PER_TERM * math.comb(len(coordinates.free) + 2, 2)
        near = np.linalg.norm(chart(self.thetas), axis=1) < 1.5 * np.linalg.norm(positions, axis=1).max(initial=0)
        self.thetas, self.values = self.thetas[near], self.values[near]
        new = thetas[_spread_out(positions, chart(self.thetas), count)]
        self.add(new, self.bare.exact(new))
        if len(self.thetas) < count // 2:
            raise Unfit("the likelihood is singular or out of range over most of the posterior", guide)
        return Smoother.fit(chart, self.thetas, self.values, self.nats)


def corrected(target: Target, guide: Guide, rng: np.random.Generator) -> tuple[Target, Guide]:
    """The target with a smoother that passed a pilot test, and a guide to it. Raises `Unfit` otherwise."""
    nodes, bare = _Nodes(target), target.source
    errors: list[float] = []
    for remaining in reversed(range(_MAX_ROUNDS)):
        smoother = nodes.refit(guide)
        target = replace(target, source=replace(bare, smoother=smoother))
        centre = guide.top()
        widths = np.linalg.cholesky(moments(guide.points, guide.weights)[1] + 1e-14 * np.eye(len(centre)))
        peak = maximise(target, centre, widths)
        if smoother.overshoot(target.thetas(peak.point[None]))[0] > 0.6:
            # The engine put the posterior in the wrong place; only the exact likelihood knows the right one.
            peak = maximise(replace(target, source=replace(bare, engine="exact")), peak.point, widths)
            guide = Guide.from_peak(peak, rng)
            if not nodes.usable(target.thetas(peak.point[None]))[0]:
                raise Unfit("the posterior lies beyond the network's range", guide)
            continue

        moved = np.linalg.norm(np.linalg.solve(widths, peak.point - centre)) > 1.5
        guide = adapt(target, Mixture.at(peak) if moved else guide.proposal, rng, target.coordinates.ridges)
        if guide.weights[~nodes.usable(target.thetas(guide.points))].sum() > MOST_BEYOND:
            raise Unfit("much of the posterior lies beyond the network's range", guide)
        if guide.weights[target.source.needs_exact(target.thetas(guide.points))].sum() > _MOST_UNCOVERED:
            continue  # the pilot would pass, since such draws are solved exactly, but the run would be slow
        pilot = target.complete(target.states(guide.resample(_PILOT_DRAWS, rng)), rng)
        exact = bare.exact(pilot.thetas)
        errors.append(discrepancy(bare.model.n, pilot, exact))
        stalled = remaining == 0 or (len(errors) > 2 and errors[-1] > 0.7 * errors[-3])
        if errors[-1] <= (TOLERANCE if stalled else _AIM):
            return target, guide
        if stalled:
            raise Unfit(f"an error of {errors[-1]:.2g} nats was left", guide)
        nodes.add(pilot.thetas, exact)
    raise Unfit("the corrected posterior did not settle", guide)

"""Puts probe sites in the place of the exact likelihood, wherever a posterior has its mass."""

from dataclasses import replace

import numpy as np

from ablink._engines.probes import Probes, probe_count, usual_nodes
from ablink._inference.correction import Unfit
from ablink._inference.optimise import maximise
from ablink._inference.profile import Profile
from ablink._inference.proposal import Guide, Mixture, adapt, normalised
from ablink._inference.source import Surrogate
from ablink._inference.target import Target

_ROUNDS = 4
_AIM = 0.01  # nats, at the thetas that the nodes are chosen from
_DEPTH = 9.0  # those cover the density down to this many nats below its usual value
_TESTED, _MOST_TESTED_EXACTLY = 384, 0.3
_MOST_UNCOVERED = 0.02  # the share of the posterior that may be left to exact solves


def rough_guide(target: Target, starts: np.ndarray, rng: np.random.Generator) -> Guide:
    """For the prior times the quadratic that scoring fits to the likelihood, which takes only a few solves."""
    coordinates = target.coordinates
    top = Profile(target.source, coordinates, target.fixed).climb(starts, tolerance=0.3).top
    gradient, information, _ = top.derivatives

    def density(points: np.ndarray) -> np.ndarray:
        values, log_jacobian = coordinates.unbounded(points)
        steps = top.chart.towards(values)
        loglik = np.einsum("ni,ni->n", steps, gradient - np.einsum("ij,nj->ni", information, steps) / 2)
        others = np.sum(points[:, values.shape[1] :] ** 2, axis=1) / 2
        return loglik + target.priors.theta(values, coordinates.thetas(values)) + log_jacobian - others

    start = max(target.points(np.vstack([starts, top.theta])), key=lambda point: density(point[None])[0])
    return adapt(density, Mixture.at(maximise(density, start)), rng, [], rounds=2)


def _fitted(target: Target, guide: Guide, rng: np.random.Generator, effort: int) -> Target:
    exact, dimensions = replace(target.source, surrogate=None), len(target.coordinates.free)
    count = (3 + effort) * usual_nodes(dimensions) + 60
    deep = guide.points[guide.log_densities > guide.log_densities.max() - _DEPTH - dimensions / 2]
    # Half are typical of the posterior, and half of the wider proposal.
    points = np.vstack([guide.top(), guide.resample(count // 2, rng), rng.permutation(deep)[: count // 2]])
    thetas, model = target.thetas(points), exact.model
    whitened = exact.exact(thetas[:1])
    probes = Probes(model, thetas, effort * probe_count(dimensions), _AIM / effort, whitened.best_beta()[0])
    exact.tally.exact_evaluations += probes.nodes
    usual = float(whitened.loglik(model.n, target.fixed.sigma2, target.fixed.beta)[0]) - dimensions
    return replace(target, source=replace(exact, surrogate=Surrogate(probes, usual, target.fixed, effort)))


def probed(target: Target, guide: Guide, rng: np.random.Generator, effort: int = 1) -> tuple[Target, Guide]:
    """The target with probes that cover its posterior, and a guide to it. Raises `Unfit` otherwise."""
    for _ in range(_ROUNDS):
        target = _fitted(target, guide, rng, effort)
        surrogate = target.source.surrogate
        assert surrogate is not None
        # While the posterior is being found, a theta that the probes do not cover is not worth an exact solve.
        trusting = replace(target, source=replace(target.source, surrogate=replace(surrogate, trusted=True)))
        guide = adapt(trusting, guide.proposal, rng, target.coordinates.ridges)
        # The test must not favour the thetas that the probes cover, so it solves the others exactly.
        points = guide.proposal.draw(_TESTED, rng)
        doubtful = surrogate(target.source.model, target.thetas(points))[1]
        if doubtful.mean() > _MOST_TESTED_EXACTLY:
            continue
        values = target(points)
        weights = normalised(values - guide.proposal.logpdf(points))
        if weights[doubtful].sum() <= _MOST_UNCOVERED:
            return target, guide
        guide = Guide.alike([guide, Guide.through(points, values, weights, rng)])
    raise Unfit("the probe sites did not cover the posterior", guide)

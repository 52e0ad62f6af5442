"""Fits the proposal of an independence sampler to a density, by adaptive importance sampling.

Each round draws from a mixture of Student distributions, and refits it to the weighted points of all rounds so far. The
weights divide by the sum of all the rounds' proposals, as in adaptive multiple importance sampling (Cornuet, Marin,
Mira and Robert, 2012).
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ablink._likelihoods.parameter_posterior import LogDensity
from ablink._mcmc.student_mixture import FEW_DIMENSIONS, StudentMixture, fit_mixture, moments, normalised
from ablink._optimise.modes import Ridge, ridge_steps, walk_until_below
from ablink._support.errors import Singular

_ROUND_SIZE, _MAX_ROUNDS = 384, 10  # the points of a round in few dimensions, and the most rounds

_GOOD_EFFICIENCY = 0.75  # the ESS for each point of a round that ends the fit, less 0.05 for every round done
_FLAT_OVERLAP = 0.3  # roughly, the share of a flattened density that lies under the true one
_FLAT_SHARE = 0.4  # the weight, in the final proposal, of the mixture fitted to the flattened density
_STAYS = 8  # the points with the longest stays that get a component each in `widened`
_SINGULAR = "the model is numerically singular almost everywhere near its best fit; fix r below 1"
_SHOULDER_DEPTH = 9.0  # nats below the highest density, down to which shoulders are sought


def _round_size(dimensions: int) -> int:
    return _ROUND_SIZE * max(dimensions, FEW_DIMENSIONS) // FEW_DIMENSIONS


class ImportanceSample(NamedTuple):
    """A fitted proposal distribution, and a weighted sample from the density that it was fitted to.

    `points` is (count, dimensions). Each point has its unnormalised log-density and an importance weight. The weights
    sum to 1.
    """

    proposal: StudentMixture
    points: np.ndarray
    log_densities: np.ndarray
    weights: np.ndarray

    @classmethod
    def pooled(cls, samples: Sequence["ImportanceSample"]) -> "ImportanceSample":
        """Merge importance samples that were drawn around separate modes, giving each mode the same total weight.

        The modes' true probabilities are not known yet.
        """
        proposals, points, unshifted, weights = zip(*samples, strict=True)
        log_densities = np.concatenate([values - values.max() for values in unshifted])
        proposal = StudentMixture.union(proposals, [1.0] * len(samples))
        return cls(proposal, np.concatenate(points), log_densities, np.concatenate(weights) / len(samples))

    def dispersed(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Return `count` overdispersed starting points for chains, as rows, resampled from the sample's points.

        They follow the square root of the density, which has about twice the variance of the density itself. No point
        is used twice unless there are too few.
        """
        usable = np.flatnonzero(self.weights > 0)
        log_weights = np.log(self.weights[usable]) - self.log_densities[usable] / 2
        order = np.argsort(-(log_weights + rng.gumbel(size=len(usable))))  # a weighted draw without replacement
        return self.points[usable[np.resize(order, count)]]

    def resample(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draw points with replacement, in proportion to their weights."""
        return self.points[rng.choice(len(self.points), count, p=self.weights)]

    def redrawn(self, density: LogDensity, rng: np.random.Generator) -> "ImportanceSample":
        """Return a sample whose points are all drawn from the present proposal, as `autocorrelation_time` needs."""
        values = density(points := self.proposal.draw(_round_size(self.points.shape[1]), rng))
        if not np.isfinite(values).any():
            raise Singular(_SINGULAR)
        return ImportanceSample(self.proposal, points, values, normalised(values - self.proposal.logpdf(points)))

    def autocorrelation_time(self) -> float:
        """Return the autocorrelation time, in steps, to expect of an independence sampler with this proposal."""
        weights = np.sort(self.weights[self.weights > 0])
        # From x the chain moves with probability E_q min(1, w / w(x)).
        moves = (np.cumsum(weights) / weights + np.arange(len(weights))[::-1]) / len(self.weights)
        return float(np.sum(weights * (2 - moves) / moves))


def widened(proposal: StudentMixture, visited: np.ndarray, rng: np.random.Generator) -> StudentMixture:
    """Return the proposal with further mixture components, which cover the chains' draws `visited` (rows).

    A mixture is fitted to all those draws. The few points that were repeated most often, where a chain was stuck, also
    get a narrow component each.
    """
    points, stays = np.unique(visited, axis=0, return_counts=True)
    if len(points) < 10 * points.shape[1] or points.size == 0:  # too few to fit a mixture to
        return proposal
    longest = np.argsort(-stays, kind="stable")[:_STAYS]
    roots = proposal.roots[proposal.parts(points[longest])[0].argmax(axis=0)]
    around = StudentMixture(stays[longest] / stays[longest].sum(), points[longest], 0.5 * roots)
    return StudentMixture.union([proposal, fit_mixture(points, np.log(stays), rng), around], [0.4, 0.3, 0.3])


def _shoulders(
    density: LogDensity, importance: ImportanceSample, ridges: Sequence[Ridge]
) -> list[tuple[StudentMixture, float]]:
    """Return pairs of a mixture component and its weight, to cover shoulders of `density` that the proposal misses.

    A shoulder is a long, low plateau to one side of the mode. They are sought by walking both ways along each of the
    `ridges`, which are coordinates or sets of coordinates. One arises as a range grows long or the nugget tends to 0,
    and it can hold a few percent of the posterior, ten sds from the mode.
    """
    proposal, points, values, weights = importance
    covariance, highest, size = moments(points, weights)[1], values.max(), points.shape[1]
    mean_log_weight = np.sum(weights * np.where(weights > 0, values - proposal.logpdf(points), 0))
    steps, starts, components = ridge_steps(ridges, size), [], []
    for step in steps:
        order = np.argsort(-np.einsum("ni,i->n", points, step))
        outer = order[np.cumsum(weights[order]) - weights[order] < 0.15]
        starts.append(moments(points[outer], weights[outer] / weights[outer].sum())[0])
    paths = walk_until_below(density, np.array(starts), steps, highest - _SHOULDER_DEPTH)
    for step, path in zip(steps, paths, strict=True):
        along, visited = np.outer(step, step), np.array([point for point, _ in path])
        across = np.eye(size) - along / np.trace(along)
        root = np.linalg.cholesky(1.5 * across @ covariance @ across + 0.6**2 * along + 1e-14 * np.eye(size))
        spread = math.sqrt(np.sum(covariance * along) + 1e-14) / np.trace(along)  # in steps
        for (point, value), log_proposal in zip(path, proposal.logpdf(visited), strict=True):
            if value > max(highest - _SHOULDER_DEPTH, log_proposal + mean_log_weight - 0.5):
                mass = np.clip(math.exp(min(value - highest, 0)) / spread, 0.01, 0.1)
                components.append((StudentMixture(np.ones(1), point[None], root[None]), float(mass)))
    return components


def _drawn_on_support(
    density: LogDensity, proposal: StudentMixture, count: int, rng: np.random.Generator
) -> tuple[StudentMixture, np.ndarray, np.ndarray]:
    """Draw `count` points from the proposal, and narrow it and draw again until over a tenth have positive density.

    It is narrowed a hundredfold at most. Returns the proposal as it was last used, its points and their log-densities.
    """
    for narrowing in (1, 3, 10, 30, 100):
        narrowed = replace(proposal, roots=proposal.roots / narrowing)
        points = narrowed.draw(count, rng)
        if np.isfinite(values := density(points)).mean() > 0.1:
            break
    return narrowed, points, values


def fit_proposal(
    density: LogDensity,
    proposal: StudentMixture,
    rng: np.random.Generator,
    ridges: Sequence[Ridge],
    rounds: int = _MAX_ROUNDS,
    effort: float = 1.0,
    train: LogDensity | None = None,
    ceiling: float = math.inf,
) -> ImportanceSample:
    """Refit `proposal` to the log-density `density`, and return it with the weighted points of all the rounds.

    The rounds end when the importance weights are even enough, when `rounds` are done, or when a log-density above
    `ceiling` is found. They fit a flattened density, the true one to a power below 1, so that their draws reach the
    tails. The final proposal is a mixture of the fits to the flattened and the true density. It also gets components
    for any long, low plateau along the `ridges`, the coordinates in which a long tail is likely.

    `effort` multiplies the number of points in a round. If `density` is a surrogate, `train` is called in its place on
    each round's points: it improves the surrogate there, and returns their log-densities.
    """
    size = proposal.centres.shape[1]
    count, flattening = round(effort * _round_size(size)), max(_FLAT_OVERLAP ** (2 / size), 0.5)
    proposals: list[StudentMixture] = []
    points, values, log_proposal = np.empty((0, size)), np.empty(0), np.empty(0)
    for done in range(1, rounds + 1):
        proposal, fresh, fresh_values = _drawn_on_support(train or density, proposal, count, rng)
        proposals.append(proposal)
        log_proposal = np.logaddexp(log_proposal, proposal.logpdf(points)) if done > 1 else log_proposal
        log_proposal = np.append(log_proposal, np.logaddexp.reduce([each.logpdf(fresh) for each in proposals]))
        points, values = np.concatenate([points, fresh]), np.concatenate([values, fresh_values])
        if np.isfinite(values).sum() < 10:
            raise Singular(_SINGULAR)
        log_weights = flattening * fresh_values - proposal.logpdf(fresh)
        efficiency = 1 / np.sum(normalised(log_weights) ** 2) / count if np.isfinite(log_weights).any() else 0.0
        proposal, weights = (
            fit_mixture(points, flattening * values - log_proposal, rng),
            normalised(values - log_proposal),
        )
        # One round can look good while it misses a tail, and later ones gain less and less.
        efficient = done > 1 and efficiency > _GOOD_EFFICIENCY - 0.05 * done
        last = efficient or done == rounds or fresh_values.max() > ceiling
        if done == 1 or (last and done > 3):
            shoulders = _shoulders(density, ImportanceSample(proposal, points, values, weights), ridges)
        proposal = StudentMixture.union(*zip((proposal, 1.0), *shoulders, strict=True))
        if last:
            break
    unflattened = fit_mixture(points, values - log_proposal, rng)
    proposal = StudentMixture.union([unflattened, proposal], [1 - _FLAT_SHARE, _FLAT_SHARE])
    return ImportanceSample(proposal, points, values, weights)

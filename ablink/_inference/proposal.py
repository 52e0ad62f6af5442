"""A mixture of Student distributions, fitted to a density by adaptive importance sampling."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ablink._inference.modes import RIDGE_STEP, ridge_walk
from ablink._inference.optimise import LogDensity, Peak
from ablink._support.errors import Singular

_DEGREES = 9.0
_GUARD_SHARE, _GUARD_WIDTH = 0.03, 2.2  # a wide component bounds the weights where the fit is too narrow
_ROUND_SIZE, _MAX_ROUNDS = 384, 10
_FEW = 4  # with more dimensions than this, every sample and mixture grows
_GOOD_EFFICIENCY = 0.8
_LONGEST_STAY = 100
_SHOULDER_DEPTH = 9.0  # nats


def _round_size(dimensions: int) -> int:
    return _ROUND_SIZE * max(dimensions, _FEW) // _FEW


def normalised(log_weights: np.ndarray) -> np.ndarray:
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def moments(points: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and covariance under `weights` that sum to 1."""
    mean = np.einsum("n,ni->i", weights, points)
    return mean, np.einsum("ni,nj->ij", (points - mean) * weights[:, None], points - mean)


@dataclass(frozen=True)
class Mixture:
    shares: np.ndarray
    centres: np.ndarray
    roots: np.ndarray

    @classmethod
    def guarded(cls, shares: np.ndarray, centres: np.ndarray, scatters: np.ndarray) -> "Mixture":
        mean, spread = moments(centres, shares)
        wide = _GUARD_WIDTH**2 * (spread + np.einsum("k,kij->ij", shares, scatters))
        roots = np.linalg.cholesky(np.concatenate([scatters, wide[None]]))
        return cls(np.append((1 - _GUARD_SHARE) * shares, _GUARD_SHARE), np.vstack([centres, mean]), roots)

    @classmethod
    def at(cls, peak: Peak) -> "Mixture":
        return cls.guarded(np.ones(1), peak.point[None], (peak.axes @ peak.axes.T)[None])

    @classmethod
    def union(cls, mixtures: Sequence["Mixture"], masses: Sequence[float]) -> "Mixture":
        shares = np.concatenate([mixture.shares * mass for mixture, mass in zip(mixtures, masses, strict=True)])
        centres, roots = [mixture.centres for mixture in mixtures], [mixture.roots for mixture in mixtures]
        return cls(shares / shares.sum(), np.concatenate(centres), np.concatenate(roots))

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        members = rng.choice(len(self.shares), count, p=self.shares)
        steps = rng.normal(size=(count, self.centres.shape[1])) / np.sqrt(
            rng.chisquare(_DEGREES, (count, 1)) / _DEGREES
        )
        return self.centres[members] + np.einsum("nij,nj->ni", self.roots[members], steps)

    def parts(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each component's density up to one constant, and its squared distance: (components, points)."""
        steps = np.einsum("kij,kjn->kin", np.linalg.inv(self.roots), points.T - self.centres[:, :, None])
        squares = np.einsum("kin,kin->kn", steps, steps)
        heights = self.shares / np.einsum("kii->ki", self.roots).prod(axis=1)
        return heights[:, None] * (1 + squares / _DEGREES) ** (-(_DEGREES + points.shape[1]) / 2), squares

    def logpdf(self, points: np.ndarray) -> np.ndarray:
        return np.log(self.parts(points)[0].sum(axis=0))


def _fit_mixture(points: np.ndarray, log_weights: np.ndarray, rng: np.random.Generator) -> Mixture:
    """Weighted expectation-maximisation, with as many components as the effective sample bears."""
    # With too few effective points, flatter weights move the mixture part of the way.
    usable = np.isfinite(log_weights)
    points, log_weights, size = points[usable], log_weights[usable], points.shape[1]
    while (effective := 1 / np.sum((weights := normalised(log_weights)) ** 2)) < min(
        10 * max(size, _FEW), len(points) / 2
    ):
        log_weights = 0.7 * log_weights
    count = int(np.clip(effective // max(70, 1.5 * size**2), 1, 6 if size <= _FEW else 12))
    _, overall = moments(points, weights)
    overall = overall + 1e-14 * np.eye(size)
    shares, centres = np.full(count, 1 / count), points[rng.choice(len(points), count, p=weights)]
    scatters = np.array([overall] * count)
    for _ in range(12):
        densities, squares = Mixture(shares, centres, np.linalg.cholesky(scatters)).parts(points)
        members = weights * (densities + 1e-300) / (densities + 1e-300).sum(axis=0)
        shares = members.sum(axis=1) + 1e-12
        pulls = members * (_DEGREES + size) / (_DEGREES + squares)
        centres = np.einsum("kn,ni->ki", pulls, points) / (pulls.sum(axis=1)[:, None] + 1e-300)
        steps = points.T - centres[:, :, None]
        scatters = np.einsum("kin,kjn->kij", steps * pulls[:, None], steps)
        shrink = 2 / effective  # two points' worth of the whole keeps a component from collapsing
        scatters = (scatters + shrink * overall / count) / (shares + shrink)[:, None, None]
    return Mixture.guarded(shares / shares.sum(), centres, 1.1 * scatters)


class Guide(NamedTuple):
    """A proposal, with points that describe the density: their log-densities and importance weights."""

    proposal: Mixture
    points: np.ndarray
    log_densities: np.ndarray
    weights: np.ndarray

    @classmethod
    def from_peak(cls, peak: Peak, rng: np.random.Generator) -> "Guide":
        """For the Gaussian at a peak, with no evaluation of the density."""
        proposal = Mixture.at(peak)
        points = proposal.draw(_round_size(len(peak.point)), rng)
        log_densities = -0.5 * proposal.parts(points)[1][0]
        return cls(proposal, points, log_densities, normalised(log_densities - proposal.logpdf(points)))

    @classmethod
    def through(
        cls, points: np.ndarray, log_densities: np.ndarray, weights: np.ndarray, rng: np.random.Generator
    ) -> "Guide":
        """With a proposal fitted to weighted points."""
        with np.errstate(divide="ignore"):
            return cls(_fit_mixture(points, np.log(weights), rng), points, log_densities, weights)

    @classmethod
    def joined(cls, density: LogDensity, proposals: list[Mixture], rng: np.random.Generator) -> "Guide":
        """With one proposal for each mode, each in proportion to the mass that it covers."""
        union = Mixture.union(proposals, [1.0] * len(proposals))
        points = union.draw(_round_size(union.centres.shape[1]), rng)
        values = density(points)
        weights = normalised(values - union.logpdf(points))
        covers = np.array([proposal.logpdf(points) for proposal in proposals]).argmax(axis=0)
        masses = np.bincount(covers, weights, len(proposals)) + 0.01
        return cls(Mixture.union(proposals, masses.tolist()), points, values, weights)

    @classmethod
    def alike(cls, guides: Sequence["Guide"]) -> "Guide":
        """One for several modes, whose masses are not known yet and so are taken as equal."""
        proposals, points, heights, weights = zip(*guides, strict=True)
        log_densities = np.concatenate([own - own.max() for own in heights])
        return cls(
            Mixture.union(proposals, [1.0] * len(guides)),
            np.concatenate(points),
            log_densities,
            np.concatenate(weights) / len(guides),
        )

    def top(self) -> np.ndarray:
        return self.points[self.log_densities.argmax()]

    def resample(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return self.points[rng.choice(len(self.points), count, p=self.weights)]

    def stickiness(self) -> float:
        """The autocorrelation time to expect of an independence sampler with this proposal."""
        ratios = normalised(self.log_densities - self.proposal.logpdf(self.points))
        held = ratios > 0
        order = np.argsort(ratios[held])
        ratios, weights = ratios[held][order], self.weights[held][order]
        # From x the chain moves with probability E_q min(1, w / w(x)), and w has a known mean under q.
        above = np.cumsum((weights / ratios)[::-1])[::-1] - weights / ratios
        moves = (np.cumsum(weights) / ratios + above) / np.sum(weights / ratios)
        # A few rare points would otherwise decide it. If chains do stick there, the proposal is fitted again.
        return float(np.sum(weights * (2 - moves) / np.maximum(moves, 1 / _LONGEST_STAY)))


def _shoulders(density: LogDensity, guide: Guide, ridge: int) -> list[tuple[Mixture, float]]:
    """Components, with their masses, for a low shoulder along the coordinate `ridge` that the proposal would miss.

    A long range leaves one: it can hold a few percent of the posterior, ten sds from the peak.
    """
    covariance, top = moments(guide.points, guide.weights)[1], guide.log_densities.max()
    usual_ratio = np.sum(
        guide.weights * np.where(guide.weights > 0, guide.log_densities - guide.proposal.logpdf(guide.points), 0)
    )
    scatter = 1.5 * covariance + 1e-14 * np.eye(len(covariance))
    scatter[ridge], scatter[:, ridge], scatter[ridge, ridge] = 0, 0, (0.6 * RIDGE_STEP) ** 2
    root, found = np.linalg.cholesky(scatter)[None], []
    for side in (-1, 1):
        order = np.argsort(-side * guide.points[:, ridge])
        outer = order[np.cumsum(guide.weights[order]) - guide.weights[order] < 0.15]
        start = moments(guide.points[outer], guide.weights[outer] / guide.weights[outer].sum())[0]
        for point, value in ridge_walk(
            density, start, side * RIDGE_STEP * np.eye(len(start))[ridge], top - _SHOULDER_DEPTH
        ):
            if value > max(top - _SHOULDER_DEPTH, guide.proposal.logpdf(point[None])[0] + usual_ratio - 0.5):
                mass = np.exp(min(value - top, 0)) * RIDGE_STEP / np.sqrt(covariance[ridge, ridge] + 1e-14)
                found.append((Mixture(np.ones(1), point[None], root), float(np.clip(mass, 0.005, 0.05))))
    return found


def _drawn_on_support(
    density: LogDensity, proposal: Mixture, count: int, rng: np.random.Generator
) -> tuple[Mixture, np.ndarray, np.ndarray]:
    """The proposal, narrowed if need be until some of its points have a density; those points, and their densities."""
    for narrowing in (1, 3, 10, 30, 100):
        narrowed = replace(proposal, roots=proposal.roots / narrowing)
        points = narrowed.draw(count, rng)
        if np.isfinite(values := density(points)).mean() > 0.1:
            break
    return narrowed, points, values


def adapt(
    density: LogDensity, proposal: Mixture, rng: np.random.Generator, ridges: Sequence[int], rounds: int = _MAX_ROUNDS
) -> Guide:
    """Refit `proposal` until it is efficient. Every round's points are kept, weighted by all the proposals.

    Along the coordinates `ridges`, the density may have a long shoulder.
    """
    proposals: list[Mixture] = []
    points, values = np.empty((0, proposal.centres.shape[1])), np.empty(0)
    count = _round_size(points.shape[1])
    for done in range(1, rounds + 1):
        proposal, fresh, found = _drawn_on_support(density, proposal, count, rng)
        proposals.append(proposal)
        points, values = np.concatenate([points, fresh]), np.concatenate([values, found])
        if np.isfinite(values).sum() < 10:
            raise Singular("the model is numerically singular almost everywhere near its best fit; fix r below 1")
        log_weights = values - np.logaddexp.reduce([earlier.logpdf(points) for earlier in proposals], axis=0)
        latest = values[-count:] - proposal.logpdf(fresh)
        efficiency = 1 / np.sum(normalised(latest) ** 2) / count if np.isfinite(latest).any() else 0.0
        proposal = _fit_mixture(points, log_weights, rng)
        if done == 1:
            first = Guide(proposal, points, values, normalised(log_weights))
            shoulders = [shoulder for ridge in ridges for shoulder in _shoulders(density, first, ridge)]
        proposal = Mixture.union(*zip((proposal, 1.0), *shoulders, strict=True))
        # One round can look good while it misses a tail, and later ones gain less and less.
        if done > 1 and efficiency > _GOOD_EFFICIENCY - 0.03 * done:
            break
    return Guide(proposal, points, values, normalised(log_weights))

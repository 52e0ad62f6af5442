"""Mixtures of multivariate Student distributions, fitted to weighted points by expectation-maximisation (EM).

A guarded mixture has one more component, wide and of small weight, which keeps importance weights small in the tails.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ablink._optimise.posterior_modes import Mode
from ablink._support.algebra import products

# The weight of a wide defensive component, and its scale over the mixture's. It bounds the importance weights where the
# fit is too narrow.
_GUARD_SHARE, _GUARD_WIDTH = 0.02, 2.2
_EM_STEPS = 12  # the iterations of EM
_SHRINKAGE = 0.6  # how many points' worth of the overall covariance a component gets
FEW_DIMENSIONS = 4  # with more, every sample and mixture grows


def _degrees_of_freedom(size: int) -> float:
    """Return the degrees of freedom of every Student component, in `size` dimensions.

    Few degrees give heavy tails, which cover a heavy-tailed target density. But heavy tails waste more draws in more
    dimensions, so the degrees grow with `size`.
    """
    return 3.0 + size


def normalised(log_weights: np.ndarray) -> np.ndarray:
    """Return weights that sum to 1, from their unnormalised logs."""
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def moments(points: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and covariance of the rows of `points`, under `weights` that sum to 1."""
    mean = np.einsum("n,ni->i", weights, points)
    return mean, np.einsum("ni,nj->ij", (points - mean) * weights[:, None], points - mean)


@dataclass(frozen=True)
class StudentMixture:
    """A mixture of k Student distributions in d dimensions, all with the same degrees of freedom.

    Attributes:
        shares: The components' weights, (k,).
        centres: Their locations, (k, d).
        roots: The lower Cholesky factors of their scale matrices, (k, d, d).
    """

    shares: np.ndarray
    centres: np.ndarray
    roots: np.ndarray

    @classmethod
    def guarded(cls, shares: np.ndarray, centres: np.ndarray, scatters: np.ndarray) -> "StudentMixture":
        """Return the mixture with scale matrices `scatters`, and a wide defensive component that covers them all."""
        mean, spread = moments(centres, shares)
        wide = _GUARD_WIDTH**2 * (spread + np.einsum("k,kij->ij", shares, scatters))
        roots = np.linalg.cholesky(np.concatenate([scatters, wide[None]]))
        return cls(np.append((1 - _GUARD_SHARE) * shares, _GUARD_SHARE), np.vstack([centres, mean]), roots)

    @classmethod
    def at(cls, mode: Mode) -> "StudentMixture":
        """Return a mixture of one Student with the mode's location and scale, and the wide defensive component."""
        return cls.guarded(np.ones(1), mode.point[None], (mode.axes @ mode.axes.T)[None])

    @classmethod
    def union(cls, mixtures: Sequence["StudentMixture"], masses: Sequence[float]) -> "StudentMixture":
        """Return the mixture of several mixtures, with weights in proportion to `masses`."""
        shares = np.concatenate([mixture.shares * mass for mixture, mass in zip(mixtures, masses, strict=True)])
        centres, roots = [mixture.centres for mixture in mixtures], [mixture.roots for mixture in mixtures]
        return cls(shares / shares.sum(), np.concatenate(centres), np.concatenate(roots))

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Return independent draws, (count, d)."""
        members = rng.choice(len(self.shares), count, p=self.shares)
        degrees = _degrees_of_freedom(self.centres.shape[1])
        steps = rng.normal(size=(count, self.centres.shape[1])) / np.sqrt(rng.chisquare(degrees, (count, 1)) / degrees)
        return self.centres[members] + np.einsum("nij,nj->ni", self.roots[members], steps)

    @cached_property
    def _whitening(self) -> tuple[np.ndarray, np.ndarray]:
        """The components' inverse Cholesky factors, stacked as (k d, d), and each times its centre, (k d, 1)."""
        inverses = np.linalg.inv(self.roots)
        return inverses.reshape(-1, self.roots.shape[1]), np.einsum("kij,kj->ki", inverses, self.centres).reshape(-1, 1)

    def parts(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each component's weighted density, up to one constant, and its squared Mahalanobis distance.

        Both are (components, points).
        """
        steps = (products(self._whitening[0], points) - self._whitening[1]).reshape(*self.centres.shape, -1)
        squares = np.einsum("kin,kin->kn", steps, steps)
        return _densities(self.shares, self.roots, squares), squares

    def crank_nicolson_step(self, point: np.ndarray, precision: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Return a random point near `point`, by a transition that is reversible with respect to the mixture.

        A Student distribution is a normal with a random scale. So this draws a component and a scale given `point`, and
        takes a preconditioned Crank-Nicolson step (Cotter, Roberts, Stuart and White, 2013) under the resulting normal.
        The matrix `precision` limits the step: in each direction, its variance is the lesser of the component's
        variance and the inverse of that precision.
        """
        (densities, squares), size = self.parts(point[None]), len(point)
        k = rng.choice(len(self.shares), p=densities[:, 0] / densities.sum())
        scale = np.sqrt((_degrees_of_freedom(size) + squares[k, 0]) / rng.chisquare(_degrees_of_freedom(size) + size))
        precisions, directions = np.linalg.eigh(self.roots[k].T @ precision @ self.roots[k])
        root, renewed = self.roots[k] @ directions, 1 / np.maximum(precisions, 1)
        kept = np.sqrt(1 - renewed) * np.linalg.solve(root, point - self.centres[k])
        return self.centres[k] + root @ (kept + np.sqrt(renewed) * scale * rng.normal(size=size))

    def logpdf(self, points: np.ndarray) -> np.ndarray:
        """Return the log-density at each point, up to a constant that depends only on d."""
        return np.log(self.parts(points)[0].sum(axis=0))


def _densities(shares: np.ndarray, roots: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """Return the weighted, unnormalised densities (components, points) at squared Mahalanobis distances `squares`."""
    heights = shares / np.einsum("kii->ki", roots).prod(axis=1)
    size = roots.shape[1]
    return heights[:, None] * (1 + squares / _degrees_of_freedom(size)) ** (-(_degrees_of_freedom(size) + size) / 2)


def fit_mixture(points: np.ndarray, log_weights: np.ndarray, rng: np.random.Generator) -> StudentMixture:
    """Fit a Student mixture to weighted `points` (rows) by EM, and add the wide defensive component.

    The number of components grows with the effective sample size of the weights.
    """
    usable = np.isfinite(log_weights)
    points, log_weights, size = points[usable], log_weights[usable], points.shape[1]
    least_ess = min(10 * max(size, FEW_DIMENSIONS), len(points) / 2)
    while (ess := 1 / np.sum((weights := normalised(log_weights)) ** 2)) < least_ess:
        log_weights = 0.7 * log_weights  # flatter weights move the mixture part of the way
    count = int(np.clip(ess // max(70, 1.5 * size**2), 1, 6 if size <= FEW_DIMENSIONS else 12))
    mean, overall = moments(points, weights)
    root = np.linalg.cholesky(overall + 1e-14 * np.eye(size))
    kept = weights > 0.01 / len(weights)
    points, weights = products(points[kept] - mean, np.linalg.inv(root)), weights[kept] / weights[kept].sum()
    # With a last coordinate of 1, a squared distance and all the moments are linear in these products.
    extended = np.column_stack([points, np.ones(len(points))])
    pairs = np.einsum("ni,nj->nij", extended, extended).reshape(len(points), -1)
    by_pair = np.ascontiguousarray(pairs.T)
    shares, centres = np.full(count, 1 / count), points[rng.choice(len(points), count, p=weights)]
    scatters = np.array([np.eye(size)] * count)
    for _ in range(_EM_STEPS if count > 1 else 3):
        inverses = np.linalg.inv(roots := np.linalg.cholesky(scatters))
        maps = np.concatenate([inverses, -np.einsum("kij,kj->ki", inverses, centres)[:, :, None]], axis=2)
        squares = np.abs(products(np.einsum("kai,kaj->kij", maps, maps).reshape(count, -1), pairs))
        densities = _densities(shares, roots, squares) + 1e-300
        responsibilities = densities * (weights / densities.sum(axis=0))
        shares = responsibilities.sum(axis=1) + 1e-12
        precisions = responsibilities * (_degrees_of_freedom(size) + size) / (_degrees_of_freedom(size) + squares)
        sums = products(precisions, by_pair).reshape(count, size + 1, -1)
        centres = sums[:, -1, :-1] / (sums[:, -1, -1:] + 1e-300)
        scatters = sums[:, :-1, :-1] - centres[:, :, None] * sums[:, -1:, :-1]
        # A little of the whole keeps a component from collapsing, most of all onto one heavy point in a tail.
        counts = shares**2 / (np.einsum("kn,kn->k", responsibilities, responsibilities) + 1e-300)
        counts = np.minimum(counts, ess)[:, None, None]
        scatters = (counts * scatters / shares[:, None, None] + _SHRINKAGE * np.eye(size)) / (counts + _SHRINKAGE)
    standardised = StudentMixture.guarded(shares / shares.sum(), centres, 1.1 * scatters)
    roots = np.einsum("ij,kjl->kil", root, standardised.roots)
    return StudentMixture(standardised.shares, mean + products(standardised.centres, root), roots)

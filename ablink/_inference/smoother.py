"""A smooth function of theta through a few exact evaluations: kernel regression around a quadratic."""

from dataclasses import dataclass, replace
from itertools import combinations_with_replacement, product

import numpy as np

from ablink._covariance.coordinates import Coordinates, squeezed_nu
from ablink._covariance.parameters import Kind
from ablink._inference.proposal import moments
from ablink.kernels.dense import gauss_jordan

_LENGTHS = (2.5, 5.0, 10.0)  # in posterior standard deviations
_RIDGES = (1e-10, 1e-7, 1e-4, 1e-1)
_NUGGET_OFFSET = 1.5
_REACH = 1.35  # how far past its outermost point a fit is used


@dataclass(frozen=True)
class Chart:
    """Positions for thetas in which a posterior is round, and the likelihood gentle.

    Where the nugget runs to zero the likelihood is linear in it, and flat in its log. So its axis is the log of the
    relative nugget plus a few times its typical value.
    """

    coordinates: Coordinates
    typical_nugget: float
    centre: np.ndarray
    whitening: np.ndarray

    @classmethod
    def of(cls, thetas: np.ndarray, weights: np.ndarray, coordinates: Coordinates) -> "Chart":
        size, coordinates = len(coordinates.free), replace(coordinates, limits=coordinates.domain)
        plain = cls(coordinates, -np.inf, np.zeros(size), np.eye(size))
        if shares := coordinates.columns(Kind.SHARE):
            plain = replace(plain, typical_nugget=float(np.sum(weights * plain(thetas)[:, shares[0]])) + _NUGGET_OFFSET)
        centre, covariance = moments(plain(thetas), weights)
        return replace(
            plain, centre=centre, whitening=np.linalg.inv(np.linalg.cholesky(covariance + 1e-14 * np.eye(size)))
        )

    def __call__(self, thetas: np.ndarray) -> np.ndarray:
        coordinates = self.coordinates
        axes, smoothness = coordinates.values(thetas), coordinates.columns(Kind.SMOOTHNESS)
        axes[:, smoothness] = squeezed_nu(axes[:, smoothness])
        for column in range(axes.shape[1]):
            axes[:, column] += coordinates.shear(column, thetas)
        if shares := coordinates.columns(Kind.SHARE):
            signal = np.logaddexp.reduce(axes[:, shares], axis=1)
            axes[:, shares] -= axes[:, shares[:1]]
            axes[:, shares[0]] = np.logaddexp(-signal, self.typical_nugget)
        return np.einsum("ij,nj->ni", self.whitening, axes - self.centre)


def squared_distances(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    squares = np.zeros((len(a), len(b)))
    for axis in range(a.shape[1]):
        squares += (a[:, axis, None] - b[:, axis]) ** 2
    return squares


def _basis(positions: np.ndarray, nodes: np.ndarray, length: float) -> np.ndarray:
    axes = [np.ones(len(positions)), *(positions.T / 4)]
    trend = [a * b for a, b in combinations_with_replacement(axes, 2)]
    return np.column_stack([np.exp(squared_distances(positions, nodes) * (-0.5 / length**2)), *trend])


@dataclass(frozen=True)
class Smoother:
    chart: Chart
    nodes: np.ndarray
    length: float
    coefficients: np.ndarray
    mean: np.ndarray

    @classmethod
    def fit(cls, chart: Chart, thetas: np.ndarray, values: np.ndarray, nats: np.ndarray) -> "Smoother":
        """Fit `values` (thetas, columns). `nats` weighs the columns into a log-likelihood, whose leave-one-out
        error picks the kernel's length and ridge."""
        nodes, mean, count = chart(thetas), values.mean(axis=0), len(thetas)
        centred = values - mean
        in_nats = np.einsum("nc,c->n", centred, nats)
        importance = np.exp(-np.sum(nodes**2, axis=1) / 8)

        def solve(length: float, ridge: float, sides: np.ndarray) -> np.ndarray:
            basis = _basis(nodes, nodes, length)
            size = basis.shape[1]
            system = np.zeros((size, size + sides.shape[1]))
            system[:count, :size], system[count:, :count], system[:count, size:] = (
                basis,
                basis[:, count:].T,
                sides,
            )
            system[np.diag_indices(size)] += np.where(np.arange(size) < count, ridge, -1e-14)
            gauss_jordan(system)
            return system[:, size:]

        def left_out_error(setting: tuple[float, float]) -> float:
            solved = solve(*setting, np.column_stack([np.eye(count), in_nats]))[:count]
            return float(np.sum(importance * (solved[:, -1] / np.diag(solved)) ** 2))

        length, ridge = min(product(_LENGTHS, _RIDGES), key=left_out_error)
        return cls(chart, nodes, length, solve(length, ridge, centred), mean)

    def overshoot(self, thetas: np.ndarray) -> np.ndarray:
        """Each theta's distance from the centre, as a share of the distance to which the fit is trusted."""
        return np.linalg.norm(self.chart(thetas), axis=1) / (_REACH * np.linalg.norm(self.nodes, axis=1).max())

    def __call__(self, thetas: np.ndarray) -> np.ndarray:
        """Past the trusted distance the fit is held at its edge, so that it cannot invent a far mode."""
        positions = self.chart(thetas) / np.maximum(self.overshoot(thetas), 1)[:, None]
        basis = _basis(positions, self.nodes, self.length)
        return self.mean + np.einsum("nk,ck->nc", basis, np.ascontiguousarray(self.coefficients.T))

"""The Kullback-Leibler divergence of a mix of anchors from the exact conditional.

To second order, a site with exact weights w, variance v and neighbour covariance S costs

    e' S e / 2v  +  (error in log v)^2 / 4,     where e is the error in w.

Both terms are quadratic in the mixing coefficients c. So each is z' F z with z = (-1, c), and a "form" F,
averaged over many sites, is all that training needs to know of a parameter value.
"""

from dataclasses import dataclass

import numpy as np

from ablink._covariance.kernel import Kernel
from ablink._covariance.matern import Table
from ablink._data.sites import Sites
from ablink._engines.anchored import BIN_WIDTH, scale_bins
from ablink._engines.kriging import krige
from ablink.kernels.matern import MANTISSA_BITS
from training.patterns import draw_sites

_SITES_PER_FIELD = 40


@dataclass(frozen=True)
class Neighborhoods:
    """Offsets (sites, m, 3) in units of each site's binned scale, and which of them are present."""

    offsets: np.ndarray
    present: np.ndarray

    @classmethod
    def draw(cls, count: int, m: int, rng: np.random.Generator) -> "Neighborhoods":
        offsets, present = [], []
        for _ in range(-(-count // _SITES_PER_FIELD)):
            sites = Sites.of(draw_sites(int(rng.integers(1000, 6000)), rng), m)
            bins, served = scale_bins(sites)
            rows = rng.choice(np.flatnonzero(served), _SITES_PER_FIELD, replace=False)
            steps = sites.points[sites.neighbors[rows], :3] - sites.points[rows, None, :3]
            offsets.append(steps / np.exp(BIN_WIDTH * bins[rows])[:, None, None])
            present.append(sites.neighbors[rows] >= 0)
        return cls(np.concatenate(offsets), np.concatenate(present))

    def take(self, rows: np.ndarray) -> "Neighborhoods":
        return Neighborhoods(self.offsets[rows], self.present[rows])

    def solve(self, ratio: float, nu: float, r: float) -> tuple[np.ndarray, np.ndarray]:
        """Exact weights and log-variances, where scale / phi is `ratio`."""
        count, m = self.present.shape
        points = np.column_stack([self.offsets.reshape(-1, 3), np.zeros(count * m)])
        neighbors = np.where(self.present, np.arange(count * m).reshape(count, m), -1).astype(np.int32)
        targets = np.zeros((count, 4))
        exact = krige(
            points,
            np.empty((count * m, 0)),
            targets,
            neighbors,
            _kernel(ratio, nu, r),
            scales=np.array([ratio]),
            keep_weights=True,
        )
        return exact.weights, np.log(exact.variances)

    def covariances(self, ratio: float, nu: float, r: float) -> np.ndarray:
        m = self.present.shape[1]
        i, j = np.tril_indices(m, -1)
        squares = sum((axis[:, i] - axis[:, j]) ** 2 for axis in np.moveaxis(self.offsets * ratio, 2, 0).copy())
        covariances = np.ones((len(self.present), m, m))
        covariances[:, i, j] = covariances[:, j, i] = r * (
            1 - _look_up(_kernel(ratio, nu, r).table, np.asarray(squares))
        )
        return covariances


def _kernel(ratio: float, nu: float, r: float) -> Kernel:
    return Kernel.isotropic(nu, r, 1e-7 * ratio)


def _look_up(table: Table, squares: np.ndarray) -> np.ndarray:
    bits, dropped = squares.view(np.int64), 52 - MANTISSA_BITS
    cubics = table.cubics.take((bits >> dropped) - table.spans[0, 1], axis=0, mode="clip")
    t = (bits & (2**dropped - 1)) * 2.0**-52
    return ((cubics[..., 3] * t + cubics[..., 2]) * t + cubics[..., 1]) * t + cubics[..., 0]


class Anchored:
    """Neighbourhoods with their solutions at some anchors (count, 3)."""

    def __init__(self, neighborhoods: Neighborhoods, anchors: np.ndarray) -> None:
        self.neighborhoods = neighborhoods
        solutions = [neighborhoods.solve(*anchor) for anchor in anchors]
        self.weights = np.stack([weights for weights, _ in solutions], axis=1)
        self.log_variances = np.column_stack([np.ones(len(self.weights)), *(logs for _, logs in solutions)])

    def factors(self, theta: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For the weights and the log-variance, arrays G (sites, terms, 1 + coefficients), a site's form being G'G."""
        sample = self.neighborhoods.take(rows)
        weights, log_variances = sample.solve(*theta)
        roots = np.linalg.cholesky(sample.covariances(*theta))
        vectors = np.concatenate([weights[:, None], self.weights[rows]], axis=1)
        whitened = (vectors @ roots) * np.sqrt(np.exp(-log_variances) / 2)[:, None, None]
        return whitened.transpose(0, 2, 1), np.column_stack([log_variances, self.log_variances[rows]])[:, None] / 2


def best_coefficients(forms: np.ndarray) -> np.ndarray:
    """The minimiser of each form (..., 1 + K, 1 + K)."""
    square = forms[..., 1:, 1:]
    ridge = 1e-13 * np.einsum("...kk->...k", square)[..., None] + 1e-14
    return np.linalg.solve(square + ridge * np.eye(square.shape[-1]), forms[..., 1:, :1])[..., 0]


def mean_form(factors: list[np.ndarray], robust: bool) -> np.ndarray:
    """The form averaged over the sites of several `factors`.

    With `robust`, the few sites that no mix serves are weighted down, so that they do not spoil the rest.
    """

    def average(shares: list[np.ndarray]) -> np.ndarray:
        rows = [
            (part * np.sqrt(share)[:, None, None]).reshape(-1, part.shape[2])
            for part, share in zip(factors, shares, strict=True)
        ]
        return np.sum([row.T @ row for row in rows], axis=0) / sum(share.sum() for share in shares)

    form = average([np.ones(len(part)) for part in factors])
    if not robust:
        return form
    z = np.concatenate([[-1.0], best_coefficients(form)])
    losses = [np.sum((part @ z) ** 2, axis=1) for part in factors]
    usual = 10 * np.median(np.concatenate(losses)) + 1e-5
    return average([1 / np.sqrt(1 + loss / usual) for loss in losses])

"""Dense kriging from all the sites, when they are so few that one factor costs less than a solve for each target.

With C = L L' the sites' covariance matrix, x their values and c their covariances with a target, the kriged value is c'
C^-1 x, and its variance is the total sill minus |L^-1 c|^2.
"""

import numpy as np

from ablink._covariance.kernel import Kernel
from ablink._support.errors import Singular
from ablink._vecchia.kriging import Kriged
from ablink._vecchia.readings import Pooled
from ablink.kernels.dense import inverse_root
from ablink.kernels.shared_factor import project_covariances

MOST_DENSE_SITES = 256  # with more sites than this, each target is kriged from its own neighbours
_LEAST_PIVOT = 1e-9  # of the sill; below it, the inverse of the factor loses the variances in rounding


def _in_blocks(rows: np.ndarray) -> np.ndarray:
    """Rearrange rows (count, width) into zero-padded blocks of 8, (blocks, width, 8), as the kernel takes them."""
    padded = np.pad(rows, ((0, -len(rows) % 8), (0, 0)))
    return padded.reshape(-1, 8, rows.shape[1]).transpose(0, 2, 1)


class SharedFactor:
    """The inverse Cholesky factor of all the sites' covariance matrix, which every target shares.

    Building it raises `Singular` if that matrix is nearly singular.
    """

    def __init__(self, points: np.ndarray, pooled: Pooled, kernel: Kernel) -> None:
        self._kernel, self._points, count = kernel, _scaled(points, kernel), len(points)
        covariance = self._products(points, _in_blocks(np.eye(count)), count)[0]
        covariance[np.diag_indices(count)] = kernel.sills.sum() + pooled.noise.at(slice(None))
        inverse, self._columns = np.eye(count), pooled.values.shape[1]
        if inverse_root(np.ascontiguousarray(covariance), inverse) < _LEAST_PIVOT * kernel.sills.sum():
            raise Singular
        solved = np.einsum("ic,ij->cj", np.einsum("ij,jc->ic", inverse, pooled.values), inverse)
        self._rows = np.concatenate([_in_blocks(solved), _in_blocks(inverse)])

    def _products(self, targets: np.ndarray, rows: np.ndarray, kept: int) -> tuple[np.ndarray, np.ndarray]:
        """Multiply each target's covariances with the sites by `rows`, which come from `_in_blocks`.

        Returns the products with the first `kept` rows, (targets, kept), and the sum of the squared products with the
        blocks after those, (targets,).
        """
        products, squares = np.empty((len(targets), -(-kept // 8) * 8)), np.empty(len(targets))
        kernel, rows = self._kernel, np.ascontiguousarray(rows)
        scaled_targets = _scaled(targets, kernel)
        project_covariances(self._points, scaled_targets, *kernel.table, kernel.sills, rows, products, squares)
        return products[:, :kept], squares

    def krige(self, targets: np.ndarray) -> Kriged:
        """Krige the pooled values to `targets`. The variances are those of the field, without its nugget."""
        values, explained = self._products(targets, self._rows, self._columns)
        return Kriged(values, self._kernel.sills.sum() - explained, np.empty((0, 0)), False)


def _scaled(points: np.ndarray, kernel: Kernel) -> np.ndarray:
    """Return the points in each term's metric, (terms, points, axes)."""
    return np.ascontiguousarray(np.einsum("nb,kab->kna", points[:, : kernel.metrics.shape[1]], kernel.metrics))

"""Multiplies and solves with a sparse Vecchia factor, given as weights on neighbours that are padded with -1."""

import numpy as np

from ablink.kernels.heap import pop, push
from ablink.kernels.jit import kernel
from ablink.kernels.mlp import TILE


@kernel
def apply_weights(tiles: np.ndarray, neighbors: np.ndarray, values: np.ndarray, kriged: np.ndarray) -> None:
    """Fill `kriged` (sites, columns) with the weighted sums of each site's neighbours' `values`.

    `tiles` (tiles, m, TILE) holds the weights in a network's layout: site i's are `tiles[i // TILE, :, i % TILE]`. The
    number of columns is a multiple of 4.
    """
    for i in range(neighbors.shape[0]):
        tile, lane = i // TILE, i % TILE
        for column in range(0, values.shape[1], 4):
            a = b = c = d = 0.0
            for j in range(neighbors.shape[1]):
                point = neighbors[i, j]
                if point >= 0:
                    weight = tiles[tile, j, lane]
                    a += weight * values[point, column]
                    b += weight * values[point, column + 1]
                    c += weight * values[point, column + 2]
                    d += weight * values[point, column + 3]
            kriged[i, column], kriged[i, column + 1], kriged[i, column + 2], kriged[i, column + 3] = (
                a,
                b,
                c,
                d,
            )


@kernel
def propagate(rows: np.ndarray, neighbors: np.ndarray, weights: np.ndarray, values: np.ndarray) -> None:
    """Turn innovations into a field in place, by adding to each `values[rows[i]]` its neighbours' weighted values.

    On entry, those rows of `values` (points, columns) hold their innovations: the field less its kriged value. They are
    updated in the order of `rows`. `neighbors` and `weights` are (rows, m).
    """
    for i in range(rows.shape[0]):
        for j in range(neighbors.shape[1]):
            point = neighbors[i, j]
            if point >= 0:
                for column in range(values.shape[1]):
                    values[rows[i], column] += weights[i, j] * values[point, column]


@kernel
def add_precision(
    first: int,
    neighbors: np.ndarray,
    weights: np.ndarray,
    variances: np.ndarray,
    residuals: np.ndarray,
    products: np.ndarray,
    diagonal: np.ndarray,
) -> None:
    """Add some sites' contributions to `products` = Q @ values, and to `diagonal` = diag(Q).

    Vecchia's precision Q is the sum over sites of u u' / variance, where u is 1 at the site and minus its weights at
    its neighbours. Row i of `neighbors`, `weights`, `variances` and `residuals` belongs to site `first + i`.
    `residuals` (sites, columns) holds those sites' values less their kriged values.
    """
    for i in range(neighbors.shape[0]):
        precision = 1.0 / variances[i]
        for j in range(-1, neighbors.shape[1]):
            point, weight = (first + i, 1.0) if j < 0 else (np.int64(neighbors[i, j]), -weights[i, j])
            if point >= 0:
                diagonal[point] += weight * weight * precision
                for column in range(products.shape[1]):
                    products[point, column] += weight * precision * residuals[i, column]


@kernel
def marginal_variances(
    earlier: np.ndarray, weights: np.ndarray, innovations: np.ndarray, small: float, start: int, variances: np.ndarray
) -> None:
    """Fill `variances` with the approximate marginal variances of a Vecchia field, from site `start` on.

    A site's value is its `weights` times the values at its neighbours, `earlier`, both (sites, m), plus an independent
    innovation whose variance is in `innovations`. Substituting that rule repeatedly, for the latest site first, writes
    the value as a weighted sum of innovations, whose variances add. To save work, a site whose coefficient in that sum
    is below `small` in size passes the sum of its weights to its nearest neighbour alone. Unlike dropping the site,
    that keeps the large-scale variation that it carries.
    """
    coefficients, waiting = np.zeros(start + variances.shape[0]), np.zeros(start + variances.shape[0], np.bool_)
    heap = np.empty(start + variances.shape[0], np.int64)
    for i in range(variances.shape[0]):
        heap[0], size, variance = start + i, 1, 0.0
        coefficients[start + i] = 1.0
        while size > 0:
            site = pop(heap, size)
            size -= 1
            coefficient, coefficients[site], waiting[site] = coefficients[site], 0.0, False
            variance += coefficient * coefficient * innovations[site]
            nearest = -1
            for j in range(earlier.shape[1]):
                parent = earlier[site, j]
                if parent < 0:
                    continue
                if nearest < 0 or abs(coefficient) >= small:
                    nearest = parent
                    if not waiting[parent]:
                        waiting[parent] = True
                        push(heap, size, parent)
                        size += 1
                coefficients[nearest] += coefficient * weights[site, j]
        variances[i] = variance

"""Factorises and multiplies small dense matrices without BLAS, whose number of threads would change the rounding."""

import math

import numpy as np

from ablink.kernels.jit import helper, kernel
from ablink.kernels.simd import LANES64, fma, load, splat64, total


@kernel
def factor_grams(log_determinants: np.ndarray, grams: np.ndarray) -> None:
    """Factorise each symmetric matrix in `grams` (thetas, k, k) as L D L', in place, using only its lower triangle.

    L is stored below the diagonal, and log D on it. If a matrix is not positive definite, or its theta's entry of
    `log_determinants` (thetas,) is not finite, the matrix is set to 0 and that entry to infinity.
    """
    size = grams.shape[1]
    for t in range(grams.shape[0]):
        usable = math.isfinite(log_determinants[t])
        for j in range(size):
            pivot = grams[t, j, j]
            usable = usable and 0.0 < pivot < np.inf
            for i in range(size - 1, j, -1):
                share = grams[t, i, j] / pivot
                for k in range(j + 1, i + 1):
                    grams[t, i, k] -= share * grams[t, k, j]
                grams[t, i, j] = share
            grams[t, j, j] = math.log(pivot) if usable else 0.0
        if not usable:
            log_determinants[t] = np.inf
            for i in range(size):
                for j in range(size):
                    grams[t, i, j] = 0.0


@kernel
def gauss_jordan(system: np.ndarray) -> None:
    """Reduce the augmented matrix (A | B) in place to (I | inverse(A) B), with partial pivoting."""
    size, width = system.shape
    for j in range(size):
        best = j
        for i in range(j + 1, size):
            if abs(system[i, j]) > abs(system[best, j]):
                best = i
        pivot = system[best, j]
        for k in range(width):
            system[best, k], system[j, k] = system[j, k], system[best, k] / pivot
        pivot_row = system[j, j:]
        for i in range(size):
            if i != j:
                row = system[i, j:]
                share = row[0]
                for k in range(row.shape[0]):
                    row[k] -= share * pivot_row[k]


@helper
def _subtract(row: np.ndarray, share: float, other: np.ndarray) -> None:
    for k in range(row.shape[0]):
        row[k] -= share * other[k]


@kernel
def inverse_root(matrix: np.ndarray, inverse: np.ndarray) -> float:
    """Turn `inverse`, which starts as the identity, into the inverse of the lower Cholesky factor of `matrix`.

    Returns the least pivot, or 0 if the matrix is not positive definite. `matrix` is overwritten.
    """
    size, least = matrix.shape[0], np.inf
    for j in range(size):
        pivot = matrix[j, j]
        least = min(least, pivot)
        if not pivot > 0:
            return 0.0
        for i in range(j + 1, size):
            share = matrix[j, i] / pivot
            _subtract(matrix[i, i:], share, matrix[j, i:])
            _subtract(inverse[i, : j + 1], share, inverse[j, : j + 1])
        for k in range(j + 1):
            inverse[j, k] /= math.sqrt(pivot)
    return least


@kernel
def row_products(left: np.ndarray, right: np.ndarray, lower: bool, products: np.ndarray) -> None:
    """Fill `products` with left @ right.T. With `lower`, only its lower triangle is sure to be filled."""
    rows, columns, width = left.shape[0], right.shape[0], left.shape[1]
    whole = width // LANES64 * LANES64
    for i in range(0, rows, 4):
        i0, i1, i2, i3 = (
            i * width,
            min(i + 1, rows - 1) * width,
            min(i + 2, rows - 1) * width,
            min(i + 3, rows - 1) * width,
        )
        for j in range(0, min(i + 4, columns) if lower else columns, 2):
            j0, j1 = j * width, min(j + 1, columns - 1) * width
            a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = splat64(0.0)
            for k in range(0, whole, LANES64):
                p, q = load(right, j0 + k), load(right, j1 + k)
                x0, x1, x2, x3 = load(left, i0 + k), load(left, i1 + k), load(left, i2 + k), load(left, i3 + k)
                a0, a1, a2, a3 = fma(x0, p, a0), fma(x1, p, a1), fma(x2, p, a2), fma(x3, p, a3)
                b0, b1, b2, b3 = fma(x0, q, b0), fma(x1, q, b1), fma(x2, q, b2), fma(x3, q, b3)
            for at, sums in enumerate((a0, a1, a2, a3, b0, b1, b2, b3)):
                row, column = i + at % 4, j + at // 4
                if row < rows and column < columns:
                    product = total(sums)
                    for k in range(whole, width):
                        product += left[row, k] * right[column, k]
                    products[row, column] = product

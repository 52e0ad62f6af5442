"""Small dense algebra. BLAS would wake its own threads, whose number then changes the rounding."""

import math

import numpy as np

from ablink.kernels.jit import helper, kernel


@kernel
def factor_grams(log_determinants: np.ndarray, grams: np.ndarray) -> None:
    """Replace each lower triangle by its L D L' factors, with log D on the diagonal.

    Where that fails, or the log-determinant is not finite, the factor becomes 0 and the log-determinant infinity.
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
    """Reduce (A | B) to (I | inverse(A) B), with partial pivoting."""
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
    """Turn `inverse` from the identity into that of the lower Cholesky factor; returns the least pivot met.

    `matrix` is overwritten.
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

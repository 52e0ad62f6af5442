"""Small pieces of linear algebra. Products avoid BLAS, whose number of threads would change their rounding."""

import numpy as np

from ablink._support.threads import spans
from ablink.kernels.dense import row_products

_BAND_ROWS = 128  # how many rows of a triangular matrix are multiplied at a time
LARGEST_SD = 2.0  # the largest standard deviation that a flat direction is given


def products(left: np.ndarray, right: np.ndarray, lower: bool = False) -> np.ndarray:
    """Return left @ right.T. With `lower`, only the lower triangle of the result is valid."""
    result = np.zeros((len(left), len(right)))
    row_products(np.ascontiguousarray(left), np.ascontiguousarray(right), lower, result)
    return result


def triangular_products(left: np.ndarray, lower: np.ndarray) -> np.ndarray:
    """Return left @ lower.T, skipping most of the zeros of the lower triangular matrix."""
    bands = spans(len(lower), _BAND_ROWS)
    return np.hstack([products(left[:, : band.stop], lower[band, : band.stop]) for band in bands])


def gram(rows: np.ndarray) -> np.ndarray:
    """Return the Gram matrix rows @ rows.T, which is exactly symmetric."""
    lower = np.tril(products(rows, rows, True))
    return lower + np.tril(lower, -1).T


def squared_distances(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return the squared Euclidean distances between the rows of a and of b, (len(a), len(b))."""
    squares = np.zeros((len(a), len(b)))
    for axis in range(a.shape[1]):
        squares += (a[:, axis, None] - b[:, axis]) ** 2
    return squares


def standard_axes(information: np.ndarray) -> np.ndarray:
    """Return a matrix whose columns are the principal axes of an information matrix, each one standard deviation long.

    A column is an eigenvector divided by the square root of its eigenvalue. A little is first added to each eigenvalue,
    so that no column is longer than `LARGEST_SD`.
    """
    curvatures, directions = np.linalg.eigh(information)
    return directions / np.sqrt(np.maximum(curvatures, 0) + LARGEST_SD**-2)

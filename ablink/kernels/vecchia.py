"""Exact kriging from each target's neighbours, one target to a SIMD lane.

A point is a row (x, y, z, 0). The workspace is rows of `stride` vectors: the Cholesky factor, with the target
last and three empty rows for the register blocks to run into, then one row for each name below.
"""

import math
from typing import Any

import numpy as np

from ablink.kernels.jit import helper, kernel
from ablink.kernels.matern import MANTISSA_BITS
from ablink.kernels.simd import (
    LANES64,
    clip_and_scale,
    fma,
    fnma,
    gather_quads,
    load,
    ones_unless_negative,
    splat64,
    split_bits,
    sqrt,
    store,
    where_above,
)

SMALLEST_PIVOT = 1e-13  # below this a conditional variance is rounding error
_X, _Y, _Z, _PRESENT, _INVERSE, _SPARE = range(4, 10)
_L = LANES64


def workspace_sizes(m: int) -> tuple[int, int]:
    """How many doubles and 64-bit integers `condition` needs. They start as zeros, and serve only this m."""
    width = m + m % 2
    return ((width + _SPARE) * (width + 1) + 4) * _L, 3 * (width + 1) * _L


@helper
def _fill_covariances(
    width: int, table: np.ndarray, first_key: int, r: Any, work: np.ndarray, starts: np.ndarray
) -> None:
    stride = (width + 1) * _L
    x, y, z = (width + _X) * stride, (width + _Y) * stride, (width + _Z) * stride
    last_key = first_key + table.shape[0] - 1
    for i in range(1, width + 1):
        xi, yi, zi = load(work, x + i * _L), load(work, y + i * _L), load(work, z + i * _L)
        row = i * stride
        # Two passes, so that the keys reach the address units through memory and not lane by lane.
        for j in range(0, i * _L, _L):
            dx, dy, dz = load(work, x + j) - xi, load(work, y + j) - yi, load(work, z + j) - zi
            key, rest = split_bits(fma(dx, dx, fma(dy, dy, dz * dz)), MANTISSA_BITS)
            store(starts, 2 * stride + j, clip_and_scale(key, first_key, last_key, 4))
            store(work, row + j, rest)
        for j in range(0, i * _L, _L):
            c0, c1, c2, c3 = gather_quads(table, starts, 2 * stride + j, -4 * first_key)
            t = load(work, row + j)
            store(work, row + j, fnma(r, fma(fma(fma(c3, t, c2), t, c1), t, c0), r))


@helper
def _factor(width: int, work: np.ndarray) -> Any:
    """Cholesky in 4 x 2 register blocks; returns the smallest pivots.

    A neighbour that is absent, or that the nearer ones determine, gets a zero column and so a zero weight.
    """
    stride = (width + 1) * _L
    present, inverse = (width + _PRESENT) * stride, (width + _INVERSE) * stride
    zero, one, tiny = splat64(0.0), splat64(1.0), splat64(SMALLEST_PIVOT)
    smallest, left, right, below = one, one, one, one
    for j in range(0, width, 2):
        column, pivots = j * _L, j * stride
        for i in range(j, width + 1, 4):
            r0, r1, r2, r3 = i * stride, (i + 1) * stride, (i + 2) * stride, (i + 3) * stride
            a0, b0 = load(work, r0 + column), load(work, r0 + column + _L)
            a1, b1 = load(work, r1 + column), load(work, r1 + column + _L)
            a2, b2 = load(work, r2 + column), load(work, r2 + column + _L)
            a3, b3 = load(work, r3 + column), load(work, r3 + column + _L)
            for k in range(0, column, _L):
                p, q = load(work, pivots + k), load(work, pivots + stride + k)
                e = load(work, r0 + k)
                a0, b0 = fnma(e, p, a0), fnma(e, q, b0)
                e = load(work, r1 + k)
                a1, b1 = fnma(e, p, a1), fnma(e, q, b1)
                e = load(work, r2 + k)
                a2, b2 = fnma(e, p, a2), fnma(e, q, b2)
                e = load(work, r3 + k)
                a3, b3 = fnma(e, p, a3), fnma(e, q, b3)
            if i == j:
                first = where_above(load(work, present + column), zero, a0, one)
                left = where_above(first, tiny, load(work, present + column) / sqrt(first), zero)
                below = a1 * left
                second = where_above(load(work, present + column + _L), zero, fnma(below, below, b1), one)
                right = where_above(second, tiny, load(work, present + column + _L) / sqrt(second), zero)
                store(work, inverse + column, left)
                store(work, inverse + column + _L, right)
                smallest = where_above(first, smallest, smallest, first)
                smallest = where_above(second, smallest, smallest, second)
            else:
                store(work, r0 + column + _L, fnma(a0 * left, below, b0) * right)
            store(work, r0 + column, a0 * left)
            store(work, r1 + column, a1 * left)
            store(work, r2 + column, a2 * left)
            store(work, r3 + column, a3 * left)
            store(work, r1 + column + _L, fnma(a1 * left, below, b1) * right)
            store(work, r2 + column + _L, fnma(a2 * left, below, b2) * right)
            store(work, r3 + column + _L, fnma(a3 * left, below, b3) * right)
    return smallest


@helper
def _solve_weights(width: int, work: np.ndarray) -> Any:
    """Turn the factor's last row into the kriging weights; returns the conditional variances."""
    stride = (width + 1) * _L
    last, inverse = width * stride, (width + _INVERSE) * stride
    variance = load(work, last + width * _L)
    for k in range(0, width * _L, _L):
        variance = fnma(load(work, last + k), load(work, last + k), variance)
    for j in range(width - 2, -1, -2):
        at, upper, lower = j * _L, j * stride, (j + 1) * stride
        second = load(work, last + at + _L) * load(work, inverse + at + _L)
        first = fnma(second, load(work, lower + at), load(work, last + at)) * load(work, inverse + at)
        store(work, last + at, first)
        store(work, last + at + _L, second)
        for k in range(0, at, _L):
            rest = fnma(second, load(work, lower + k), load(work, last + k))
            store(work, last + k, fnma(first, load(work, upper + k), rest))
    return variance


@kernel
def condition(
    points: np.ndarray,
    values: np.ndarray,
    targets: np.ndarray,
    neighbors: np.ndarray,
    inverse_ranges: np.ndarray,
    table: np.ndarray,
    first_key: int,
    r: float,
    work: np.ndarray,
    starts: np.ndarray,
    kriged: np.ndarray,
    variances: np.ndarray,
    weights: np.ndarray,
) -> float:
    """Krige `values` (points, a multiple of 4 columns) to `targets`; returns the smallest pivot met.

    `neighbors` (targets, m) indexes `points` and is padded with -1. `inverse_ranges` holds 1 / phi, once or for
    each target. `kriged` and `variances` are filled, and `weights` too unless it has no rows.
    """
    count, m = neighbors.shape
    width = m + m % 2
    stride = (width + 1) * _L
    last, spare = width * stride, (width + _SPARE) * stride
    x, y, z = (width + _X) * stride, (width + _Y) * stride, (width + _Z) * stride
    present = (width + _PRESENT) * stride
    columns = values.shape[1]
    zero, one = splat64(0.0), splat64(1.0)
    smallest = one
    for block in range(0, count, _L):
        for lane in range(_L):
            target = min(block + lane, count - 1)
            starts[width * _L + lane] = 4 * target
            work[spare + lane] = inverse_ranges[min(target, inverse_ranges.shape[0] - 1)]
            for j in range(m):  # unsigned indices skip the wrap-around test
                starts[np.uint64(j * _L + lane)] = neighbors[np.uint64(target), j]

        scale = load(work, spare)
        x0, y0, z0, _ = gather_quads(targets, starts, width * _L, 0)
        store(work, last + width * _L, one)
        for j in range(width):
            if j < m:
                indices = load(starts, j * _L)
                store(work, present + j * _L, ones_unless_negative(indices))
                store(starts, j * _L, clip_and_scale(indices, 0, points.shape[0], 4))
                store(starts, stride + j * _L, clip_and_scale(indices, 0, points.shape[0], columns))
            xj, yj, zj, _ = gather_quads(points, starts, j * _L, 0)
            store(work, x + j * _L, (xj - x0) * scale)
            store(work, y + j * _L, (yj - y0) * scale)
            store(work, z + j * _L, (zj - z0) * scale)
            store(work, j * (stride + _L), one)

        _fill_covariances(width, table, first_key, splat64(r), work, starts)
        pivot = _factor(width, work)
        variance = _solve_weights(width, work)
        smallest = where_above(pivot, smallest, smallest, pivot)
        smallest = where_above(variance, smallest, smallest, variance)

        lanes = min(_L, count - block)
        store(work, spare, variance)
        for lane in range(lanes):
            variances[block + lane] = work[spare + lane]
            if weights.shape[0] > 0:
                for j in range(m):
                    weights[block + lane, j] = work[last + j * _L + lane]
        for column in range(0, columns, 4):
            s0 = s1 = s2 = s3 = zero
            for j in range(0, m * _L, _L):
                weight = load(work, last + j)
                v0, v1, v2, v3 = gather_quads(values, starts, stride + j, column)
                s0, s1, s2, s3 = (
                    fma(weight, v0, s0),
                    fma(weight, v1, s1),
                    fma(weight, v2, s2),
                    fma(weight, v3, s3),
                )
            store(work, spare, s0)
            store(work, spare + _L, s1)
            store(work, spare + 2 * _L, s2)
            store(work, spare + 3 * _L, s3)
            for lane in range(lanes):
                for k in range(4):
                    kriged[block + lane, column + k] = work[spare + k * _L + lane]

    store(work, spare, smallest)
    result = 1.0
    for lane in range(_L):
        result = min(result, work[spare + lane])
    return result


@kernel
def add_whitened(values: np.ndarray, kriged: np.ndarray, variances: np.ndarray, gram: np.ndarray) -> float:
    """Add the whitened residuals' products to the lower triangle of `gram`; returns the log-determinant."""
    log_determinant, product = 0.0, 1.0
    for i in range(variances.shape[0]):
        product *= variances[i]
        if not 1e-200 < product < 1e200:  # one logarithm serves many sites
            log_determinant += math.log(product)
            product = 1.0
        precision = 1.0 / variances[i]
        for a in range(gram.shape[0]):
            scaled = (values[i, a] - kriged[i, a]) * precision
            for b in range(a + 1):
                gram[a, b] += scaled * (values[i, b] - kriged[i, b])
    return log_determinant + math.log(product)

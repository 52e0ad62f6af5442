"""Exact kriging from each target's neighbours, one target to a SIMD lane.

A point is a row (x, y, z, 0). The workspace is rows of `stride` vectors: the triangular factor, with the target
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
    key_floor,
    load,
    ones_unless_negative,
    splat64,
    split_bits,
    store,
    total,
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
    width: int, flat: bool, table: np.ndarray, first_key: int, r: Any, work: np.ndarray, starts: np.ndarray
) -> None:
    stride = (width + 1) * _L
    x, y, z = (width + _X) * stride, (width + _Y) * stride, (width + _Z) * stride
    low, high = key_floor(first_key, MANTISSA_BITS), key_floor(first_key + table.shape[0] - 1, MANTISSA_BITS)
    for i in range(1, width + 1):
        xi, yi, zi = load(work, x + i * _L), load(work, y + i * _L), load(work, z + i * _L)
        row = i * stride
        # Two passes, so that the keys reach the address units through memory and not lane by lane.
        for j in range(0, i * _L, _L):
            dx, dy = load(work, x + j) - xi, load(work, y + j) - yi
            square = fma(dx, dx, dy * dy)
            if not flat:
                dz = load(work, z + j) - zi
                square = fma(dz, dz, square)
            square = where_above(square, low, square, low)
            quad, rest = split_bits(where_above(high, square, square, high), MANTISSA_BITS)
            store(starts, 2 * stride + j, quad)
            store(work, row + j, rest)
        for j in range(0, i * _L, _L):
            c0, c1, c2, c3 = gather_quads(table, starts, 2 * stride + j, -4 * first_key)
            t = load(work, row + j)
            store(work, row + j, fnma(r, fma(fma(fma(c3, t, c2), t, c1), t, c0), r))


@helper
def _inverse_pivot(pivot: Any, present: Any, smallest: Any) -> tuple[Any, Any]:
    """A neighbour that is absent, or that the nearer ones determine, gets zero here and so a zero weight."""
    zero = splat64(0.0)
    inverse = where_above(pivot, splat64(SMALLEST_PIVOT), present / pivot, zero)
    return inverse, where_above(present, zero, where_above(pivot, smallest, smallest, pivot), smallest)


@helper
def _factor(width: int, work: np.ndarray) -> Any:
    """L D L' in 4 x 2 register blocks; returns the smallest pivots.

    A row holds L D until its own pivot is reached, and L from then on. No square root holds up the next column.
    """
    stride = (width + 1) * _L
    present, inverse = (width + _PRESENT) * stride, (width + _INVERSE) * stride
    smallest = splat64(1.0)
    for j in range(0, width, 2):
        column, upper, lower = j * _L, j * stride, (j + 1) * stride
        r2, r3 = (j + 2) * stride, (j + 3) * stride
        a0, a1, b1 = load(work, upper + column), load(work, lower + column), load(work, lower + column + _L)
        a2, b2 = load(work, r2 + column), load(work, r2 + column + _L)
        a3, b3 = load(work, r3 + column), load(work, r3 + column + _L)
        for k in range(0, column, _L):
            e, f, scale = load(work, upper + k), load(work, lower + k), load(work, inverse + k)
            p, q = e * scale, f * scale
            store(work, upper + k, p)
            store(work, lower + k, q)
            a0, a1, b1 = fnma(e, p, a0), fnma(f, p, a1), fnma(f, q, b1)
            e, f = load(work, r2 + k), load(work, r3 + k)
            a2, b2, a3, b3 = fnma(e, p, a2), fnma(e, q, b2), fnma(f, p, a3), fnma(f, q, b3)
        left, smallest = _inverse_pivot(a0, load(work, present + column), smallest)
        below = a1 * left
        right, smallest = _inverse_pivot(fnma(a1, below, b1), load(work, present + column + _L), smallest)
        store(work, inverse + column, left)
        store(work, inverse + column + _L, right)
        store(work, lower + column, below)
        _store_pair(work, r2 + column, a2, b2, below)
        _store_pair(work, r3 + column, a3, b3, below)

        for i in range(j + 4, width + 1, 4):
            r0, r1, r2, r3 = i * stride, (i + 1) * stride, (i + 2) * stride, (i + 3) * stride
            a0, b0 = load(work, r0 + column), load(work, r0 + column + _L)
            a1, b1 = load(work, r1 + column), load(work, r1 + column + _L)
            a2, b2 = load(work, r2 + column), load(work, r2 + column + _L)
            a3, b3 = load(work, r3 + column), load(work, r3 + column + _L)
            for k in range(0, column, _L):
                p, q = load(work, upper + k), load(work, lower + k)
                e = load(work, r0 + k)
                a0, b0 = fnma(e, p, a0), fnma(e, q, b0)
                e = load(work, r1 + k)
                a1, b1 = fnma(e, p, a1), fnma(e, q, b1)
                e = load(work, r2 + k)
                a2, b2 = fnma(e, p, a2), fnma(e, q, b2)
                e = load(work, r3 + k)
                a3, b3 = fnma(e, p, a3), fnma(e, q, b3)
            _store_pair(work, r0 + column, a0, b0, below)
            _store_pair(work, r1 + column, a1, b1, below)
            _store_pair(work, r2 + column, a2, b2, below)
            _store_pair(work, r3 + column, a3, b3, below)
    return smallest


@helper
def _store_pair(work: np.ndarray, at: int, first: Any, second: Any, below: Any) -> None:
    store(work, at, first)
    store(work, at + _L, fnma(first, below, second))


@helper
def _solve_weights(width: int, work: np.ndarray) -> Any:
    """Turn the factor's last row into the kriging weights; returns the conditional variances."""
    stride = (width + 1) * _L
    last, inverse = width * stride, (width + _INVERSE) * stride
    variance = load(work, last + width * _L)
    for k in range(0, width * _L, _L):
        scaled = load(work, last + k) * load(work, inverse + k)
        variance = fnma(load(work, last + k), scaled, variance)
        store(work, last + k, scaled)
    for j in range(width - 2, -1, -2):
        at, upper, lower = j * _L, j * stride, (j + 1) * stride
        second = load(work, last + at + _L)
        first = fnma(second, load(work, lower + at), load(work, last + at))
        store(work, last + at, first)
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
    nugget_shares: np.ndarray,
    target_shares: np.ndarray,
    work: np.ndarray,
    starts: np.ndarray,
    kriged: np.ndarray,
    variances: np.ndarray,
    weights: np.ndarray,
) -> float:
    """Krige `values` (points, a multiple of 4 columns) to `targets`; returns the smallest pivot met.

    `neighbors` (targets, m) indexes `points` and is padded with -1. `inverse_ranges` holds 1 / phi, once or for
    each target. The shares are those of the nugget that each point and target has, or one for all. `kriged`
    and `variances` are filled, and `weights` too unless it has no rows.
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
            work[last + width * _L + lane] = r + (1 - r) * target_shares[min(target, target_shares.shape[0] - 1)]
            for j in range(m):  # unsigned indices skip the wrap-around test
                starts[np.uint64(j * _L + lane)] = neighbors[np.uint64(target), j]

        scale = load(work, spare)
        x0, y0, z0, _ = gather_quads(targets, starts, width * _L, 0)
        depth = zero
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
            store(work, j * (stride + _L), splat64(r + (1 - r) * nugget_shares[0]))
            if nugget_shares.shape[0] > 1:
                for lane in range(_L):
                    work[j * (stride + _L) + lane] = r + (1 - r) * nugget_shares[starts[j * _L + lane] // 4]
            depth = fma(zj - z0, zj - z0, depth)

        flat = total(depth) == 0
        _fill_covariances(width, flat, table, first_key, splat64(r), work, starts)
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

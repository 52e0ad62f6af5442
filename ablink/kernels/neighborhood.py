"""Provides the steps of kriging a block of targets from their neighbours, with one target to a SIMD lane.

In order they are `gather_offsets`, `fill_diagonal`, `fill_covariances`, `factor` and `solve_weights`. A point is a row
of up to five axes, padded to a multiple of four. `width` is the number of neighbours, rounded up to an even one.

The workspace `work` is a flat array of rows, each of `width + 1` SIMD vectors. The first rows hold the lower triangle
of the covariance matrix of the neighbours and, last, the target; it is factorised in place. Three empty rows follow,
since the factorisation takes four rows at a time and may overrun. Then come the rows named by the constants PRESENT to
SPARE. `starts` is a second workspace, of integers.

A term's covariance at an offset h is sill * K(x), where K is the Matérn correlation and x = |metric @ h|^2. `cubics`
holds tables of 1 - K as piecewise cubics, and the term's row of `spans` (first row, first key, number of rows) locates
its table. The leading bits of x are the key that picks a cubic, and the remaining bits are that cubic's argument.
"""

from typing import Any

import numpy as np

from ablink.kernels.jit import helper
from ablink.kernels.matern import MANTISSA_BITS
from ablink.kernels.simd import (
    LANES64,
    fma,
    fnma,
    gather_quads,
    key_floor,
    load,
    ones_unless_negative,
    row_starts,
    splat64,
    split_bits,
    store,
    where_above,
)

SMALLEST_PIVOT = 1e-13  # below this a conditional variance is rounding error
# The rows of the workspace, counted from row `width`. They hold 1 for each neighbour that is not padding; the inverse
# pivots; the arguments of the cubics; squared distances; five axes of offsets; those in a term's metric; and scratch.
PRESENT, INVERSE, RESTS, SQUARES, OFFSETS, SCALED, SPARE = 4, 5, 6, 7, 8, 13, 18
POINT_STARTS, VALUE_STARTS, KEYS, INDICES = range(4)  # the rows of the integer workspace
_L = LANES64


def workspace_sizes(m: int) -> tuple[int, int]:
    """Return the lengths that the workspaces `work` and `starts` need for m neighbours.

    Both must be created as zeros, and must not be reused with another m.
    """
    width = m + m % 2
    return ((width + SPARE) * (width + 1) + 4) * _L, 4 * (width + 1) * _L


@helper
def gather_offsets(
    points: np.ndarray, columns: int, targets: np.ndarray, neighbors: np.ndarray, scales: np.ndarray, block: int,
    axes: int, work: np.ndarray, starts: np.ndarray,
) -> None:  # fmt: skip
    """Store in `work` each neighbour's offset from its target, multiplied by the target's entry of `scales`.

    The targets are those from index `block` on, one to a lane, and spare lanes repeat the last target. It also marks in
    `work` which neighbours are not padding. In `starts` it stores where each neighbour's row begins in the flattened
    `points`, and in a flattened array of values with so many `columns`.
    """
    count, m = neighbors.shape
    width = m + m % 2
    stride = (width + 1) * _L
    offsets, spare, indices = (width + OFFSETS) * stride, (width + SPARE) * stride, INDICES * stride
    for lane in range(_L):
        target = min(block + lane, count - 1)
        starts[width * _L + lane] = targets.shape[1] * target
        work[spare + lane] = scales[min(target, scales.shape[0] - 1)]
        for j in range(m):  # unsigned indices skip the wrap-around test
            starts[np.uint64(indices + j * _L + lane)] = neighbors[np.uint64(target), j]

    scale, point_width = load(work, spare), points.shape[1]
    a0, b0, c0, d0 = gather_quads(targets, starts, width * _L, 0)
    for j in range(0, m * _L, _L):
        neighbor_rows = load(starts, indices + j)
        store(work, (width + PRESENT) * stride + j, ones_unless_negative(neighbor_rows))
        store(starts, j, row_starts(neighbor_rows, point_width))
        store(starts, VALUE_STARTS * stride + j, row_starts(neighbor_rows, columns))
    for j in range(0, m * _L, _L):  # a loop of its own, so that no load waits for the store just before it
        a, b, c, d = gather_quads(points, starts, j, 0)
        store(work, offsets + j, (a - a0) * scale)
        store(work, offsets + stride + j, (b - b0) * scale)
        if axes > 2:
            store(work, offsets + 2 * stride + j, (c - c0) * scale)
            store(work, offsets + 3 * stride + j, (d - d0) * scale)
    if axes > 4:
        a0 = gather_quads(targets, starts, width * _L, 4)[0]
        for j in range(0, m * _L, _L):
            store(work, offsets + 4 * stride + j, (gather_quads(points, starts, j, 4)[0] - a0) * scale)


@helper
def spread(
    base: float, factor: float, values: np.ndarray, width: int, starts: np.ndarray, into: np.ndarray, at: int, step: int
) -> None:
    """Store base + factor * values[point] in `into`, for the point that is each of the current targets' neighbours.

    The SIMD vector for neighbour j goes to index `at + j * step`. The neighbours are those that `gather_offsets` left
    in `starts`. `values` has an entry for each point, or a single entry that all the points share.
    """
    indices = INDICES * (width + 1) * _L
    if values.shape[0] == 1:
        same = splat64(base + factor * values[0])
        for j in range(width):
            store(into, at + j * step, same)
        return
    for j in range(width):
        for lane in range(_L):
            into[np.uint64(at + j * step + lane)] = base + factor * values[max(starts[indices + j * _L + lane], 0)]


@helper
def fill_diagonal(
    sill: float, noise: tuple[float, float, np.ndarray], target_noise: np.ndarray, block: int, width: int,
    work: np.ndarray, starts: np.ndarray,
) -> None:  # fmt: skip
    """Fill the matrix's diagonal with the sill plus each noise variance, given as in `vecchia.condition`."""
    step = (width + 2) * _L
    spread(sill + noise[0], noise[1], noise[2], width, starts, work, 0, step)
    for lane in range(_L):
        work[width * step + lane] = sill + target_noise[min(block + lane, target_noise.shape[0] - 1)]


@helper
def scale_offsets(metrics: np.ndarray, term: int, width: int, work: np.ndarray) -> None:
    """Fill the workspace's SCALED rows with one term's metric times the neighbours' offsets."""
    stride = (width + 1) * _L
    for a in range(metrics.shape[1]):
        scaled, unscaled = (width + SCALED + a) * stride, (width + OFFSETS + a) * stride
        entry = splat64(metrics[term, a, a])
        for j in range(0, width * _L, _L):
            store(work, scaled + j, entry * load(work, unscaled + j))
        for b in range(metrics.shape[1]):
            if b != a and metrics[term, a, b] != 0:
                entry, offsets = splat64(metrics[term, a, b]), (width + OFFSETS + b) * stride
                for j in range(0, width * _L, _L):
                    store(work, scaled + j, fma(entry, load(work, offsets + j), load(work, scaled + j)))


@helper
def key_bounds(spans: np.ndarray, term: int) -> tuple[Any, Any]:
    """Return the bounds to which a squared distance is clipped before it is looked up in one term's table.

    They are two SIMD vectors, the lower and the upper, each with the same number in every lane.
    """
    first_key = spans[term, 1]
    return key_floor(first_key, MANTISSA_BITS), key_floor(first_key + spans[term, 2] - 1, MANTISSA_BITS)


@helper
def find_keys(
    i: int, width: int, axes: int, low: Any, high: Any, keep_squares: bool, work: np.ndarray, starts: np.ndarray
) -> None:
    """Split the squared distances in the matrix's row i into the keys that pick cubics, and those cubics' arguments.

    The keys go to the KEYS row of `starts`, and the arguments to the RESTS row of `work`. The squared distances are
    first clipped to `low` and `high`, and with `keep_squares` are stored in the SQUARES row. This is a separate pass so
    that the look-ups can read the keys from memory, and need not extract them from a vector lane by lane.
    """
    stride = (width + 1) * _L
    x, rests, keys = (width + SCALED) * stride, (width + RESTS) * stride, KEYS * stride
    y, z, u, v = x + stride, x + 2 * stride, x + 3 * stride, x + 4 * stride
    at = i * _L
    xi, yi, zi, ui, vi = (
        load(work, x + at),
        load(work, y + at),
        load(work, z + at),
        load(work, u + at),
        load(work, v + at),
    )
    for j in range(0, at, _L):
        dx, dy = load(work, x + j) - xi, load(work, y + j) - yi
        square = fma(dx, dx, dy * dy)
        if axes > 2:
            dx = load(work, z + j) - zi
            square = fma(dx, dx, square)
            if axes > 3:
                dx = load(work, u + j) - ui
                square = fma(dx, dx, square)
                if axes > 4:
                    dx = load(work, v + j) - vi
                    square = fma(dx, dx, square)
        square = where_above(square, low, square, low)
        square = where_above(high, square, square, high)
        quad, rest = split_bits(square, MANTISSA_BITS)
        store(starts, keys + j, quad)
        store(work, rests + j, rest)
        if keep_squares:
            store(work, rests + stride + j, square)


@helper
def _fill_term(
    width: int, axes: int, cubics: np.ndarray, spans: np.ndarray, term: int, share: Any, sill: Any, first: bool,
    work: np.ndarray, starts: np.ndarray,
) -> None:  # fmt: skip
    """Subtract one term's semivariance, `share` * (1 - K), from the covariance matrix's entries below the diagonal.

    `share` is that term's sill. If it is the `first` term, the entries start from `sill`, the sum of all the sills.
    """
    stride = (width + 1) * _L
    rests, shift = (width + RESTS) * stride, 4 * (spans[term, 0] - spans[term, 1])
    low, high = key_bounds(spans, term)
    for i in range(1, width + 1):
        find_keys(i, width, axes, low, high, False, work, starts)
        row = i * stride
        for j in range(0, i * _L, _L):
            c0, c1, c2, c3 = gather_quads(cubics, starts, KEYS * stride + j, shift)
            t, so_far = load(work, rests + j), sill if first else load(work, row + j)
            store(work, row + j, fnma(share, fma(fma(fma(c3, t, c2), t, c1), t, c0), so_far))


@helper
def fill_covariances(
    metrics: np.ndarray, cubics: np.ndarray, spans: np.ndarray, sills: np.ndarray, sill: float, width: int,
    work: np.ndarray, starts: np.ndarray,
) -> None:  # fmt: skip
    """Fill the matrix below its diagonal with the covariances: the total `sill`, less each term's semivariance."""
    axes = metrics.shape[1]
    for term in range(sills.shape[0]):
        scale_offsets(metrics, term, width, work)
        share = splat64(sills[term])
        if term == 0 and axes == 2:  # the commonest case gets loops with no tests in them
            _fill_term(width, 2, cubics, spans, term, share, splat64(sill), True, work, starts)
        else:
            _fill_term(width, axes, cubics, spans, term, share, splat64(sill), term == 0, work, starts)


@helper
def _inverse_pivot(pivot: Any, present: Any, smallest: Any) -> tuple[Any, Any]:
    """Return 1 / `pivot` for one neighbour in the L D L' factorisation, and the running minimum `smallest`, updated.

    `present` is 0 in the lanes where the neighbour is only padding, and those lanes leave the minimum unchanged.
    Padding gets an inverse of zero, and so a kriging weight of zero. So does a neighbour whose pivot is negligible
    because the nearer neighbours determine its value.
    """
    zero = splat64(0.0)
    inverse = where_above(pivot, splat64(SMALLEST_PIVOT), present / pivot, zero)
    return inverse, where_above(present, zero, where_above(pivot, smallest, smallest, pivot), smallest)


@helper
def factor(width: int, work: np.ndarray) -> Any:
    """Factorise the covariance matrix in `work` as L D L', in place, and return each lane's smallest pivot.

    The pivots are the entries of D, and 1 / D is stored in the INVERSE row. The matrix is taken in blocks of 4 rows by
    2 columns, which fit in registers. A row holds L D until its own pivot is reached, and L from then on. Unlike a
    Cholesky factorisation, this takes no square root for which the next column would have to wait.
    """
    stride = (width + 1) * _L
    present, inverse = (width + PRESENT) * stride, (width + INVERSE) * stride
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
    """Store two adjacent entries of a row during `factor`: `first` at index `at`, then `second - first * below`.

    That eliminates the first column from the second. `below` is the entry of L just below the first column's diagonal.
    """
    store(work, at, first)
    store(work, at + _L, fnma(first, below, second))


@helper
def solve_weights(width: int, work: np.ndarray) -> Any:
    """Turn the factor's last row into the kriging weights; returns the conditional variances."""
    stride = (width + 1) * _L
    last, inverse = width * stride, (width + INVERSE) * stride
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


@helper
def least_lane(vector: Any, width: int, work: np.ndarray) -> float:
    """Return the smallest of a vector's lanes. It overwrites the start of the workspace's SPARE row."""
    spare = (width + SPARE) * (width + 1) * _L
    store(work, spare, vector)
    least = np.inf
    for lane in range(_L):
        least = min(least, work[spare + lane])
    return least

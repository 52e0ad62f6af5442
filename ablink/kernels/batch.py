"""Kriges the same sites at many thetas at once, with one theta to a SIMD lane.

Nearby sites share most pairs of their neighbours. So each distinct pair's covariance is looked up once, and a site's
matrix is filled by whole loads. A site's `members` are its neighbours, padded with -1 to an even number, then itself.
"""

import math

import numpy as np

from ablink.kernels import neighborhood as steps
from ablink.kernels.jit import helper, kernel
from ablink.kernels.matern import MANTISSA_BITS
from ablink.kernels.simd import LANES64, fma, fnma, gather_quads, load, splat64, split_bits, store, where_above

_L = LANES64
BLOCK = 256  # pairs that are looked up together; their keys stay in the first-level cache


@kernel
def number_pairs(members: np.ndarray, holders: np.ndarray, pairs: np.ndarray, ends: np.ndarray) -> int:
    """Number the distinct pairs of points that occur among the sites' `members` (sites, size), and return the count.

    `holders` is the argsort of the flattened `members`. A site's row of `pairs` has an entry for each pair of its
    members, in the order of a strict lower triangle, and is filled with those pairs' numbers times LANES64. Row k of
    `ends` is filled with the two points of pair k. Number 0 is shared by all the pairs that include the padding -1, and
    is included in the count.
    """
    sites, size = members.shape
    numbers, count = np.zeros(members[holders[-1] // size, holders[-1] % size] + 1, np.int64), 1
    met, point, first = np.zeros((sites, size + 1), np.uint32), -1, 1  # each site's lesser members, and their count
    for holder in holders:
        site, i = np.uint64(holder // size), holder % size
        if members[site, i] != point:
            point, first = members[site, i], count
        if point >= 0:
            for k in range(met[site, size]):
                j = met[site, k]
                other = np.uint64(members[site, j])
                new = numbers[other] < first
                ends[np.uint64(count), 0], ends[np.uint64(count), 1] = point, other  # kept only if it is new
                numbers[other] += new * (count - numbers[other])
                count += new
                pairs[site, np.uint64(max(i, j) * (max(i, j) - 1) // 2 + min(i, j))] = numbers[other] * _L
            met[site, met[site, size]] = i
            met[site, size] += 1
    return count


@helper
def _find_keys(lags: np.ndarray, block: int, metric: np.ndarray, axes: int, spans: np.ndarray, term: int,
               keys: np.ndarray, rests: np.ndarray) -> None:  # fmt: skip
    """Find where the squared distances |metric @ lag|^2 of one `block` of pairs fall in a term's table of cubics.

    The table holds one minus the correlation as a piecewise cubic, and row `term` of `spans` locates it. For each pair,
    `keys` gets the integer that selects the cubic, and `rests` the argument at which to evaluate it.
    """
    low, high = steps.key_bounds(spans, term)
    for k in range(0, BLOCK, _L):
        square = splat64(0.0)
        for a in range(axes):
            scaled = splat64(0.0)
            for b in range(axes):
                scaled = fma(splat64(metric[a, b]), load(lags, (block * axes + b) * BLOCK + k), scaled)
            square = fma(scaled, scaled, square)
        square = where_above(square, low, square, low)
        quad, rest = split_bits(where_above(high, square, square, high), MANTISSA_BITS)
        store(keys, k, quad)
        store(rests, k, rest)


@kernel
def covariances(
    lags: np.ndarray, metrics: np.ndarray, cubics: np.ndarray, spans: np.ndarray, sills: np.ndarray, lanes: np.ndarray
) -> None:
    """Fill `lanes` (pairs, lanes) with the covariance of each pair of points, with one theta in each SIMD lane.

    Spare lanes repeat the last theta. `lags` (blocks, axes, BLOCK) holds the difference between each pair's two points.
    `metrics` (thetas, terms, axes, axes) scales those differences, and `sills` (thetas, terms) holds the terms'
    variances. `spans` has a row for each theta and term, which locates its table of correlations in `cubics`, as
    `neighborhood.py` describes.
    """
    count, terms, axes = metrics.shape[:3]
    keys, rests, rows = np.empty(BLOCK, np.int64), np.empty(BLOCK), np.empty(_L * BLOCK)
    starts = np.empty(_L, np.int64)
    for block in range(lags.shape[0]):
        for lane in range(_L):
            t, sill, row = min(lane, count - 1), 0.0, lane * BLOCK
            starts[lane] = t * BLOCK
            for term in range(terms):
                sill += sills[t, term]
            for term in range(terms if lane < count else 0):
                span_row = t * terms + term
                if axes == 2:  # the commonest case gets its loops unrolled
                    _find_keys(lags, block, metrics[t, term], 2, spans, span_row, keys, rests)
                else:
                    _find_keys(lags, block, metrics[t, term], axes, spans, span_row, keys, rests)
                share, shift = splat64(sills[t, term]), 4 * (spans[span_row, 0] - spans[span_row, 1])
                for k in range(0, BLOCK, _L):
                    c0, c1, c2, c3 = gather_quads(cubics, keys, k, shift)
                    x, so_far = load(rests, k), splat64(sill) if term == 0 else load(rows, row + k)
                    store(rows, row + k, fnma(share, fma(fma(fma(c3, x, c2), x, c1), x, c0), so_far))
        for k in range(0, BLOCK, 4):
            a, b, c, d = gather_quads(rows, starts, 0, k)
            at = (block * BLOCK + k) * _L
            store(lanes, at, a)
            store(lanes, at + _L, b)
            store(lanes, at + 2 * _L, c)
            store(lanes, at + 3 * _L, d)


@kernel
def whiten(
    members: np.ndarray, pairs: np.ndarray, lanes: np.ndarray, diagonal: np.ndarray, values: np.ndarray,
    work: np.ndarray, first: int, whitened: np.ndarray,
) -> None:  # fmt: skip
    """Fill `whitened` (thetas, columns + 1, sites), from site `first` on, with standardised kriging residuals.

    For each column of `values` (points, columns, lanes), that is the site's kriging residual divided by its conditional
    sd. The extra last column gets the conditional variance. A site whose covariance matrix is singular gets NaN.
    `pairs` comes from `number_pairs` and `lanes` from `covariances`, and `diagonal` (points, lanes) holds the points'
    variances.
    """
    width, columns = members.shape[1] - 1, values.shape[1]
    stride = (width + 1) * _L
    last, present, spare = width * stride, (width + steps.PRESENT) * stride, (width + steps.SPARE) * stride
    slots = np.empty(pairs.shape[1], np.uint32)  # one long loop is quicker than a triangle of short ones
    for i in range(width + 1):
        for j in range(i):
            slots[i * (i - 1) // 2 + j] = i * stride + j * _L
    for site in range(members.shape[0]):
        for k in range(slots.shape[0]):
            store(work, np.int64(slots[k]), load(lanes, np.int64(pairs[site, k])))
        for i in range(width + 1):
            store(work, i * (stride + _L), load(diagonal, max(members[site, i], 0) * _L))
        for j in range(width):
            store(work, present + j * _L, splat64(1.0 if members[site, j] >= 0 else 0.0))
        pivot = steps.factor(width, work)
        variance = steps.solve_weights(width, work)
        least = where_above(pivot, variance, variance, pivot)
        store(work, spare, where_above(least, splat64(steps.SMALLEST_PIVOT), variance, splat64(np.nan)))
        for t in range(whitened.shape[0]):
            whitened[t, columns, first + site] = work[spare + t]
            work[spare + t] = 1 / math.sqrt(work[spare + t])
        for column in range(columns):
            even, odd = load(values, (members[site, width] * columns + column) * _L), splat64(0.0)
            for j in range(0, width, 2):
                a, b = max(members[site, j], 0) * columns + column, max(members[site, j + 1], 0) * columns + column
                even = fnma(load(work, last + j * _L), load(values, a * _L), even)
                odd = fnma(load(work, last + (j + 1) * _L), load(values, b * _L), odd)
            store(work, spare + _L, (even + odd) * load(work, spare))
            for t in range(whitened.shape[0]):
                whitened[t, column, first + site] = work[spare + _L + t]

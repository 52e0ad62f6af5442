"""Kriges from all the sites of a small data set, so that one factorisation of their covariance serves every target.

Each SIMD lane holds one target.
"""

import numpy as np

from ablink.kernels.jit import helper, kernel
from ablink.kernels.matern import MANTISSA_BITS
from ablink.kernels.neighborhood import key_bounds
from ablink.kernels.simd import LANES64, fma, fnma, gather_quads, load, splat64, split_bits, store, where_above

_L = LANES64


@helper
def _cross_covariances(
    points: np.ndarray, targets: np.ndarray, block: int, cubics: np.ndarray, spans: np.ndarray, sills: np.ndarray,
    target_lanes: np.ndarray, rests: np.ndarray, keys: np.ndarray, covariances: np.ndarray,
) -> None:  # fmt: skip
    """Fill `covariances` (points, lanes) with each point's covariance with the targets from index `block` on."""
    terms, count, axes = points.shape
    for term in range(terms):
        for axis in range(axes):
            for lane in range(_L):
                target_lanes[axis * _L + lane] = targets[term, min(block + lane, targets.shape[1] - 1), axis]
        low, high = key_bounds(spans, term)
        for site in range(count):
            square = splat64(0.0)
            for axis in range(axes):
                step = load(target_lanes, axis * _L) - splat64(points[term, site, axis])
                square = fma(step, step, square)
            square = where_above(square, low, square, low)
            quad, rest = split_bits(where_above(high, square, square, high), MANTISSA_BITS)
            store(keys, site * _L, quad)
            store(rests, site * _L, rest)
        sill = splat64(sills[term])
        for at in range(0, count * _L, _L):
            c0, c1, c2, c3 = gather_quads(cubics, keys, at, 4 * (spans[term, 0] - spans[term, 1]))
            t, so_far = load(rests, at), sill if term == 0 else sill + load(covariances, at)
            store(covariances, at, fnma(sill, fma(fma(fma(c3, t, c2), t, c1), t, c0), so_far))


@kernel
def project_covariances(
    points: np.ndarray,
    targets: np.ndarray,
    cubics: np.ndarray,
    spans: np.ndarray,
    sills: np.ndarray,
    rows: np.ndarray,
    products: np.ndarray,
    squares: np.ndarray,
) -> None:
    """Multiply a matrix by each target's vector of covariances with the points, for kriged values and variances.

    The matrix is stored in `rows` as (blocks of 8 rows, points, 8), and has two parts. The results from its first rows
    fill `products` (targets, a multiple of 8), and give kriged values. Its remaining rows form a lower triangular
    matrix. The sum of the squares of their results fills `squares` (targets,), and gives the variance that the points
    explain. `points` and `targets` are (terms, count, axes), already multiplied by each term's metric.
    """
    count, full = points.shape[1], products.shape[1] // 8
    target_lanes, rests, covariances = np.empty(points.shape[2] * _L), np.empty(count * _L), np.empty(count * _L)
    keys, spare = np.empty(count * _L, np.int64), np.empty(8 * _L)
    for block in range(0, targets.shape[1], _L):
        _cross_covariances(points, targets, block, cubics, spans, sills, target_lanes, rests, keys, covariances)
        lanes, total = min(_L, targets.shape[1] - block), splat64(0.0)
        for group in range(rows.shape[0]):
            a = b = c = d = e = f = g = h = splat64(0.0)
            for site in range(count if group < full else min(8 * (group - full + 1), count)):
                x, weights = load(covariances, site * _L), rows[group, site]
                a, b = fma(splat64(weights[0]), x, a), fma(splat64(weights[1]), x, b)
                c, d = fma(splat64(weights[2]), x, c), fma(splat64(weights[3]), x, d)
                e, f = fma(splat64(weights[4]), x, e), fma(splat64(weights[5]), x, f)
                g, h = fma(splat64(weights[6]), x, g), fma(splat64(weights[7]), x, h)
            if group >= full:
                total = total + fma(a, a, fma(b, b, fma(c, c, d * d))) + fma(e, e, fma(f, f, fma(g, g, h * h)))
                continue
            for k, product in enumerate((a, b, c, d, e, f, g, h)):
                store(spare, k * _L, product)
            for lane in range(lanes):
                for k in range(8):
                    products[block + lane, 8 * group + k] = spare[k * _L + lane]
        store(spare, 0, total)
        for lane in range(lanes):
            squares[block + lane] = spare[lane]

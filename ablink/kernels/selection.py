"""Chooses neighbours greedily under a sum of terms: each is the one that most reduces the target's variance.

That is a pivoted Cholesky factorisation of the candidates' covariance (Huan and others, arXiv 2307.11648). Here the
SIMD lanes hold the candidates of one target. Its `pool` lists its distinct candidates as indices of points, and a slot
is a position in the pool.
"""

import math

import numpy as np

from ablink.kernels.jit import helper, kernel
from ablink.kernels.matern import MANTISSA_BITS
from ablink.kernels.neighborhood import key_bounds
from ablink.kernels.simd import LANES64, fma, fnma, gather_quads, load, splat64, split_bits, store, where_above

_L, _BLOCK = LANES64, 4 * LANES64
_SCATTER = 2654435761  # the multiplier of the hash function
_TIED, _NOTHING = 1e-5, 1e-8  # shares of a gain, and of the target's variance, that may be rounding


@helper
def _distinct(candidates: np.ndarray, seen: np.ndarray, pool: np.ndarray) -> int:
    """Copy the distinct non-negative `candidates` into `pool`, in order until it is full, and return their number.

    `seen` is scratch space for a hash table, and its length is a power of two.
    """
    seen[:], count = -1, 0
    for candidate in candidates:
        at = (candidate * _SCATTER >> 16) & (seen.shape[0] - 1)
        while seen[at] >= 0 and seen[at] != candidate:
            at = (at + 1) & (seen.shape[0] - 1)
        if seen[at] != candidate and count < pool.shape[0] and candidate >= 0:
            seen[at] = pool[count] = candidate
            count += 1
    return count


@helper
def _scale_offsets(
    points: np.ndarray, target: np.ndarray, pool: np.ndarray, metrics: np.ndarray, scaled: np.ndarray
) -> None:
    """Fill `scaled` (terms, axes, slots) with the `pool`'s offsets from the target, in each term's metric.

    The last slot stays 0, and stands for the target.
    """
    for term in range(metrics.shape[0]):
        for a in range(metrics.shape[1]):
            for j in range(pool.shape[0]):
                value = 0.0
                for b in range(metrics.shape[1]):
                    value += metrics[term, a, b] * (points[pool[j], b] - target[b])
                scaled[term, a, j] = value


@helper
def _covariances(
    scaled: np.ndarray, slot: int, count: int, cubics: np.ndarray, spans: np.ndarray, sills: np.ndarray,
    rests: np.ndarray, keys: np.ndarray, into: np.ndarray,
) -> None:  # fmt: skip
    """Fill `into` with the covariances between the point in one `slot` and the points in the first `count` slots.

    `scaled` holds the points' coordinates, from `_scale_offsets`. `rests` and `keys` are scratch space.
    """
    terms, axes, stride = scaled.shape
    for term in range(terms):
        low, high = key_bounds(spans, term)
        x, x0, y0 = term * axes * stride, splat64(scaled[term, 0, slot]), splat64(scaled[term, 1, slot])
        for j in range(0, count, _L):
            dx, dy = load(scaled, x + j) - x0, load(scaled, x + stride + j) - y0
            square = fma(dx, dx, dy * dy)
            for a in range(2, axes):
                dx = load(scaled, x + a * stride + j) - splat64(scaled.flat[np.uint64(x + a * stride + slot)])
                square = fma(dx, dx, square)
            square = where_above(square, low, square, low)
            key, rest = split_bits(where_above(high, square, square, high), MANTISSA_BITS)
            store(keys, j, key)
            store(rests, j, rest)
        sill, shift = splat64(sills[term]), 4 * (spans[term, 0] - spans[term, 1])
        for j in range(0, count, _L):
            c0, c1, c2, c3 = gather_quads(cubics, keys, j, shift)
            t, so_far = load(rests, j), sill if term == 0 else sill + load(into, j)
            store(into, j, fnma(sill, fma(fma(fma(c3, t, c2), t, c1), t, c0), so_far))


@helper
def _less_explained(factor: np.ndarray, step: int, slot: int, count: int) -> None:
    """Condition the covariances in row `step` of the Cholesky `factor` on the neighbours chosen before, in place.

    That row holds the covariances of the candidate in `slot` with the first `count` candidates. This subtracts
    factor[k, slot] * factor[k] from it, for each earlier row k.
    """
    stride = factor.shape[1]
    for j in range(0, count, _BLOCK):
        at = step * stride + j
        a, b, c, d = load(factor, at), load(factor, at + _L), load(factor, at + 2 * _L), load(factor, at + 3 * _L)
        for earlier in range(step):
            row = earlier * stride
            entry = splat64(factor.flat[np.uint64(row + slot)])
            a, b = fnma(entry, load(factor, row + j), a), fnma(entry, load(factor, row + j + _L), b)
            c, d = fnma(entry, load(factor, row + j + 2 * _L), c), fnma(entry, load(factor, row + j + 3 * _L), d)
        store(factor, at, a)
        store(factor, at + _L, b)
        store(factor, at + 2 * _L, c)
        store(factor, at + 3 * _L, d)


@helper
def _first_best(shared: np.ndarray, variances: np.ndarray, count: int, least: float, gains: np.ndarray) -> int:
    """Return the slot of the candidate that would most reduce the target's variance; the earliest wins a tie.

    That reduction is shared^2 / variance, where `shared` holds the candidates' conditional covariances with the target,
    and `variances` their conditional variances. It is stored in `gains`. A later candidate must win by more than
    `least`, plus an allowance for rounding. A candidate that is already chosen has a variance of 0, and is skipped.
    """
    zero, taken = splat64(0.0), splat64(-1.0)
    for j in range(0, count, _L):
        covariance, variance = load(shared, j), load(variances, j)
        store(gains, j, where_above(variance, zero, covariance * covariance / variance, taken))
    best, bar = 0, -0.5
    for j in range(count):
        if gains[j] > bar:
            best, bar = j, gains[j] * (1 + _TIED) + least
    return best


@kernel
def most_telling(
    points: np.ndarray, targets: np.ndarray, candidates: np.ndarray, most: int, metrics: np.ndarray,
    cubics: np.ndarray, spans: np.ndarray, sills: np.ndarray, noise: float, in_turn: bool, neighbors: np.ndarray,
) -> None:  # fmt: skip
    """Fill `neighbors` (targets, m) with the most informative of each target's first `most` distinct `candidates`.

    `neighbors` and `candidates` index `points` and are padded with -1, and candidates may repeat. Each point's value
    has independent noise of variance `noise`, besides the terms' covariance. With `in_turn`, each neighbour is the
    candidate that most reduces the target's variance given those already chosen. Otherwise each candidate is scored
    alone, which is quicker and picks the most correlated. The earlier candidate wins a tie.
    """
    m, stride, sill = neighbors.shape[1], (most // _BLOCK + 1) * _BLOCK, 0.0
    for term in range(sills.shape[0]):
        sill += sills[term]
    pool, keys = np.empty(most, np.int32), np.zeros(stride, np.int64)
    seen = np.empty(8 << int(math.log2(most)), np.int32)
    scaled, factor = np.zeros((metrics.shape[0], metrics.shape[1], stride)), np.zeros((m, stride))
    shared, variances, spare = np.zeros(stride), np.zeros(stride), np.zeros(stride)
    for i in range(targets.shape[0]):
        count = _distinct(candidates[i], seen, pool)
        if count <= m:
            for j in range(m):
                neighbors[i, j] = pool[j] if j < count else -1
            continue
        _scale_offsets(points, targets[i], pool[:count], metrics, scaled)
        _covariances(scaled, stride - 1, count, cubics, spans, sills, spare, keys, shared)
        variances[:], left = sill + noise, sill + noise
        for step in range(m):
            slot = _first_best(shared, variances, count, _NOTHING * max(left, noise), spare)
            neighbors[i, step], scale, variances[slot] = pool[slot], 1 / math.sqrt(variances[slot]), 0.0
            if not in_turn:
                continue
            told, row = shared[slot] * scale, factor[step]
            _covariances(scaled, slot, count, cubics, spans, sills, spare, keys, row)
            row[count:] = 0.0
            _less_explained(factor, step, slot, count)
            left -= told * told
            for j in range(0, count, _L):
                entry, before = load(row, j) * splat64(scale), load(variances, j)
                after = fnma(entry, entry, before)
                after = where_above(after, splat64(noise), after, splat64(noise))
                store(row, j, entry)
                store(shared, j, fnma(entry, splat64(told), load(shared, j)))
                store(variances, j, where_above(before, splat64(0.0), after, before))

"""Computes the Vecchia likelihood's sums, their derivatives and the Fisher information, with one factorisation a site.

Let C be the covariance of a site's neighbours N and itself, w its kriging weights, and u = (-w, 1). A change dC gives
the vector g = dC u, which the code calls its pull. The conditional variance v and the weights then move by

    dv = u' g,    dw = inverse(C[N, N]) g[N]

and the site adds dw1' g2[N] / v + dv1 dv2 / (2 v^2) to the information between two changes.

Derivatives are taken in these directions, in order: the nugget; each term's sill (its variance), nu, and log of the
squared scaled distance; and, for each row (term, a, b) of `pairs`, a change that adds the product of the scaled offsets
along axes a and b to that term's squared distance.

Each SIMD lane holds one site, so a vector has one number for each of several sites. `width` is the number of
neighbours, rounded up to an even number, and a row of a flat array is `width + 1` vectors. `neighborhood.py` describes
the workspace `work`.
"""

import math
from typing import Any

import numpy as np

from ablink.kernels import neighborhood as steps
from ablink.kernels.jit import helper, kernel
from ablink.kernels.simd import (
    LANES64,
    fma,
    fnma,
    gather_quads,
    inverse_octave,
    load,
    splat64,
    store,
    total,
    where_above,
)

_L = LANES64


@helper
def _fill_with_slopes(
    metrics: np.ndarray, cubics: np.ndarray, nu_cubics: np.ndarray, spans: np.ndarray, sills: np.ndarray, sill: float,
    width: int, work: np.ndarray, starts: np.ndarray, slopes: np.ndarray,
) -> None:  # fmt: skip
    """Fill the covariance matrix in `work` below its diagonal, and store g = 1 - correlation and its derivatives.

    `slopes` gets four vectors for each term and pair of sites: g, dg/dnu, dg/dlog x and dg/dx, where x is the squared
    scaled distance. `sill` is the sum of the terms' `sills`.
    """
    stride, at = (width + 1) * _L, 0
    rests, squares, keys = (width + steps.RESTS) * stride, (width + steps.SQUARES) * stride, steps.KEYS * stride
    for term in range(sills.shape[0]):
        steps.scale_offsets(metrics, term, width, work)
        low, high = steps.key_bounds(spans, term)
        share, shift = splat64(sills[term]), 4 * (spans[term, 0] - spans[term, 1])
        for i in range(1, width + 1):
            steps.find_keys(i, width, metrics.shape[1], low, high, True, work, starts)
            for j in range(0, i * _L, _L):
                t, square = load(work, rests + j), load(work, squares + j)
                c0, c1, c2, c3 = gather_quads(cubics, starts, keys + j, shift)
                inner = fma(c3, t, c2)
                middle = fma(inner, t, c1)
                value, slope = fma(middle, t, c0), fma(fma(c3, t, inner), t, middle) * inverse_octave(square)
                so_far = splat64(sill) if term == 0 else load(work, i * stride + j)
                store(work, i * stride + j, fnma(share, value, so_far))
                c0, c1, c2, c3 = gather_quads(nu_cubics, starts, keys + j, shift)
                store(slopes, at, value)
                store(slopes, at + _L, fma(fma(fma(c3, t, c2), t, c1), t, c0))
                store(slopes, at + 2 * _L, slope * square)
                store(slopes, at + 3 * _L, slope)
                at += 4 * _L


@helper
def _pull_term(
    slopes: np.ndarray, at: int, share: float, u: np.ndarray, width: int, pulls: np.ndarray, first: int
) -> None:
    """Compute dC u for three changes to one term: in its sill, in its nu, and in the log of its squared distances.

    The results fill three rows of `pulls`, from index `first` on. The term's part of `slopes`, which
    `_fill_with_slopes` made, starts at index `at`, and `share` is the term's sill.
    """
    stride, zero = (width + 1) * _L, splat64(0.0)
    second, third, whole = first + stride, first + 2 * stride, zero
    for i in range(0, stride, _L):
        u_i, a, b, c = load(u, i), zero, zero, zero
        whole = whole + u_i
        for j in range(0, i, _L):
            u_j, p, q, r = load(u, j), load(slopes, at), load(slopes, at + _L), load(slopes, at + 2 * _L)
            a, b, c = fma(p, u_j, a), fma(q, u_j, b), fma(r, u_j, c)
            store(pulls, first + j, fma(p, u_i, load(pulls, first + j)))
            store(pulls, second + j, fma(q, u_i, load(pulls, second + j)))
            store(pulls, third + j, fma(r, u_i, load(pulls, third + j)))
            at += 4 * _L
        store(pulls, first + i, a)
        store(pulls, second + i, b)
        store(pulls, third + i, c)
    for i in range(0, stride, _L):
        store(pulls, first + i, whole - load(pulls, first + i))
        store(pulls, second + i, splat64(-share) * load(pulls, second + i))
        store(pulls, third + i, splat64(-share) * load(pulls, third + i))


@helper
def _pull_pair(
    slopes: np.ndarray, at: int, share: float, a: int, b: int, u: np.ndarray, width: int, work: np.ndarray,
    pulls: np.ndarray, first: int,
) -> None:  # fmt: skip
    """Fill the row of `pulls` at `first` with dC u for a change in one term's metric, along the axes a and b.

    The change adds the product of the scaled offsets along those axes to each squared distance. The term's part of
    `slopes` starts at index `at`, and `share` is the term's sill.
    """
    stride = (width + 1) * _L
    x, y = (width + steps.SCALED + a) * stride, (width + steps.SCALED + b) * stride
    for i in range(0, stride, _L):
        u_i, xi, yi, pull = load(u, i), load(work, x + i), load(work, y + i), splat64(0.0)
        for j in range(0, i, _L):
            change = load(slopes, at + 3 * _L) * (load(work, x + j) - xi) * (load(work, y + j) - yi)
            pull = fma(change, load(u, j), pull)
            store(pulls, first + j, fma(change, u_i, load(pulls, first + j)))
            at += 4 * _L
        store(pulls, first + i, pull)
    for i in range(0, stride, _L):
        store(pulls, first + i, splat64(-share) * load(pulls, first + i))


@helper
def _load_four(rows: np.ndarray, at: int, stride: int) -> tuple[Any, Any, Any, Any]:
    return load(rows, at), load(rows, at + stride), load(rows, at + 2 * stride), load(rows, at + 3 * stride)


@helper
def _store_four(rows: np.ndarray, at: int, stride: int, four: tuple[Any, Any, Any, Any]) -> None:
    store(rows, at, four[0])
    store(rows, at + stride, four[1])
    store(rows, at + 2 * stride, four[2])
    store(rows, at + 3 * stride, four[3])


@helper
def _four_dots(
    rows: np.ndarray, first: int, stride: int, other: np.ndarray, at: int, step: int, count: int
) -> tuple[Any, Any, Any, Any]:
    """Return the dot products of each of four sequences in `rows` with one sequence in `other`, lane by lane.

    A sequence is `count` SIMD vectors. Sequence k of `rows` is contiguous, and starts at index `first + k * stride`.
    The vectors of `other` start at index `at`, and lie `step` apart.
    """
    a = b = c = d = splat64(0.0)
    for j in range(count):
        entry = load(other, at + j * step)
        p, q, r, s = _load_four(rows, first + j * _L, stride)
        a, b, c, d = fma(entry, p, a), fma(entry, q, b), fma(entry, r, c), fma(entry, s, d)
    return a, b, c, d


@helper
def _solve_four(pulls: np.ndarray, first: int, width: int, work: np.ndarray, moves: np.ndarray) -> None:
    """Compute the kriging weights' derivatives, dw = inverse(C[N, N]) g[N], for four directions of change at once.

    The four vectors g are the rows of `pulls` from index `first` on, and the results fill the same rows of `moves`.
    `work` holds the L D L' factorisation of C.
    """
    stride = (width + 1) * _L
    for i in range(width):
        a, b, c, d = _four_dots(moves, first, stride, work, i * stride, _L, i)
        p, q, r, s = _load_four(pulls, first + i * _L, stride)
        _store_four(moves, first + i * _L, stride, (p - a, q - b, r - c, s - d))
    for i in range(width - 1, -1, -1):
        at, inverse = first + i * _L, load(work, (width + steps.INVERSE) * stride + i * _L)
        a, b, c, d = _four_dots(moves, at + _L, stride, work, (i + 1) * stride + i * _L, stride, width - 1 - i)
        p, q, r, s = _load_four(moves, at, stride)
        _store_four(moves, at, stride, (p * inverse - a, q * inverse - b, r * inverse - c, s * inverse - d))


@helper
def _add_to(sums: np.ndarray, index: int, a: Any, b: Any) -> None:
    """Add a * b, lane by lane, to SIMD vector number `index` of the flat array `sums`."""
    store(sums, index * _L, fma(a, b, load(sums, index * _L)))


@kernel
def differentiate(
    points: np.ndarray,
    values: np.ndarray,
    first_site: int,
    neighbors: np.ndarray,
    metrics: np.ndarray,
    cubics: np.ndarray,
    spans: np.ndarray,
    sills: np.ndarray,
    nu_cubics: np.ndarray,
    pairs: np.ndarray,
    noise: tuple[float, float, np.ndarray],
    target_noise: np.ndarray,
    noise_slopes: np.ndarray,
    work: np.ndarray,
    starts: np.ndarray,
    log_determinants: np.ndarray,
    grams: np.ndarray,
    information: np.ndarray,
) -> float:
    """Compute the likelihood's sums and their derivatives over the sites from `first_site` on.

    Returns the smallest pivot of the factorisations, which is near zero if a covariance matrix is singular. The
    arguments are mostly those of `vecchia.condition`. `nu_cubics` is the derivative of the correlation tables `cubics`
    with respect to nu, and `noise_slopes` that of the points' noise variances with respect to the nugget.

    With v a site's conditional variance and e its kriging residuals, `log_determinants` (1 + directions,) gets the sum
    of log v, and then its derivative in each direction. `grams` (1 + directions, columns, columns) gets the same for e
    e' / v, except that the caller must add each matrix to its transpose. `information` (directions, directions) gets
    the lower triangle of the Fisher information.
    """
    count, m = neighbors.shape
    width, terms, directions, size = m + m % 2, sills.shape[0], information.shape[0], grams.shape[1]
    stride, padded, fours = (width + 1) * _L, -(-size // 4) * 4, -(-directions // 4) * 4
    triangle, spare = 2 * width * stride, (width + steps.SPARE) * stride
    slopes, u, gathered = np.empty(terms * triangle), np.empty(stride), np.empty(4 * stride)
    pulls, moves = np.zeros(fours * stride), np.zeros(fours * stride)
    variance_moves, crosses, residuals = np.empty(fours * _L), np.empty(4 * _L), np.empty(padded * _L)
    mean_moves, gram_sums = np.empty(padded * fours * _L), np.zeros(grams.size * _L)
    log_sums, information_sums = np.zeros(fours * _L), np.zeros(fours * fours * _L)
    targets, unscaled = points[first_site : first_site + count], np.ones(1)
    smallest, half, sill, log_determinant = splat64(1.0), splat64(0.5), 0.0, 0.0
    for term in range(terms):
        sill += sills[term]

    for block in range(0, count, _L):
        steps.gather_offsets(
            points, values.shape[1], targets, neighbors, unscaled, block, metrics.shape[1], work, starts
        )
        steps.fill_diagonal(sill, noise, target_noise, block, width, work, starts)
        _fill_with_slopes(metrics, cubics, nu_cubics, spans, sills, sill, width, work, starts, slopes)
        pivot = steps.factor(width, work)
        variance = steps.solve_weights(width, work)
        smallest = where_above(pivot, smallest, smallest, pivot)
        smallest = where_above(variance, smallest, smallest, variance)

        steps.spread(0.0, 1.0, noise_slopes, width, starts, pulls, 0, _L)
        store(work, spare, variance)
        product = 1.0
        for lane in range(_L):  # lanes past the last site repeat it, and count for nothing
            site, counted = first_site + min(block + lane, count - 1), block + lane < count
            product *= work[spare + lane] if counted else 1.0
            work[spare + lane] = 1.0 if counted else 0.0
            pulls[width * _L + lane] = noise_slopes[min(site, noise_slopes.shape[0] - 1)]
            starts[steps.VALUE_STARTS * stride + width * _L + lane] = site * values.shape[1]
        log_determinant += math.log(product)
        precision = load(work, spare) / variance
        for j in range(0, width * _L, _L):
            store(u, j, splat64(0.0) - load(work, width * stride + j))
            store(pulls, j, load(pulls, j) * load(u, j))
        store(u, width * _L, splat64(1.0))

        for term in range(terms):
            _pull_term(slopes, term * triangle, sills[term], u, width, pulls, (1 + 3 * term) * stride)
        for pair in range(pairs.shape[0]):
            term, first = pairs[pair, 0], (1 + 3 * terms + pair) * stride
            if terms > 1 and (pair == 0 or pairs[pair - 1, 0] != term):
                steps.scale_offsets(metrics, term, width, work)
            _pull_pair(
                slopes, term * triangle, sills[term], pairs[pair, 1], pairs[pair, 2], u, width, work, pulls, first
            )
        for k in range(0, fours, 4):
            _solve_four(pulls, k * stride, width, work, moves)
            a, b, c, d = _four_dots(pulls, k * stride, stride, u, 0, _L, width + 1)
            _store_four(variance_moves, k * _L, _L, (a * precision, b * precision, c * precision, d * precision))
        for k in range(directions):
            relative = load(variance_moves, k * _L)
            store(log_sums, k * _L, load(log_sums, k * _L) + relative)
            for other in range(k + 1):
                if other % 4 == 0:
                    _store_four(crosses, 0, _L, _four_dots(moves, other * stride, stride, pulls, k * stride, _L, width))
                _add_to(information_sums, k * fours + other, load(crosses, other % 4 * _L), precision)
                _add_to(information_sums, k * fours + other, half * relative, load(variance_moves, other * _L))

        for copy in range(0, values.shape[1], padded):
            for column in range(0, size, 4):
                for j in range(0, stride, _L):
                    _store_four(
                        gathered,
                        j,
                        stride,
                        gather_quads(values, starts, steps.VALUE_STARTS * stride + j, copy + column),
                    )
                _store_four(residuals, column * _L, _L, _four_dots(gathered, 0, stride, u, 0, _L, width + 1))
                for variable in range(column, min(column + 4, size)):
                    for k in range(0, fours, 4):
                        dots = _four_dots(moves, k * stride, stride, gathered, (variable - column) * stride, _L, width)
                        _store_four(mean_moves, (variable * fours + k) * _L, _L, dots)
            for row in range(size):
                halved = half * load(residuals, row * _L)
                for k in range(-1, directions):
                    if k < 0:
                        left = halved * precision
                    else:
                        moved = fma(halved, load(variance_moves, k * _L), load(mean_moves, (row * fours + k) * _L))
                        left = splat64(0.0) - moved * precision
                    for column in range(size):
                        _add_to(gram_sums, ((k + 1) * size + row) * size + column, left, load(residuals, column * _L))

    copies = values.shape[1] // padded
    log_determinants[0] = copies * log_determinant
    for k in range(directions):
        log_determinants[k + 1] = copies * total(load(log_sums, k * _L))
        for other in range(k + 1):
            information[k, other] = copies * total(load(information_sums, (k * fours + other) * _L))
    for k in range(directions + 1):
        for row in range(size):
            for column in range(size):
                grams[k, row, column] = total(load(gram_sums, ((k * size + row) * size + column) * _L))
    return steps.least_lane(smallest, width, work)

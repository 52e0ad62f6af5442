"""A field's posterior precision, Q + diag(W), and its incomplete factor on the pattern of Vecchia's Q.

Both have one form: site i, less its `weights` times its `neighbors`, has a precision of its own. Sites are numbered so
that neighbours come earlier. Each row of neighbours ascends, and is padded in front with site 0 and a weight of 0.
"""

import math
from typing import Any

import numpy as np

from ablink.kernels.jit import helper, kernel
from ablink.kernels.simd import LANES64, fma, fnma, load, splat64, store, total, where_above

SPARE_SLOTS = 9  # after a row's m entries, for the pairs that the pattern lacks; with fewer, their sums queue up
_L = LANES64

Factor = tuple[np.ndarray, np.ndarray]
"""The weights (n, m), and each site's precision."""


@kernel
def ancestors_first(neighbors: np.ndarray, order: np.ndarray) -> None:
    """Fill `order` with the sites in their own sequence, which is kind to the cache, but each after its neighbours."""
    n, m = neighbors.shape
    seen, path, done = np.zeros(n, np.int64), np.empty(n, np.int64), 0
    for first in range(n):
        path[0] = first
        depth = 0 if seen[first] == 0 else -1
        while depth >= 0:
            site = path[depth]
            seen[site] += 1
            if seen[site] > m:
                order[done] = site
                done, depth = done + 1, depth - 1
                continue
            parent = neighbors[site, seen[site] - 1]
            if parent >= 0 and seen[parent] == 0:
                depth += 1
                path[depth] = parent


@kernel
def find_slots(neighbors: np.ndarray, first: int, slots: np.ndarray) -> None:
    """For each pair of neighbours of the sites from `first` on, where the later one lists the earlier.

    Here padding is -1.
    """
    m = neighbors.shape[1]
    where = np.empty(neighbors.shape[0] + 1, np.int16)
    where[:] = -1
    for i in range(slots.shape[0]):
        own, pair = neighbors[first + i], 0
        for a in range(m):
            where[own[a] + 1] = a
        where[0] = -1
        for a in range(1, m):
            for b in range(a):
                slots[i, pair + b] = m + b % SPARE_SLOTS
            for slot in range(m if own[a] >= 0 else 0):
                found = where[neighbors[own[a], slot] + 1]
                if found >= 0:
                    slots[i, pair + found] = slot
            pair += a
        for a in range(m):
            where[own[a] + 1] = -1


@kernel
def factorise(
    neighbors: np.ndarray, slots: np.ndarray, prior: Factor, added: np.ndarray, work: np.ndarray, posterior: Factor
) -> int:
    """Eliminate the sites from the last to the first; returns how many pivots had to be raised.

    `work` holds what the later sites have added to each row of Q, with the diagonal last.
    """
    (n, m), (weights, precisions), (factor, pivots) = neighbors.shape, prior, posterior
    work[:] = 0.0
    raised = 0
    for i in range(n - 1, -1, -1):
        own, w, v, listed = work[i], weights[i], factor[i], slots[i]
        extra = own[m + SPARE_SLOTS]
        if not extra >= -0.5 * precisions[i]:
            extra, raised = 0.0, raised + 1
            own[:] = 0.0
        pivots[i] = pivot = precisions[i] + extra + added[i]
        inverse, pair = 1 / pivot, np.uint64(0)
        for a in range(m):
            v[a] = (precisions[i] * w[a] - own[a]) * inverse
        for a in range(m):
            row, before, after = work[neighbors[i, a]], precisions[i] * w[a], pivot * v[a]
            for b in range(np.uint64(a)):
                row[listed[pair + b]] += before * w[b] - after * v[b]
            row[m + SPARE_SLOTS] += before * w[a] - after * v[a]
            pair += np.uint64(a)
    return raised


@helper
def _times_block(
    near: np.ndarray, listed: np.ndarray, covariances: np.ndarray, vector: np.ndarray, product: np.ndarray
) -> float:
    """The covariance of the sites `near` times a vector; returns that vector's variance."""
    m, pair = near.shape[0], np.uint64(0)
    for a in range(m):
        row, own = covariances[near[a]], vector[a]
        dot = row[m + SPARE_SLOTS] * own
        for b in range(np.uint64(a)):
            entry = row[listed[pair + b]]
            dot += entry * vector[b]
            product[b] += entry * own
        product[a] = dot
        pair += np.uint64(a)
    variance = 0.0
    for a in range(m):
        variance += product[a] * vector[a]
    return variance


@kernel
def invert(neighbors: np.ndarray, slots: np.ndarray, posterior: Factor, covariances: np.ndarray) -> None:
    """The inverse on the pattern, laid out like `factorise`'s work: the derivative of that log-determinant."""
    (n, m), (factor, pivots) = neighbors.shape, posterior
    covariances[0], product = 0.0, np.empty(m)
    for i in range(n):
        variance = 1 / pivots[i] + _times_block(neighbors[i], slots[i], covariances, factor[i], product)
        for a in range(m):
            covariances[i, a] = product[a]
        for a in range(m, m + SPARE_SLOTS):
            covariances[i, a] = 0.0
        covariances[i, m + SPARE_SLOTS] = variance


@kernel
def sensitivities(
    neighbors: np.ndarray, slots: np.ndarray, prior: Factor, posterior: Factor, covariances: np.ndarray,
    fields: np.ndarray, first: int, slopes: Factor,
) -> None:  # fmt: skip
    """The evidence's derivatives for the prior's weights and log-precisions, at the sites from `first` on.

    The columns of `fields` are the posterior mean, and any directions of variance that `covariances` leaves out.
    """
    m, (weights, precisions), (factor, pivots), (by_weight, by_log) = neighbors.shape[1], prior, posterior, slopes
    gap, product = np.empty(m), np.empty(m)
    for k in range(by_log.shape[0]):
        i = first + k
        for a in range(m):
            gap[a] = factor[i, a] - weights[i, a]
        square = 1 / pivots[i] + _times_block(neighbors[i], slots[i], covariances, gap, product)
        for column in range(fields.shape[1]):
            innovation = fields[i, column]
            for a in range(m):
                innovation -= weights[i, a] * fields[neighbors[i, a], column]
            for a in range(m):
                product[a] += innovation * fields[neighbors[i, a], column]
            square += innovation * innovation
        for a in range(m):
            by_weight[k, a] = precisions[i] * product[a]
        by_log[k] = (1 - precisions[i] * square) / 2


@kernel
def mean_change(
    neighbors: np.ndarray, prior: Factor, other: Factor, slopes: Factor, mean: np.ndarray, change: np.ndarray
) -> float:
    """For a small step from the `prior` to an `other`: the evidence's rise, by its `sensitivities`.

    `change` gets the covariance's change times Q times the `mean`, of which the average information is made.
    """
    (n, m), (weights, precisions), (moved, rescaled), (by_weight, by_log) = neighbors.shape, prior, other, slopes
    forces, rise = np.zeros(n), 0.0
    for i in range(n - 1, -1, -1):
        near, innovation, shift, stretch = neighbors[i], mean[i], 0.0, math.log(rescaled[i] / precisions[i])
        rise += by_log[i] * stretch
        for a in range(m):
            innovation -= weights[i, a] * mean[near[a]]
            shift += (moved[i, a] - weights[i, a]) * mean[near[a]]
            rise += (moved[i, a] - weights[i, a]) * by_weight[i, a]
        force, pull = forces[i], precisions[i] * innovation
        for a in range(m):
            forces[near[a]] += weights[i, a] * force + (moved[i, a] - weights[i, a]) * pull
        change[i] = force / precisions[i] + shift - stretch * innovation
    for i in range(1, n):
        value = change[i]
        for a in range(m):
            value += weights[i, a] * change[neighbors[i, a]]
        change[i] = value
    return rise


@helper
def _weighted(near: np.ndarray, first: np.ndarray, second: np.ndarray, values: np.ndarray) -> tuple[Any, Any]:
    one = other = splat64(0.0)
    for a in range(near.shape[0]):
        value = load(values, near[a] * _L)
        one, other = fma(splat64(first[a]), value, one), fma(splat64(second[a]), value, other)
    return one, other


@helper
def _pulled_back(
    neighbors: np.ndarray, weights: np.ndarray, factor: np.ndarray, sds: np.ndarray, pulls: np.ndarray,
    forces: np.ndarray,
) -> None:  # fmt: skip
    """Turn `forces` on the sites, and the prior's `pulls` on their innovations, into forces on whitened values."""
    for i in range(neighbors.shape[0] - 1, -1, -1):
        pull = load(pulls, i * _L)
        force = load(forces, i * _L) + pull
        for a in range(neighbors.shape[1]):
            at = neighbors[i, a] * _L
            store(forces, at, fnma(splat64(weights[i, a]), pull, fma(splat64(factor[i, a]), force, load(forces, at))))
        store(forces, i * _L, force * splat64(sds[i]))


@kernel
def solve(
    neighbors: np.ndarray, prior: Factor, added: np.ndarray, posterior: Factor, right: np.ndarray, tolerance: float,
    most: int, solution: np.ndarray, innovations: np.ndarray,
) -> float:  # fmt: skip
    """Improve `solution` (n, lanes) by at most so many conjugate gradients, and fill in its `innovations`.

    Returns what is left of the squared error, in posterior sds and over all lanes.
    """
    n, (weights, precisions), (factor, pivots) = neighbors.shape[0], prior, posterior
    sds, zero, tiny = 1 / np.sqrt(pivots), splat64(0.0), splat64(1e-200)
    residuals, directions, field = np.empty(n * _L), np.zeros(n * _L), np.zeros(n * _L)
    steps, pulls, forces = np.empty(n * _L), np.empty(n * _L), np.empty(n * _L)
    for i in range(n):
        value = load(solution, i * _L)
        innovation = value - _weighted(neighbors[i], weights[i], weights[i], solution)[0]
        store(innovations, i * _L, innovation)
        store(pulls, i * _L, splat64(-precisions[i]) * innovation)
        store(residuals, i * _L, fnma(splat64(added[i]), value, load(right, i * _L)))
    _pulled_back(neighbors, weights, factor, sds, pulls, residuals)

    previous = left = zero
    for at in range(0, n * _L, _L):
        left = fma(load(residuals, at), load(residuals, at), left)
    for _ in range(most):
        if not total(left) > tolerance:
            break
        carried, curvature = where_above(previous, tiny, left / previous, zero), zero
        for i in range(n):
            at = i * _L
            direction = fma(carried, load(directions, at), load(residuals, at))
            expected, value = _weighted(neighbors[i], weights[i], factor[i], field)
            value = fma(splat64(sds[i]), direction, value)
            step = value - expected
            pull, force = splat64(precisions[i]) * step, splat64(added[i]) * value
            store(directions, at, direction)
            store(field, at, value)
            store(steps, at, step)
            store(pulls, at, pull)
            store(forces, at, force)
            curvature = fma(pull, step, fma(force, value, curvature))
        _pulled_back(neighbors, weights, factor, sds, pulls, forces)
        length, previous, left = where_above(curvature, tiny, left / curvature, zero), left, zero
        for at in range(0, n * _L, _L):
            store(solution, at, fma(length, load(field, at), load(solution, at)))
            store(innovations, at, fma(length, load(steps, at), load(innovations, at)))
            residual = fnma(length, load(forces, at), load(residuals, at))
            store(residuals, at, residual)
            left = fma(residual, residual, left)
    return total(left)

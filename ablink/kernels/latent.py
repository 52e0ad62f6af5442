"""Factorises, inverts and solves with a latent field's posterior precision, given Gaussian pseudo-observations.

Vecchia's prior precision is Q = (I - A)' diag(d) (I - A), where row i of A holds site i's weights on its neighbours,
and d is one over the conditional variances. (I - A) f is called the innovations of a field f. The pseudo-observations
add their precisions, `added`, to the diagonal. An incomplete factorisation gives Q + diag(added) approximately the same
form, on the same neighbours, so the `prior` and the `posterior` are each a `Factor`: the pair (weights of A, d). The
evidence is the marginal likelihood, with the field integrated out.

Sites are numbered so that neighbours come earlier. Each row of `neighbors` (n, m) ascends, and is padded in front with
site 0 and a weight of 0.
"""

import math
from typing import Any

import numpy as np

from ablink.kernels.jit import helper, kernel
from ablink.kernels.simd import LANES64, fma, fnma, load, splat64, store, total, where_above

SPARE_SLOTS = 9  # after a row's m entries, for the pairs that the pattern lacks; with fewer, their sums queue up
_L = LANES64

Factor = tuple[np.ndarray, np.ndarray]
"""The precision matrix (I - A)' diag(d) (I - A), as the weights (n, m) that make up A, and the precisions d (n,)."""


@kernel
def ancestors_first(neighbors: np.ndarray, order: np.ndarray) -> None:
    """Fill `order` with the sites, each after all its `neighbors` (n, m), which are padded with -1.

    As far as that allows, the sites keep their present order, which makes good use of the processor's cache.
    """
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
    """Fill `slots` (sites, m (m - 1) / 2) with the column in which the factor stores each pair of a site's neighbours.

    The rows are for the sites from `first` on. A pair is stored in the row of its later member, and its column is the
    position of the earlier member among the later one's neighbours. If it is not among them, the pair gets one of the
    SPARE_SLOTS columns from m on, which are no part of the factor. Here `neighbors` is padded with -1.
    """
    m = neighbors.shape[1]
    where = np.empty(neighbors.shape[0] + 1, np.int16)
    where[:] = -1
    for i in range(slots.shape[0]):
        near, pair = neighbors[first + i], 0
        for a in range(m):
            where[near[a] + 1] = a
        where[0] = -1
        for a in range(1, m):
            for b in range(a):
                slots[i, pair + b] = m + b % SPARE_SLOTS
            for slot in range(m if near[a] >= 0 else 0):
                position = where[neighbors[near[a], slot] + 1]
                if position >= 0:
                    slots[i, pair + position] = slot
            pair += a
        for a in range(m):
            where[near[a] + 1] = -1


@kernel
def factorise(
    neighbors: np.ndarray, slots: np.ndarray, prior: Factor, added: np.ndarray, work: np.ndarray, posterior: Factor
) -> int:
    """Fill `posterior` with the incomplete factor of Q + diag(added), by eliminating sites from the last to the first.

    If the updates from later sites would reduce a site's pivot by more than half of its prior precision, they are
    dropped. Returns the number of sites at which that happened. `slots` comes from `find_slots`. `work` (n, m +
    SPARE_SLOTS + 1) accumulates what the later sites add to each row of Q, with the diagonal entry last.
    """
    (n, m), (weights, precisions), (factor, pivots) = neighbors.shape, prior, posterior
    work[:] = 0.0
    raised = 0
    for i in range(n - 1, -1, -1):
        updates, w, v, listed = work[i], weights[i], factor[i], slots[i]
        extra = updates[m + SPARE_SLOTS]
        if not extra >= -0.5 * precisions[i]:
            extra, raised = 0.0, raised + 1
            updates[:] = 0.0
        pivots[i] = pivot = precisions[i] + extra + added[i]
        inverse, pair = 1 / pivot, np.uint64(0)
        for a in range(m):
            v[a] = (precisions[i] * w[a] - updates[a]) * inverse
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
    """Fill `product` with S @ vector and return vector' S vector, for the posterior covariance S of the sites `near`.

    `listed` is the row of `find_slots` that locates their pairs in `covariances`.
    """
    m, pair = near.shape[0], np.uint64(0)
    for a in range(m):
        row, multiplier = covariances[near[a]], vector[a]
        dot = row[m + SPARE_SLOTS] * multiplier
        for b in range(np.uint64(a)):
            entry = row[listed[pair + b]]
            dot += entry * vector[b]
            product[b] += entry * multiplier
        product[a] = dot
        pair += np.uint64(a)
    variance = 0.0
    for a in range(m):
        variance += product[a] * vector[a]
    return variance


@kernel
def invert(neighbors: np.ndarray, slots: np.ndarray, posterior: Factor, covariances: np.ndarray) -> None:
    """Fill `covariances` (n, m + SPARE_SLOTS + 1) with each site's posterior covariances with its neighbours.

    Those fill the first m columns. The next SPARE_SLOTS columns get 0, and the last gets the site's own variance. These
    entries of the inverse precision, computed only where the factor has entries, are the exact derivative of the
    log-determinant that `factorise` gives. `slots` comes from `find_slots`.
    """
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
    """Fill `slopes` with the log-evidence's derivatives with respect to the prior's weights and log-precisions.

    `slopes` is a pair of arrays, (sites, m) for the weights and (sites,) for log d, for the sites from `first` on.
    `covariances` comes from `invert`. One column of `fields` (n, k) is the posterior mean. Any others are vectors u
    whose outer products u u' make up the posterior covariance that `covariances` leaves out.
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
    """Return the first-order change in the log-evidence when the `prior` is replaced by a nearby prior, `other`.

    `slopes` comes from `sensitivities`, and `mean` (n,) is the field's posterior mean. `change` (n,) gets dK Q mean,
    where dK is the change in the prior covariance. That vector is the "working variate" from which the average
    information, an approximation to the Fisher information, is computed.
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
    """Return `first @ values[near]` and `second @ values[near]` as two SIMD vectors. `values` is (n, lanes)."""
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
    """Replace `forces` (n, lanes) by R' (forces + (I - A)' pulls), which is a gradient in whitened coordinates.

    On entry, `forces` is a gradient with respect to the field, and `pulls` one with respect to its innovations. A holds
    the prior's `weights`, and `factor` the posterior's. R = inverse(I - factor) diag(sds) turns whitened values into a
    field, and R R' is the approximate posterior covariance.
    """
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
    """Solve (Q + diag(added)) x = `right` by conjugate gradients, with the `posterior` factor as the preconditioner.

    `right`, `solution` and `innovations` are (n, lanes), with one linear system in each SIMD lane. `solution` holds a
    first guess, and is overwritten with x; `innovations` gets (I - A) x. Returns the remaining squared error of x,
    measured in posterior sds and summed over the lanes. The iterations stop when that falls to `tolerance`, or after
    `most` of them.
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

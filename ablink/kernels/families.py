"""Integrates a family's likelihood for expectation propagation, and takes the leapfrog steps of HMC on its field.

A data row with the count y has the log-likelihood l(t) = y t - size b(t), with b(t) = log(1 + exp(t)), where t is its
shifted linear predictor. For a binomial, the size is the number of trials. An infinite size stands for Poisson's l(t) =
y t - b(t), with b(t) = exp(t). `_data/families.py` puts each family in this form.

The state of Hamiltonian Monte Carlo (HMC) is one vector: a whitened value of the latent field for each of n sites, and
then p regression coefficients. A `System` holds the arrays that define the state's posterior density, and the energy is
minus the log of that density.
"""

import math
from typing import Any

import numpy as np

from ablink.kernels.jit import helper, kernel
from ablink.kernels.latent import Factor
from ablink.kernels.simd import LANES64, fma, load, splat64, total

_NEGLIGIBLE = 1e-8  # the quadrature stops where the integrand falls to this share of its value at the peak
_MOST_NODES = 20_000  # of the quadrature, on each side of the peak
_L, _ONE = LANES64, np.uint64(1)

System = tuple[np.ndarray, np.ndarray, Factor, Factor, np.ndarray, np.ndarray]
"""The posterior density that HMC samples, as (y, sizes, (weights, precisions), (factor, sds), innovations, predictors).

A state is n whitened values z, one for each site, and then p coefficients c. With N(i) the neighbours of site i,

    f[i] = sds[i] z[i] + factor[i] . f[N(i)]                          the field, less a part that is linear in (c, 1)
    e[i] = f[i] - weights[i] . f[N(i)] + ((c, 1) @ innovations)[i]    its innovations under the prior
    t[r] = f[node of r] + ((c, 1) @ predictors)[r]                    the linear predictor of data row r

and minus the log-density is sum(precisions e^2) / 2 - sum(l(t)). `predictors` is (p + 1, rows) and `innovations` is
(p + 1, n + p). Its last p columns give the coefficients' prior, as entries of e with no f and a precision of 1.
"""


@helper
def _terms(y: float, size: float, t: float) -> tuple[float, float, float]:
    """Return one row's log-likelihood l(t), its derivative l'(t), and b(t), as the module defines them."""
    if size == math.inf:
        mean = math.exp(min(t, 700.0))
        return y * t - mean, y - mean, mean
    small = math.exp(-abs(t))
    rest, lesser = math.log1p(small), small / (1 + small)
    if t > 0:
        return (y - size) * t - size * rest, y - size + size * lesser, t + rest
    return y * t - size * rest, y - size * lesser, rest


@helper
def _slope(y: float, size: float, t: float) -> float:
    """Return the derivative of one row's log-likelihood with respect to t."""
    if size == math.inf:
        return y - math.exp(min(t, 700.0))
    return y - size / (1 + math.exp(min(-t, 700.0)))


@helper
def _peak(y: float, size: float, mean: float, variance: float, hint: float) -> tuple[float, float]:
    """Return roughly the mode of l(t) + log N(t; mean, variance), and minus the second derivative there.

    It uses Newton's method from `hint`, and bisects a bracket where that would fail.
    """
    low, high = mean + variance * (y - size), mean + variance * y
    if size == math.inf:
        low, high = min(mean - variance, 0.0), min(high, math.log(y + 1 + max(mean, 0.0) / variance))
    t, last, curvature = min(max(hint, low), high), math.inf, 1 / variance
    for _ in range(200):
        expected = y - _slope(y, size, t)
        curvature = 1 / variance + expected * (1 - expected / size)
        step = (y - expected - (t - mean) / variance) / curvature
        if not step * step * curvature > 0.01:
            break
        low, high = (t, high) if step > 0 else (low, t)
        if not (low <= t + step <= high and abs(step) < last / 2):
            step = (low + high) / 2 - t
        t, last = t + step, abs(step)
    return t, curvature


@helper
def _add_node(sums: np.ndarray, weight: float, offset: float, slope: float) -> None:
    """Add one quadrature node's `weight` times 1, offset, offset^2, slope and offset * slope to `sums[:5]`.

    `offset` is the node's t less the t at the centre of the quadrature, and `slope` is l'(t) less its value there.
    """
    sums[0] += weight
    sums[1] += weight * offset
    sums[2] += weight * offset * offset
    sums[3] += weight * slope
    sums[4] += weight * offset * slope


@helper
def _add_side(
    y: float, size: float, centre: float, away: float, variance: float, step: float, sums: np.ndarray
) -> None:
    """Add to `sums` the quadrature nodes on one side of `centre`, for integrals of exp(l(t)) N(t; mean, variance).

    The nodes are t = centre + k * step, for k = 1, 2, ..., until their weights are negligible. A node's weight is that
    integrand divided by its value at the centre, and `away` is centre - mean. `sums[:5]` gets the weighted sums of
    `_add_node`, in which the slope is l'(t) - l'(centre), and `sums[5]` the weighted sum of b(t).
    """
    top, top_slope, _ = _terms(y, size, centre)
    for node in range(1, _MOST_NODES):
        offset = node * step
        value, slope, part = _terms(y, size, centre + offset)
        weight = math.exp(value - top - offset * (away + offset / 2) / variance)
        if not weight > _NEGLIGIBLE:
            break
        _add_node(sums, weight, offset, slope - top_slope)
        sums[5] += weight * part


@helper
def _add_binary_side(sign: float, centre: float, away: float, variance: float, step: float, sums: np.ndarray) -> None:
    """Add to `sums` the quadrature nodes on one side of `centre`, as `_add_side` does, for a 0 or 1 response y.

    `sign` is 2 y - 1, and the sum of b(t) in `sums[5]` is not updated. Such a response can need hundreds of nodes, so
    here running products replace the exponentials at each node.
    """
    against, growth = math.exp(-sign * centre), math.exp(-sign * step)
    normal, top = 1 + against, against / (1 + against)
    ratio, shrinkage = math.exp(-step * (away + step / 2) / variance), math.exp(-step * step / variance)
    for node in range(1, _MOST_NODES):
        against, normal, ratio = against * growth, normal * ratio, ratio * shrinkage
        likelihood = 1 / (1 + against)
        if not normal * likelihood > _NEGLIGIBLE:
            break
        _add_node(sums, normal * likelihood, node * step, sign * (against * likelihood - top))


@kernel
def tilt(
    y: np.ndarray, sizes: np.ndarray, means: np.ndarray, variances: np.ndarray, hints: np.ndarray, in_full: bool,
    moments: np.ndarray,
) -> None:  # fmt: skip
    """Fill `moments` (rows, 5) with moments of each row's tilted distribution, exp(l(t)) N(t; mean, variance) / Z.

    Expectation propagation makes its pseudo-observations from these. The columns are

        log Z,   E[t],   E[l'(t)],   -Cov(t, l'(t)) / Var(t),   E[b(t)]

    and the last is valid only if `in_full`. The integrals use the trapezoid rule, outwards from the mode, for which
    `hints` are first guesses.
    """
    sums = np.empty(6)
    for i in range(y.shape[0]):
        count, size, variance = y[i], sizes[i], max(variances[i], 1e-16)
        centre, curvature = _peak(count, size, means[i], variance, hints[i])
        # The step follows the peak's width, but must also resolve the bend of the link.
        step, away = 1 / math.sqrt(curvature / 1.3 + (0.7 if size == 1 else 2.0)), centre - means[i]
        top, top_slope, sums[5] = _terms(count, size, centre)
        sums[0], sums[1], sums[2], sums[3], sums[4] = 1.0, 0.0, 0.0, 0.0, 0.0
        for side in (-step, step):
            if size == 1 and abs(centre) < 300 and not in_full:
                _add_binary_side(2 * count - 1, centre, away, variance, side, sums)
            else:
                _add_side(count, size, centre, away, variance, side, sums)
        mass = sums[0]
        offset, slope = sums[1] / mass, sums[3] / mass
        moments[i, 0] = top - away * away / (2 * variance) + math.log(mass * step / math.sqrt(2 * math.pi * variance))
        moments[i, 1], moments[i, 2], moments[i, 4] = centre + offset, top_slope + slope, sums[5] / mass
        moments[i, 3] = max(offset * slope - sums[4] / mass, 0.0) / (sums[2] / mass - offset * offset)


@helper
def _add_coefficients(table: np.ndarray, count: int, state: np.ndarray, values: np.ndarray) -> None:
    """Add the regression coefficients' contribution, c @ table[:-1] + table[-1], to `values[:count]` in place.

    c is the p coefficients, which are the last p entries of the HMC `state`. `table` is (p + 1, count): a row for each
    coefficient, and then a row of constants. It gives their effect on the linear predictors, or on the field's kriging
    residuals under the prior.
    """
    p = table.shape[0] - 1
    for k in range(p + 1):
        coefficient = state[state.shape[0] - p + k] if k < p else 1.0
        for i in range(count):
            values[i] += table[k, i] * coefficient


@helper
def _add_products(table: np.ndarray, values: np.ndarray, gradient: np.ndarray) -> None:
    """Add `table[:-1] @ values` to the last p entries of `gradient`, which belong to the regression coefficients.

    This is the chain rule through `_add_coefficients`: `table` (p + 1, count) is the same, and `values` holds the
    energy's derivatives with respect to the quantities to which that function added.
    """
    p, count = table.shape[0] - 1, table.shape[1]
    whole = count - count % _L
    for k in range(p):
        lanes, rest = splat64(0.0), 0.0
        for i in range(0, whole, _L):
            lanes = fma(load(table, k * count + i), load(values, i), lanes)
        for i in range(whole, count):
            rest += table[k, i] * values[i]
        gradient[gradient.shape[0] - p + k] += total(lanes) + rest


@helper
def _energy(
    neighbors: np.ndarray, nodes: np.ndarray, system: System, state: np.ndarray, wanted: bool, work: Any,
    gradient: np.ndarray,
) -> float:  # fmt: skip
    """Return the energy, or minus the log-density, of `system` at `state`, and fill `gradient` with its gradient.

    If `wanted` is False, only the gradient is complete: the returned energy lacks the likelihood's part, which saves a
    logarithm for each data row. `nodes` gives each data row's site, and `work` is three scratch arrays.
    """
    (y, sizes, (weights, precisions), (factor, sds), innovations, predictors), (field, pulls, rows) = system, work
    n, m, energy = neighbors.shape[0], np.uint64(neighbors.shape[1]), 0.0
    half = m // np.uint64(2)
    field[0] = 0.0
    for site in range(np.uint64(n)):
        w0 = w1 = v0 = v1 = 0.0
        for a in range(half):  # two sums of each kind, so that neither waits for the other
            one, other = field[neighbors[site, a + a]], field[neighbors[site, a + a + _ONE]]
            w0, v0 = w0 + weights[site, a + a] * one, v0 + factor[site, a + a] * one
            w1, v1 = w1 + weights[site, a + a + _ONE] * other, v1 + factor[site, a + a + _ONE] * other
        for a in range(half + half, m):
            w0, v0 = w0 + weights[site, a] * field[neighbors[site, a]], v0 + factor[site, a] * field[neighbors[site, a]]
        field[site] = value = state[site] * sds[site] + v0 + v1
        pulls[site] = value - w0 - w1
    for i in range(n, state.shape[0]):
        pulls[i] = gradient[i] = 0.0
    _add_coefficients(innovations, state.shape[0], state, pulls)
    for i in range(state.shape[0]):
        precision = precisions[i] if i < n else 1.0
        energy += precision * pulls[i] * pulls[i] / 2
        pulls[i] *= precision
    _add_products(innovations, pulls, gradient)

    for row in range(y.shape[0]):
        rows[row] = field[nodes[row]]
    _add_coefficients(predictors, y.shape[0], state, rows)
    for i in range(n):
        field[i] = pulls[i]  # from here on it holds the forces on the field
    for row in range(y.shape[0]):
        if wanted:
            height, slope, _ = _terms(y[row], sizes[row], rows[row])
            energy -= height
        else:
            slope = _slope(y[row], sizes[row], rows[row])
        rows[row] = -slope
        field[nodes[row]] -= slope
    _add_products(predictors, rows, gradient)

    for back in range(n):
        last = np.uint64(n - 1 - back)
        force, pull = field[last], pulls[last]
        for a in range(m):
            field[neighbors[last, a]] += factor[last, a] * force - weights[last, a] * pull
        gradient[last] = force * sds[last]
    return energy


@kernel
def leapfrog(
    neighbors: np.ndarray, nodes: np.ndarray, first: System, last: System, gradually: bool, steps: int, angle: float,
    state: np.ndarray, momentum: np.ndarray, gradient: np.ndarray,
) -> float:  # fmt: skip
    """Take `steps` leapfrog steps of Hamiltonian Monte Carlo, which update `state`, `momentum` and `gradient` in place.

    Returns the energy U at the final state: minus the log-density, without its constants. With no steps, it only
    evaluates U and the gradient. U is split into |state|^2 / 2 and a remainder. The first part is integrated exactly,
    as a rotation of state and momentum by `angle` radians a step, so `gradient` is that of the remainder alone.

    The density is the one that `last` defines. With `gradually`, the log-density instead changes linearly over the
    steps, from that of `first` to that of `last`. `neighbors` is (sites, m), and `nodes` gives each data row's site.
    """
    size, cos, sin, energy = state.shape[0], math.cos(angle), math.sin(angle), 0.0
    work, part = (np.empty(size), np.empty(size), np.empty(nodes.shape[0])), np.empty(size)
    for step in range(1, max(steps, 1) + 1):
        kick = angle if step > 1 else angle / 2
        for i in range(size if steps else 0):
            pushed = momentum[i] - kick * gradient[i]
            state[i], momentum[i] = cos * state[i] + sin * pushed, cos * pushed - sin * state[i]
        for i in range(size):
            gradient[i] = -state[i]
        both = gradually and step < steps
        for side in range(0 if both else 1, 2):
            energy = _energy(neighbors, nodes, last if side else first, state, step >= steps, work, part)
            share = (step if side else steps - step) / steps if both else 1.0
            for i in range(size):
                gradient[i] += share * part[i]
    for i in range(size if steps else 0):
        momentum[i] -= angle / 2 * gradient[i]
    return energy

"""A family's log-likelihood against a normal, and against a whole field. `_data/families.py` gives its form."""

import math
from typing import Any

import numpy as np

from ablink.kernels.jit import helper, kernel
from ablink.kernels.latent import Factor
from ablink.kernels.simd import LANES64, fma, load, splat64, total

_NEGLIGIBLE = 1e-8  # of the highest density
_MOST_NODES = 20_000
_L, _ONE = LANES64, np.uint64(1)

System = tuple[np.ndarray, np.ndarray, Factor, Factor, np.ndarray, np.ndarray]
"""The density of a state: the rows' y and sizes, the prior, a frame, innovations and predictors.

The state has an entry for each site, which the frame's weights and sds turn into a field, and then coefficients. Those,
and a last one of 1, add the rows of the predictors to the rows' t, and those of the innovations to the field's under
the prior. The innovations' last columns are the coefficients' own.
"""


@helper
def _terms(y: float, size: float, t: float) -> tuple[float, float, float]:
    """The log-likelihood, its slope, and the function that `size` multiplies."""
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
    if size == math.inf:
        return y - math.exp(min(t, 700.0))
    return y - size / (1 + math.exp(min(-t, 700.0)))


@helper
def _peak(y: float, size: float, mean: float, variance: float, hint: float) -> tuple[float, float]:
    """Of the likelihood times a normal, roughly, and the curvature there; by Newton's method within a bracket."""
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
    sums[0] += weight
    sums[1] += weight * offset
    sums[2] += weight * offset * offset
    sums[3] += weight * slope
    sums[4] += weight * offset * slope


@helper
def _add_side(
    y: float, size: float, centre: float, away: float, variance: float, step: float, sums: np.ndarray
) -> None:
    """The nodes on one side of the centre, whose own weight is 1 and whose slope counts as 0."""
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
    """The same for one trial, which can need hundreds of nodes: there products replace every exponential."""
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
    found: np.ndarray,
) -> None:  # fmt: skip
    """Integrate each likelihood against a normal, by the trapezoid rule outwards from a peak near its hint.

    A row of `found` gets the integral's log. Then, under the product: the mean of t, the mean slope of the
    log-likelihood, minus that slope's regression on t, and `in_full` the mean of what the size multiplies.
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
        found[i, 0] = top - away * away / (2 * variance) + math.log(mass * step / math.sqrt(2 * math.pi * variance))
        found[i, 1], found[i, 2], found[i, 4] = centre + offset, top_slope + slope, sums[5] / mass
        found[i, 3] = max(offset * slope - sums[4] / mass, 0.0) / (sums[2] / mass - offset * offset)


@helper
def _add_coefficients(table: np.ndarray, count: int, state: np.ndarray, values: np.ndarray) -> None:
    """Add the rows of `table` times the state's last entries, and its last row, to so many `values`."""
    p = table.shape[0] - 1
    for k in range(p + 1):
        coefficient = state[state.shape[0] - p + k] if k < p else 1.0
        for i in range(count):
            values[i] += table[k, i] * coefficient


@helper
def _add_products(table: np.ndarray, values: np.ndarray, gradient: np.ndarray) -> None:
    """The transpose of that."""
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
    """Minus the log-density if it is `wanted`, and its gradient."""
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
    """Take so many steps, or none; returns minus the log-density of the `state` then, without its constants.

    The density is that of the `last` system, or turns into it `gradually` from the `first`. A step turns through an
    `angle` as a standard normal's would, exactly, so `gradient` is only that of the rest. Each row is at one of the
    `nodes`.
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

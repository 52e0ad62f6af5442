"""Tabulates one minus the Matérn correlation K as piecewise cubics, without Bessel functions.

The Matérn is a gamma mixture of Gaussian correlations. With x = (d / phi)^2,

    1 - K = integral of  u^nu exp(-u) / Gamma(nu) * (1 - exp(-x / 4u))  over log u.

The trapezoid rule in log u, with four nodes for each doubling of u, is exact to rounding. An octave is an interval over
which x doubles. Doubling x only shifts the nodes, so piecewise cubics are fitted to the Gaussians once, on one octave,
and every octave of the table for any nu is a weighted sum of those cubics.
"""

import functools
import math
from typing import Any

import numpy as np
from numba.extending import register_jitable

from ablink.kernels.jit import kernel
from ablink.kernels.simd import LANES64, aligned_zeros, fma, load, splat64, store

MANTISSA_BITS = 6
CUBICS_PER_OCTAVE = 2**MANTISSA_BITS
LAST_OCTAVE = 11  # from x = 2^12 on, K < 1e-19 for every nu up to 8

_OCTAVE_SIZE = 4 * CUBICS_PER_OCTAVE
_NODES_PER_OCTAVE = 4
_STEP = math.log(2) / _NODES_PER_OCTAVE
_LARGEST_NODE = 6 * _NODES_PER_OCTAVE  # u = 64, past which the gamma weight is lost in rounding
# The Gaussians' exponents q = x / 4u run from 2^5.5, where exp(-q) is lost in rounding, down to 2^-16.
# Below that 1 - exp(-q) is its own cubic Taylor series, so all further nodes add up to three terms.
_SATURATED = 22
_GAUSSIANS = _SATURATED + 16 * _NODES_PER_OCTAVE
TERMS = _GAUSSIANS + 3


@functools.cache
def mixture_cubics() -> np.ndarray:
    """Return the coefficients of the piecewise cubics on 1 <= x < 2 of which every table is a weighted sum.

    They approximate TERMS functions: one minus each Gaussian correlation, and then x, x^2 and x^3. The array is
    flattened from (blocks, TERMS, 4 * LANES64), where a block holds the four coefficients of LANES64 adjacent pieces.
    """
    chebyshev = (1 - np.cos(np.pi * (np.arange(4) + 0.5) / 4)) / 2
    starts = 1 + np.arange(CUBICS_PER_OCTAVE) / CUBICS_PER_OCTAVE
    mantissas = starts[:, None] + chebyshev / CUBICS_PER_OCTAVE
    exponents = np.exp(_STEP * (_SATURATED - np.arange(_GAUSSIANS)))
    gaussians = -np.expm1(-exponents[:, None, None] * mantissas)
    values = np.concatenate([gaussians, [mantissas, mantissas**2, mantissas**3]])
    # Fitting rises from the first node keeps the fit's own rounding out of the constant term.
    fit = np.linalg.inv(np.vander(chebyshev, increasing=True))
    cubics = np.einsum("pn,tcn->tcp", fit, values - values[..., :1])
    cubics[..., 0] += values[..., 0]
    flat = aligned_zeros(cubics.size, np.float64)
    flat[:] = (
        (cubics * float(CUBICS_PER_OCTAVE) ** np.arange(4)).reshape(TERMS, -1, 4 * LANES64).transpose(1, 0, 2).ravel()
    )
    return flat


def scratch_size(first_octave: int, octaves: int) -> int:
    """Return how many doubles `fill_table` needs as scratch, for a table of these octaves."""
    return (octaves + 1) * (TERMS + 1) + _LARGEST_NODE + _SATURATED + 1 - _NODES_PER_OCTAVE * (first_octave - 2)


@kernel
def fill_table(nu: float, first_octave: int, cubics: np.ndarray, scratch: np.ndarray, table: np.ndarray) -> None:
    """Fill `table` (2 + octaves * CUBICS_PER_OCTAVE, 4) with the cubics of 1 - K, from x = 2^first_octave on.

    An octave is a doubling of x. Each row holds the coefficients of one cubic piece, the constant first. The cubic's
    argument is what remains of x's mantissa after the leading bits that select the row; see `simd.split_bits`. The
    first row is the constant 0 and the last the constant 1, for any x below or above the table's range. `cubics` is
    `mixture_cubics()`.
    """
    octaves = (table.shape[0] - 2) // CUBICS_PER_OCTAVE
    first_node = _NODES_PER_OCTAVE * (first_octave - 2) - _SATURATED
    log_scale, gammas = math.log(_STEP) - math.lgamma(nu), (octaves + 1) * (TERMS + 1) - first_node
    for node in range(first_node, _LARGEST_NODE + 1):
        scratch[gammas + node] = math.exp(nu * _STEP * node - math.exp(_STEP * node) + log_scale)

    for octave in range(octaves + 1):  # each one's weights, and then its constant; the last is a spare
        node, offset = first_node + _NODES_PER_OCTAVE * min(octave, octaves - 1), octave * (TERMS + 1)
        # The saturated nodes' weights, as geometric series over the Taylor terms of exp(-u).
        saturated, term, order = 0.0, math.exp(nu * _STEP * node + log_scale), 0
        u = math.exp(_STEP * node)
        while u <= 1.0 and abs(term) > 1e-18 * saturated and order < 200:
            saturated += term / math.expm1((nu + order) * _STEP)
            order += 1
            term *= -u / order
        if u > 1.0:  # the series cancels there, and the remaining nodes are few
            saturated = 1.0
            for k in range(node, _LARGEST_NODE + 1):
                saturated -= scratch[gammas + k]

        count, first, second, third = _LARGEST_NODE + 1 - node, 0.0, 0.0, 0.0
        for k in range(_GAUSSIANS):
            scratch[offset + k] = scratch[gammas + node + k] if k < count else 0.0
        q = math.exp(_STEP * (_SATURATED - _GAUSSIANS))
        for k in range(_GAUSSIANS, count):
            weight = scratch[gammas + node + k] * q
            first, second, third = first + weight, second - weight * q / 2, third + weight * q * q / 6
            q *= math.exp(-_STEP)
        for k, weight in enumerate((first, second, third, saturated)):
            scratch[offset + _GAUSSIANS + k] = weight

    for at in range(0, _OCTAVE_SIZE, 4 * LANES64):  # these cubics stay in the first-level cache for all octaves
        for octave in range(0, octaves, 2):
            offset, count = octave * (TERMS + 1), _LARGEST_NODE + 1 - first_node - _NODES_PER_OCTAVE * octave
            a = b = c = d = e = f = g = h = splat64(0.0)
            for k in range(TERMS if count > _GAUSSIANS else count):
                x, y = splat64(scratch[np.uint64(offset + k)]), splat64(scratch[np.uint64(offset + TERMS + 1 + k)])
                source = at * TERMS + k * 4 * LANES64
                p, r = load(cubics, source), load(cubics, source + LANES64)
                a, b, e, f = fma(x, p, a), fma(x, r, b), fma(y, p, e), fma(y, r, f)
                p, r = load(cubics, source + 2 * LANES64), load(cubics, source + 3 * LANES64)
                c, d, g, h = fma(x, p, c), fma(x, r, d), fma(y, p, g), fma(y, r, h)
            for k, sums in enumerate((a, b, c, d, e, f, g, h)):
                if octave + k // 4 < octaves:
                    store(table, 4 + (octave + k // 4) * _OCTAVE_SIZE + at + k % 4 * LANES64, sums)
    for row in range(octaves * CUBICS_PER_OCTAVE):
        table[1 + row, 0] += scratch[row // CUBICS_PER_OCTAVE * (TERMS + 1) + TERMS]

    for power in range(4):
        table[0, power] = table[table.shape[0] - 1, power] = 0.0
    table[table.shape[0] - 1, 0] = 1.0


@register_jitable
def rough_variogram(ratio: Any, nu: Any) -> Any:
    """Return a smooth closed form that behaves like 1 - K at `ratio` = d / phi, both near zero and far out."""
    quarter = ratio * ratio / 4
    log_term = np.log1p(1 / quarter)
    exponent = (1 - nu) * log_term + 1e-40  # the offset gives nu = 1 its limit
    return quarter * log_term * np.expm1(exponent) / exponent

"""The Matérn correlation: from Bessel functions for users, and as a table of cubics for the compiled kernels."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ablink._covariance.parameters import checked
from ablink.kernels import matern as tables
from ablink.kernels.simd import aligned_zeros

_NU_STEP = 2e-5  # of the central difference in nu


def matern(d: ArrayLike, *, phi: float, nu: float) -> np.ndarray:
    """The Matérn correlation at distances `d`, in their shape.

    K(d) = (d/phi)^nu BesselK_nu(d/phi) / (Gamma(nu) 2^(nu - 1)), so nu = 0.5 gives exp(-d/phi).
    """
    from scipy.special import kve

    phi, nu = checked("phi", phi), checked("nu", nu)
    distances = np.asarray(d, dtype=float)
    if not np.all(distances >= 0):
        raise ValueError("distances must not be negative or NaN")
    with np.errstate(all="ignore"):
        x = np.minimum(distances / phi, 1e4)
        value = x**nu * kve(nu, x) * np.exp(-x) / (math.gamma(nu) * 2 ** (nu - 1))
    # Near zero the power underflows and the Bessel function overflows.
    return np.where(x < 10 ** (-250 / max(nu, 1)), 1.0, np.minimum(value, 1.0))[()]


class CorrelationTable(NamedTuple):
    """A look-up table of 1 - correlation for some Matérn terms, as a piecewise cubic function of (d / phi)^2.

    `cubics` (rows, 4) holds the coefficients of each piece. A piece is found by its key, the leading bits of the
    floating-point (d / phi)^2. `spans` (terms, 3) gives each term's first row of `cubics`, that row's key, and its
    number of rows.
    """

    cubics: np.ndarray
    spans: np.ndarray

    def slopes(self, nus: Sequence[float]) -> np.ndarray:
        """Return the derivative of `cubics` with respect to each term's nu, by a central difference."""
        ahead, behind = (_cubics([nu + step for nu in nus], self.spans.tolist()) for step in (_NU_STEP, -_NU_STEP))
        ahead -= behind
        ahead /= 2 * _NU_STEP
        return ahead


def _cubics(nus: Sequence[float], spans: list[list[int]]) -> np.ndarray:
    """Return the coefficients (rows, 4) of a `CorrelationTable` with these `spans`, for terms with these `nus`."""
    # Row 1 is put on a cache line, since the vector stores start there.
    cubics = aligned_zeros(4 * (spans[-1][0] + spans[-1][2]) + 4, np.float64)[4:].reshape(-1, 4)
    for nu, (start, key, rows) in zip(nus, spans, strict=True):
        octave = (key + 1) // tables.CUBICS_PER_OCTAVE - 1023
        scratch = np.empty(tables.scratch_size(octave, rows // tables.CUBICS_PER_OCTAVE))
        tables.fill_table(nu, octave, tables.mixture_cubics(), scratch, cubics[start : start + rows])
    return cubics


def correlation_table(nus: Sequence[float], ranges: Sequence[tuple[float, float]]) -> CorrelationTable:
    """Return the table for terms with these `nus`, each over its interval (low, high) of d / phi in `ranges`.

    Anything below an interval counts as distance zero.
    """
    spans, start = [], 0
    for low, high in ranges:
        first = math.floor(2 * math.log2(min(max(low, 1e-100), 32.0)) - 0.01)
        last = min(math.floor(2 * math.log2(min(max(high, 1e-100), 64.0)) + 0.01), tables.LAST_OCTAVE)
        rows = 2 + (max(last, first) - first + 1) * tables.CUBICS_PER_OCTAVE
        spans.append([start, (first + 1023) * tables.CUBICS_PER_OCTAVE - 1, rows])
        start += rows
    return CorrelationTable(_cubics(nus, spans), np.array(spans))

"""The Matérn correlation: from Bessel functions for users, and as a table for the kernels."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ablink._covariance.parameters import checked
from ablink.kernels import matern as tables
from ablink.kernels.simd import aligned_zeros


class Theta(NamedTuple):
    """The parameters of one isotropic term, which is what networks serve."""

    phi: float
    nu: float
    r: float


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


class Table(NamedTuple):
    """One minus the correlation, as the kernels look it up. Row 0 has the key `first_key`."""

    cubics: np.ndarray
    first_key: int


def correlation_table(nu: float, smallest: float, largest: float) -> Table:
    """The table for d / phi from `smallest` to `largest`. Anything below it counts as distance zero."""
    first = math.floor(2 * math.log2(min(max(smallest, 1e-100), 32.0)) - 0.01)
    last = min(math.floor(2 * math.log2(min(max(largest, 1e-100), 64.0)) + 0.01), tables.LAST_OCTAVE)
    rows = 2 + (max(last, first) - first + 1) * tables.CUBICS_PER_OCTAVE
    # Row 1 is put on a cache line, since the vector stores start there.
    cubics = aligned_zeros(4 * rows + 4, np.float64)[4:].reshape(rows, 4)
    tables.fill_table(nu, first, tables.mixture_cubics(), np.empty(tables.scratch_size(first)), cubics)
    return Table(cubics, (first + 1023) * tables.CUBICS_PER_OCTAVE - 1)

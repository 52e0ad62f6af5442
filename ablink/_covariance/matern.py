"""The Matérn covariance's facts: its parameters, their domain, and how its correlation is computed."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ablink.kernels import matern as tables
from ablink.kernels.simd import aligned_zeros


class Theta(NamedTuple):
    """The parameters that the kriging weights depend on."""

    phi: float
    nu: float
    r: float


NAMES = Theta._fields
NU_DOMAIN = (0.1, 8.0)
_DOMAINS = {
    "phi": ("phi > 0", lambda value: 0 < value < math.inf),
    "nu": (f"{NU_DOMAIN[0]} <= nu <= {NU_DOMAIN[1]:g}", lambda value: NU_DOMAIN[0] <= value <= NU_DOMAIN[1]),
    "r": ("0 <= r <= 1", lambda value: 0 <= value <= 1),
    "sigma2": ("sigma2 > 0", lambda value: 0 < value < math.inf),
}


def checked(name: str, value: Any) -> float:
    """A parameter as a float, or a `ValueError` if it lies outside the model's domain."""
    rule, holds = _DOMAINS[name]
    try:
        number = float(value)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be one number, not {value!r}") from None
    if not holds(number):
        raise ValueError(f"{name} = {number:g} is outside the model's domain: {rule}, and finite")
    return number


def checked_theta(phi: Any, nu: Any, r: Any) -> Theta:
    return Theta(checked("phi", phi), checked("nu", nu), checked("r", r))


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

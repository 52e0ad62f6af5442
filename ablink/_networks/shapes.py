"""The shape of a covariance: the term's anisotropy, and the relative sizes of the places' noise variances.

The anchored engine solves every site exactly at a few fixed parameter values, called anchors. One set of those
solutions is valid for all the thetas of one shape. A term's "metric" is the matrix of its ranges and rotation.
"""

import math
from typing import NamedTuple

import numpy as np

from ablink._covariance.covariance import Covariance
from ablink._covariance.terms import PLAIN_STEMS
from ablink._vecchia.readings import Readings

_NUGGET_STEP = 0.1  # no place's noise changes by more than this, in logs, from one shape to the next
_LEAST_NUGGET = 1e-14  # keeps the noise variance positive where a known error is 0


class Shape(NamedTuple):
    """The anisotropy and the pattern of noise for which one set of solutions at the anchors is valid.

    Attributes:
        term: The term's parameters, with phi, nu and r set to 1 and its other ranges over phi; empty if isotropic.
        nugget: The nugget that is added to the known error variances to give the relative sizes of the places' noise.
    """

    term: tuple[float, ...]
    nugget: float

    def metric(self, covariance: Covariance) -> np.ndarray | None:
        """Return the term's metric at phi = 1, or None if it is isotropic."""
        return covariance.terms[0].metrics(np.array([self.term]))[0] if self.term else None


class ShapeFinder:
    """A function from a theta to its `Shape`, for some readings. It is `constant` if all thetas share one."""

    def __init__(self, covariance: Covariance, readings: Readings) -> None:
        self._covariance, known = covariance, readings.variances
        self._least_variance = 1.0 if known is None else max(float(known.min()), _LEAST_NUGGET)
        self._uneven = known is not None and bool(known.min() < known.max())
        self.constant = covariance.isotropic and not self._uneven

    def __call__(self, theta: np.ndarray) -> Shape:
        covariance, values, nugget = self._covariance, theta.tolist(), self._least_variance
        if self._uneven:
            ratio = min(covariance.variances(values)[-1] / self._least_variance, 1e300)
            steps = round(math.log1p(ratio) / _NUGGET_STEP)
            nugget = max(self._least_variance * math.expm1(_NUGGET_STEP * steps), _LEAST_NUGGET)
        if covariance.isotropic:
            return Shape((), nugget)
        (term,), (named,) = covariance.terms, covariance.blocks(theta).terms
        # Rounded, so that ranges that change in proportion keep their shape.
        ranges = {stem: float(f"{named[stem] / named['phi']:.10g}") for stem in term.separate_axes}
        return Shape(tuple(term.row(named | ranges | dict.fromkeys(PLAIN_STEMS, 1.0))), nugget)


def keeps_shape(covariance: Covariance, fixed: np.ndarray) -> bool:
    """Whether all thetas that share the `fixed` values are sure to have one shape; NaN marks a free parameter."""
    (term,), named = covariance.terms, dict(zip(covariance.names, fixed.tolist(), strict=True))
    shaping = set(term.stems) - set(PLAIN_STEMS) | ({"phi"} if term.separate_axes else set())
    if covariance.has_variance and named["r"] != 1:  # the nugget sets the pattern of the noise
        shaping |= {"r", "sigma2"}
    return not any(math.isnan(named[name]) for name in shaping)

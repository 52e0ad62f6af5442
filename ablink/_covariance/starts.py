"""Guesses at a covariance's parameters. They are in the frame's units, so the user's do not matter."""

import math
from collections.abc import Mapping, Sequence
from itertools import product

import numpy as np

from ablink._covariance.covariance import Covariance
from ablink._covariance.matern import matern
from ablink._covariance.terms import Term
from ablink._data.variogram import binned_variogram, sample_pairs

_ROUND = {"ratio": 1.0, "ratio_z": 1.0, "angle": 0.0, "dip": 0.0, "roll": 0.0}
_ASPECTS = (1.0, 1 / 30, 30.0)
_APART = 6.0  # the factor between the ranges of a new term and an old one

Ranges = Mapping[str, float]


def _values(term: Term, ranges: Ranges, nu: float, r: float) -> list[float]:
    given = _ROUND | {"nu": nu, "r": r} | dict(ranges)
    return [given.get(stem, ranges["phi"]) for stem in term.stems]


def aspects(covariance: Covariance) -> list[Ranges]:
    """For one term, ranges in time and height to try beside a range of 1 in space."""
    stems = list(covariance.terms[0].own_axes)
    return [{"phi": 1.0} | dict(zip(stems, each, strict=True)) for each in product(_ASPECTS, repeat=len(stems))]


def first_guesses(covariance: Covariance, aspect: Ranges, spacing: Ranges, variance: float) -> np.ndarray:
    """Thetas of one term, from the spacing of the sites to half their width. `variance` serves with known errors."""
    near = math.hypot(*(spacing[stem] / length for stem, length in aspect.items()))
    scales = np.geomspace(near / 2, max(near, 0.5), 3)
    return np.array(
        [
            _values(covariance.terms[0], {stem: scale * own for stem, own in aspect.items()}, nu, r)
            + [variance] * covariance.has_errors
            for scale, nu, r in product(scales, (0.5, 1.5), (0.5, 0.97))
        ]
    )


def variogram_start(points: np.ndarray, residuals: np.ndarray) -> tuple[float, float, float]:
    """The (phi, nu, r) on a coarse grid whose variogram is nearest, in relative terms, to the empirical one."""
    first, second = sample_pairs(len(points), 10_000)
    steps = points[first] - points[second]
    halves = (residuals[first] - residuals[second]) ** 2 / 2
    distance, semivariance, pairs, _ = binned_variogram(np.sqrt(np.einsum("ij,ij->i", steps, steps)), halves, 16)
    phis = np.geomspace(max(distance[0], distance[-1] * 1e-6, 1e-12) / 2, 2 * distance[-1] + 1e-12, 14)
    nus, shares = (0.5, 1.0, 2.0), np.array([0.2, 0.4, 0.6, 0.75, 0.9, 0.97, 0.99, 0.999])
    correlations = np.array([matern(distance / phis[:, None], phi=1, nu=nu) for nu in nus])
    misfits = np.log(1 - shares[:, None, None, None] * correlations) - np.log(semivariance + 1e-12)
    misfits -= np.average(misfits, axis=-1, weights=pairs, keepdims=True)  # the sill is free
    scores = np.average(misfits**2, axis=-1, weights=pairs)
    share, nu, phi = np.unravel_index(scores.argmin(), scores.shape)
    return float(phis[phi]), nus[nu], float(shares[share])


def _ranges(term: Term, values: np.ndarray) -> dict[str, float]:
    ranges = {stem: float(values[term.stems.index(stem)]) for stem in ("phi", *term.own_axes)}
    return ranges | {"phi": ranges["phi"] * float(np.exp(term.log_thinness(values[None])).ravel()[0])}


def with_another_term(covariance: Covariance, theta: np.ndarray, extent: Ranges) -> np.ndarray:
    """Thetas of `covariance` from a `theta` of all its terms but the last: shorter, between and longer ones."""
    *old, (new, _) = covariance.each_term()
    known = sorted((_ranges(term, theta[columns]) for term, columns in old), key=lambda ranges: ranges["phi"])
    middle = known[len(known) // 2]
    guesses: list[tuple[Ranges, Sequence[float]]] = [(known[0], [1 / _APART] * 3), (known[-1], [_APART] * 3)]
    guesses += [(middle, [1.5] * 3)] if new.rotated or len(old) > 1 else []
    guesses += [(known[-1], [_APART**2] * 3)] if known[-1]["phi"] * _APART**2 < extent["phi"] else []
    if new.own_axes:  # such as what is local and lasting, or widespread and brief
        guesses += [(middle, [factor, factor**-2, factor**-2]) for factor in (1 / _APART, _APART)]
    kept, shares = theta[: covariance.columns[-1].start].copy(), covariance.shares[:-1]
    share = kept[shares].sum() / 4
    kept[shares] *= 0.75
    thetas = []
    for ranges, factors in guesses:
        scaled = {
            stem: min(own * factor, 2 * extent[stem])
            for (stem, own), factor in zip(ranges.items(), factors, strict=False)
        }
        thetas.append([*kept, *_values(new, scaled, 0.8, share), *theta[len(kept) :]])
    return np.array(thetas)


def off_the_edges(covariance: Covariance, theta: np.ndarray, spacing: Ranges, extent: Ranges) -> np.ndarray:
    """A theta like an estimate, but with no variance or range so extreme that a prior would rule it out."""
    theta = theta.copy()
    for index, (_, stem, _, _) in enumerate(covariance.parameters):
        if stem in extent:
            theta[index] = np.clip(theta[index], spacing[stem] / 10, 10 * extent[stem])
    theta[covariance.smoothnesses] = np.clip(theta[covariance.smoothnesses], 0.15, 4)
    signals = np.append(np.exp(covariance.log_signals(theta[None], spacing)[0]), 1)
    local = np.append(theta[covariance.shares], 1 - theta[covariance.shares].sum()) * signals
    variances = np.maximum(local, 0.01 * local.sum()) / signals
    variances = np.where(local > 0.01 * local.sum(), variances, np.minimum(variances, 0.05))
    theta[covariance.shares] = variances[:-1] / variances.sum()
    return theta

"""Starting values of a covariance's parameters, for the searches for a maximum of the likelihood or the posterior.

They are in the frame's units, so the user's units do not matter. `spacing` is the typical distance between neighbouring
sites and `extent` is how far the sites reach; both are keyed by the name of a range, such as "phi". `fixed` is a theta
with NaN for each free parameter.
"""

import math
from collections.abc import Mapping, Sequence
from itertools import combinations, product

import numpy as np

from ablink._covariance import rotation
from ablink._covariance.covariance import Blocks, Covariance
from ablink._covariance.terms import PLAIN_STEMS, ROUND_SHAPE

_ASPECTS = (1.0, 1 / 30, 30.0)  # the ranges in time or height to try, as multiples of the range in space
_RANGE_SEPARATION = 6.0  # the factor between the ranges of a new term and an old one

Ranges = Mapping[str, float]


def aspects(covariance: Covariance, strings: np.ndarray | None) -> list[Ranges]:
    """Return the starting anisotropies to try for a covariance of one term, each as a dict with phi = 1.

    Each gives the ranges in time and height as multiples of phi, or the ratios and angles of a rotated term. `strings`
    is the direction of any drill holes or tracks, and adds a start whose range is short along them. That start is
    needed for layers that cross the strings, which a search cannot find from an isotropic start whose range is shorter
    than the gaps between the strings.
    """
    term = covariance.terms[0]
    candidates = [
        dict(zip(term.separate_axes, lengths, strict=True))
        for lengths in product(_ASPECTS, repeat=len(term.separate_axes))
    ]
    if term.rotated and strings is not None:
        shape = rotation.flattened(strings, min(_ASPECTS))
        candidates.append(dict(zip(term.stems[term.shape], shape.tolist(), strict=True)))
    return [{"phi": 1.0} | aspect for aspect in candidates]


def first_guesses(covariance: Covariance, aspect: Ranges, spacing: Ranges, variance: float) -> np.ndarray:
    """Return a grid of 12 thetas of one term, with ranges from half the sites' spacing to half their width.

    All have the anisotropy `aspect`. `variance` is their sigma2, if a theta has one.
    """
    ranges = {stem: length for stem, length in aspect.items() if stem not in ROUND_SHAPE}
    scaled_spacing = math.hypot(*(spacing[stem] / length for stem, length in ranges.items()))
    terms = [
        {**aspect, **{stem: scale * length for stem, length in ranges.items()}, "nu": nu, "r": r}
        for scale in np.geomspace(scaled_spacing / 2, max(scaled_spacing, 0.5), 3)
        for nu, r in product((0.5, 1.5), (0.5, 0.97))
    ]
    return np.array([covariance.theta([term], {"sigma2": variance}) for term in terms])


def _scaled_ranges(ranges: Ranges, space: float, off_space: float, extent: Ranges) -> dict[str, float]:
    """Return `ranges` with phi multiplied by `space`, and the ranges in height and time by `off_space`.

    Each result is capped at twice the sites' extent along its axes.
    """
    return {
        stem: min(length * (space if stem == "phi" else off_space), 2 * extent[stem]) for stem, length in ranges.items()
    }


def with_another_term(covariance: Covariance, fitted: Blocks, spacing: Ranges, extent: Ranges) -> np.ndarray:
    """Return starting thetas for `covariance`, from the `fitted` values of all its terms but the last.

    The new term's range is tried shorter than all the old ranges, and longer than all. For some forms it is also tried
    near the range of the old term with the largest share. In the last starts, that old term is split into a short and a
    long one with equal shares, one of which is the new term.
    """
    *old_terms, new_term = covariance.terms
    old_ranges = [term.mean_ranges(values) for term, values in zip(old_terms, fitted.terms, strict=True)]
    shortest, longest = (pick(old_ranges, key=lambda ranges: ranges["phi"]) for pick in (min, max))
    shares = np.array([values["r"] for values in fitted.terms])
    largest, apart = int(shares.argmax()), _RANGE_SEPARATION
    ranges = old_ranges[largest]
    guesses = [_scaled_ranges(shortest, 1 / apart, 1 / apart, extent), _scaled_ranges(longest, apart, apart, extent)]
    if new_term.rotated or len(old_terms) > 1:
        guesses.append(_scaled_ranges(ranges, 1.5, 1.5, extent))
    if new_term.separate_axes:  # such as what is local and lasting, or widespread and brief
        guesses += [_scaled_ranges(ranges, factor, factor**-2, extent) for factor in (1 / apart, apart)]
    shrunk = [values | {"r": 0.75 * values["r"]} for values in fitted.terms]
    sums = [[*shrunk, guess | {"nu": 0.8, "r": shares.sum() / 4}] for guess in guesses]

    # One rough term can pass for two smooth ones, and then leaves nothing for a new one to find. So it is split.
    fine = 0.5 * math.hypot(*(spacing[stem] / length for stem, length in ranges.items()))
    coarse = max(min(1.0, extent["phi"] / 8 / ranges["phi"]), apart * fine)
    half = {"nu": 1.5, "r": 0.45 * shares[largest]}
    for factors in [(coarse, fine), (fine, coarse)][: 1 + (old_terms[largest].stems != new_term.stems)]:
        old, new = (_scaled_ranges(ranges, factor, factor, extent) | half for factor in factors)
        sums.append([*fitted.with_term(largest, fitted.terms[largest] | old).terms, new])
    return np.array([covariance.theta(terms, fitted.shared) for terms in sums])


def exchanged_term_starts(covariance: Covariance, theta: np.ndarray, orders: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Return a starting theta for each pair of terms, in which the two have swapped their ranges, nu and shares.

    `orders` are the permutations from `Covariance.relabellings`. A pair that one of them swaps is skipped, since
    swapping those two terms gives the same covariance.
    """
    blocks = covariance.blocks(theta)
    rounded = [
        term.mean_ranges(values) | {"nu": values["nu"], "r": values["r"]}
        for term, values in zip(covariance.terms, blocks.terms, strict=True)
    ]
    return [
        covariance.theta(*blocks.with_term(first, rounded[second]).with_term(second, rounded[first]))
        for first, second in combinations(range(len(rounded)), 2)
        if not any(order[covariance.ranges[first]] == covariance.ranges[second] for order in orders)
    ]


def rough_term_starts(covariance: Covariance, theta: np.ndarray, fixed: np.ndarray) -> list[np.ndarray]:
    """Return a list of at most one start, in which the term of shortest range stands in for most of the nugget.

    That term gets nu = 0.2 and 70% of the nugget's variance, which often fits as well as `theta` does. The list is
    empty if there is only one term, or if that term's nu is already small, or if its phi, nu or r is fixed.
    """
    blocks, shortest = covariance.blocks(theta), int(theta[covariance.ranges].argmin())
    values, held = blocks.terms[shortest], covariance.blocks(fixed).terms[shortest]
    if len(blocks.terms) == 1 or values["nu"] < 0.4 or not all(math.isnan(held[stem]) for stem in PLAIN_STEMS):
        return []
    ranges, nugget = covariance.terms[shortest].mean_ranges(values), 1 - theta[covariance.shares].sum()
    longer = {stem: length * np.sqrt(values["nu"] / 0.1) for stem, length in ranges.items()}
    return [covariance.theta(*blocks.with_term(shortest, longer | {"nu": 0.2, "r": values["r"] + 0.7 * nugget}))]


def reoriented_starts(covariance: Covariance, theta: np.ndarray, fixed: np.ndarray) -> list[np.ndarray]:
    """Return copies of `theta` in which a rotated term's axes are turned by multiples of 90 degrees.

    This is done for each term that has some, but not all, of its ratios and angles `fixed`. From a bad orientation, a
    search would make such a term isotropic, and could then no longer turn it.
    """
    thetas = []
    for shape in (indices for indices in covariance.shapes if 0 < np.isnan(fixed[indices]).sum() < len(indices)):
        row, held = theta[None, shape], fixed[shape]
        variants = [row, rotation.swapped(row)] if len(shape) > 2 else [row]
        for variant, turn in product(variants, np.arange(0, rotation.period(held), 90) if np.isnan(held[1]) else [0]):
            values = (rotation.flipped(variant) if turn >= 180 else variant)[0].copy()
            values[1], values[0:3:2] = values[1] + turn % 180, np.minimum(values[0:3:2], 0.7)
            thetas.append(theta.copy())
            thetas[-1][shape] = values
    return thetas


def interior_start(covariance: Covariance, theta: np.ndarray, spacing: Ranges, extent: Ranges) -> np.ndarray:
    """Return a theta near this estimate, with no variance, range or nu so extreme that a prior would rule it out."""
    theta = theta.copy()
    for index, (_, stem, _, _) in enumerate(covariance.parameters):
        if stem in extent:
            theta[index] = np.clip(theta[index], spacing[stem] / 10, 10 * extent[stem])
    theta[covariance.smoothnesses] = np.clip(theta[covariance.smoothnesses], 0.15, 4)
    signals = np.append(np.exp(covariance.log_signals(theta[None], spacing)[0]), 1)
    local_variances = np.append(theta[covariance.shares], 1 - theta[covariance.shares].sum()) * signals
    variances = np.maximum(local_variances, 0.01 * local_variances.sum()) / signals
    variances = np.where(local_variances > 0.01 * local_variances.sum(), variances, np.minimum(variances, 0.05))
    theta[covariance.shares] = variances[:-1] / variances.sum()
    return theta

"""Tests whether a model has enough neighbours, by how far twice as many would move its estimates, and chooses m.

The move is one Newton step, I_2m^-1 (g_2m - g_m), for the gradients g and information I with m and 2m neighbours.
"""

import math
from typing import NamedTuple

import numpy as np

from ablink._choice.trial_fit import TrialFit
from ablink._covariance.steps import LocalCoordinates
from ablink._likelihoods.latent_model import LatentModel
from ablink._optimise.fisher_scoring import best_step
from ablink._support.algebra import LARGEST_SD, standard_axes
from ablink._support.limits import MAX_NEIGHBORS, fits_in_memory

SETTLED_SHIFT, WARNING_SHIFT = 0.25, 0.5  # shifts in sds: "auto" stops below the first; above the second, a warning
_SETTLED_SD_CHANGE = 0.1  # "auto" also goes on while any sd would change by more than this share
_NO_BOUND = 1e3  # a bound on a step, so far away that it does not bind
NEIGHBOR_COUNTS = (30, 45, 60, 90, 120, 180, 240)  # the values of m that "auto" tries
_MOST_WORK = 2.5e11  # the most sites times m cubed that "auto" goes up to
_FAMILY_WORK = 10  # a family's work counts as this many times a Gaussian response's


class DoublingEffect(NamedTuple):
    """What twice the neighbours would change.

    `shift` is the most that any estimate moves, in its standard deviations, or NaN if that could not be measured.
    `sd_change` is the largest share by which the standard deviation of any of the covariance's parameters changes.
    """

    shift: float
    sd_change: float


def _largest_in_sds(moves: np.ndarray, sds: np.ndarray) -> float:
    """Return the largest of |moves| / sds, over the entries whose sd is positive."""
    return float(np.max(np.abs(moves[sds > 0]) / sds[sds > 0], initial=0.0))


def _newton_step(
    local_coordinates: LocalCoordinates,
    gradient: np.ndarray,
    information: np.ndarray,
    new_gradient: np.ndarray,
    new_information: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the Newton step to the maximum with more neighbours, and two square roots of the estimate's covariance.

    `gradient` and `information` are those with the present neighbours, and the `new_` ones with more. The roots, A with
    covariance A A', come in the same order. A parameter at a limit of its domain may move inwards in the step, but is
    treated as fixed in the roots, as it is for a standard error.
    """
    at_limit = np.abs(local_coordinates.room) < 1e-6
    moving, box = ~at_limit.any(axis=0), np.where(at_limit, 0, [[-_NO_BOUND], [_NO_BOUND]])
    step = best_step(
        new_gradient - gradient * moving, new_information + np.eye(len(new_information)) / LARGEST_SD**2, box
    )
    axes, new_axes = np.zeros((2, len(step), moving.sum()))
    axes[moving], new_axes[moving] = (
        standard_axes(matrix[np.ix_(moving, moving)]) for matrix in (information, new_information)
    )
    return step, axes, new_axes


def effect_of_doubling(trial: TrialFit) -> DoublingEffect:
    """Return how the estimates and their standard deviations would change with twice the neighbours.

    The Newton step uses the difference of the gradients with 2m and m neighbours, so `trial` need not be exactly at the
    maximum. All the sites are used: most of the shift is random, a sum of contributions from every site, so a subsample
    could not estimate it.
    """
    model, evaluation, structure = trial.model, trial.evaluation, trial.model.structure
    if (m := min(2 * structure.m, structure.most_sites - 1, MAX_NEIGHBORS)) <= structure.m:
        return DoublingEffect(0.0 if structure.m >= structure.most_sites - 1 else math.nan, 0.0)
    if isinstance(model, LatentModel) and not fits_in_memory(4 * model.graph.size):
        return DoublingEffect(math.nan, 0.0)
    doubled = trial.on(model.on(structure.with_more_neighbors(m, for_one_pass=not model.covariance.latent)))
    if not (evaluation.reliable and doubled.evaluation.reliable):
        return DoublingEffect(math.nan, 0.0)
    local_coordinates, origin = evaluation.local_coordinates, np.zeros(len(evaluation.point))
    slopes = *evaluation.slopes(local_coordinates, origin), *doubled.evaluation.slopes(local_coordinates, origin)
    step, axes, new_axes = _newton_step(local_coordinates, *slopes)
    jacobian, (beta, errors) = local_coordinates.jacobian(origin).T, trial.beta()
    sds, new_sds = (np.linalg.norm(jacobian @ root, axis=1) for root in (axes, new_axes))
    shifts = [_largest_in_sds(jacobian @ step, sds), _largest_in_sds(doubled.beta()[0] - beta, errors)]
    if sigma2_sd := evaluation.sigma2_sd(axes):
        shifts.append(
            abs(doubled.evaluation.sigma2 - evaluation.sigma2 + evaluation.derivatives.sigma2 @ step) / sigma2_sd
        )
    return DoublingEffect(float(max(shifts)), _largest_in_sds(new_sds - sds, sds))


def with_enough_neighbors(trial: TrialFit) -> tuple[TrialFit, list[str]]:
    """Raise the number of neighbours m until doubling it would change the estimates little, and return that fit.

    The search also ends at the largest m whose cost is acceptable for so many sites. The second result is a list of one
    line for the summary, which gives the estimates' shift at each m that was tried.
    """
    structure, tried = trial.model.structure, []
    work = structure.site_count * (_FAMILY_WORK if structure.covariance.latent else 1)
    counts = sorted({min(m, structure.most_sites - 1) for m in NEIGHBOR_COUNTS})
    untried = [m for m in counts if m > structure.m and work * m**3 <= _MOST_WORK]
    while True:
        trial = trial.maximised(0.02, 20)
        change = effect_of_doubling(trial)
        measured = f"{change.shift:.2f} sd" if math.isfinite(change.shift) else "could not be measured"
        tried.append(f"{measured} at m = {trial.model.structure.m}")
        if not (untried and (change.shift >= SETTLED_SHIFT or change.sd_change > _SETTLED_SD_CHANGE)):
            limit = ", the most that is tried for so many sites" if change.shift >= SETTLED_SHIFT else ""
            return trial, [f"Neighbours chosen by what twice as many would change: {', '.join(tried)}{limit}."]
        if len(untried) > 1 and change.shift > 3 * SETTLED_SHIFT:  # the next would not do either
            del untried[0]
        trial = trial.on(trial.model.on(structure.with_more_neighbors(untried.pop(0))))

"""Warnings that a transform or a family clearly does not suit the data, from one leave-one-out pass.

A warning is given only if the misfit is both large enough to spoil a map, and far beyond chance under the model. Each
test returns a list that holds the warning's text, or is empty. Its `means`, `sds` or `variances` describe each row's
normal leave-one-out prediction, on the scale of the transform or link.
"""

import math

import numpy as np

from ablink._data.transforms import Transform
from ablink._diagnostics.outcome import Outcome
from ablink._likelihoods.model import SpatialModel
from ablink._results.components import central_component
from ablink._results.moments import MixtureMoments
from ablink._results.prediction import Prediction
from ablink._results.validation import are_undetermined, left_out_normals

_BEYOND_CHANCE = 4.0  # standard errors
_ZEROS_GAP = 0.05  # the tolerated gap between the observed and the predicted share of zeros
_MEAN_RATIO = 1.25  # the tolerated ratio, either way, of the predicted mean to the observed one
_LOW_COVERAGE = 0.88  # the least tolerated coverage of 95% intervals
_SIMULATIONS, _MOST_ROWS = 500, 5000  # simulated data sets; and the rows that a costly test takes


def _zeros_warning(y: np.ndarray, transform: Transform, means: np.ndarray, sds: np.ndarray) -> list[str]:
    """Return a warning, if the share of zeros is far from what the leave-one-out normals predict."""
    from scipy.special import ndtr

    chances = ndtr((transform.floor - means) / sds)
    observed, predicted = np.mean(y == 0), chances.mean()
    error = math.sqrt(np.mean(chances * (1 - chances)) / len(y))
    if abs(observed - predicted) < max(_ZEROS_GAP, _BEYOND_CHANCE * error):
        return []
    remedy = 'for that chance, fit whether the value is above zero with family="binomial"'
    return [
        f'{observed:.0%} of the values are zero, but under transform="{transform.name}" the model predicts '
        f"{predicted:.0%}, so its chance of a value above zero is wrong; "
        + (remedy if observed else 'use transform="log", which has no zeros')
    ]


def _mean_warning(y: np.ndarray, transform: Transform, means: np.ndarray, sds: np.ndarray) -> list[str]:
    """Return a warning, if the data's mean is far from the average of the back-transformed leave-one-out means.

    A skewed sample's mean is usually below its expectation, so chance is judged by simulation.
    """
    observed, predicted = y.mean(), transform.moments(means, sds**2)[0].mean()
    if observed / _MEAN_RATIO <= predicted <= observed * _MEAN_RATIO:
        return []
    rng = np.random.default_rng(0)
    rows = rng.permutation(np.argsort(means, kind="stable"))[:_MOST_ROWS]
    totals = [transform.backward(rng.normal(means[rows], sds[rows])).sum() for _ in range(_SIMULATIONS)]
    if min(totals) <= y[rows].sum() <= max(totals):
        return []
    units = ", or other units, on which log1p depends" if transform.name == "log1p" else ""
    direction = "high" if predicted > observed else "low"
    return [
        f'under transform="{transform.name}" the predicted means average {predicted:.3g}, while the data\'s mean is '
        f"{observed:.3g}, so maps of the mean, and totals, will be far too {direction}; try another "
        f"transform{units}"
    ]


def _overdispersion_warning(
    model: SpatialModel, rows: np.ndarray, means: np.ndarray, variances: np.ndarray
) -> list[str]:
    """Return a warning, if a family's 95% leave-one-out intervals cover too few of these rows."""
    response, y, mixing = model.structure.response, model.y[rows], MixtureMoments(model.structure.response.scale)
    mixing.add(means[None], variances)
    ranks = Prediction._of(mixing.moments(), response, model.structure.rows.sizes[rows], np.inf)._ranks(y)
    coverage = np.mean(np.abs(ranks - 0.5) <= 0.475)
    if coverage > min(_LOW_COVERAGE, 0.95 - _BEYOND_CHANCE * math.sqrt(0.95 * 0.05 / len(y))):
        return []
    remedy = (
        "add covariates that explain the differences, or fit each row's log-odds as a Gaussian response"
        if response.is_binomial
        else 'use family="negative_binomial"'
    )
    return [
        f"the rows vary more than {response} allows (overdispersion): 95% intervals cover only {coverage:.0%} of them "
        f"when each is left out, so predictions are overconfident; {remedy}"
    ]


def with_misfit_warnings(model: SpatialModel, outcome: Outcome) -> Outcome:
    """Return the outcome with any warnings of misfit added. The tests use only its most typical component.

    A 0/1 response is not tested, since it cannot vary more than its probability implies. The negative binomial is not
    tested either, although its counts can vary more than it predicts.
    """
    family, transform = model.structure.response.family, model.structure.response.transform
    is_presence = model.structure.response.is_binomial and model.structure.rows.sizes.max() == 1
    if not (transform or (family and not family.dispersed and not is_presence)):
        return outcome
    central = outcome._replace(components=central_component(model, outcome.components))
    ((means, variances, _),), settled = left_out_normals(model, central)
    rows = np.flatnonzero(np.isfinite(means) & (variances > 0) & ~are_undetermined(np.sqrt(np.abs(variances))))
    if not settled or len(rows) == 0:
        return outcome
    if transform:
        normals = model.y[rows], transform, means[rows], np.sqrt(variances[rows])
        warning_texts = _zeros_warning(*normals) + _mean_warning(*normals)
    else:
        rows = rows[np.argsort(means[rows], kind="stable")][:: len(rows) // _MOST_ROWS + 1]
        warning_texts = _overdispersion_warning(model, rows, means[rows], variances[rows])
    return outcome._replace(warning_texts=(*outcome.warning_texts, *warning_texts))

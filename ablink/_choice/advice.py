"""Score tests of whether the data reject the default covariance, one isotropic term, and the advice that follows.

The tests take a single pass over the data. They differentiate a richer model at a point where it equals the fitted one:
its first term may be anisotropic but is not yet, and its second term has almost no variance. The derivatives for the
second term's variance, range and smoothness are tested together, which detects a missing term over a wide span of
ranges.

A score test misses anisotropy if the sites lie along drill holes or tracks. If the fitted range is shorter than the
gaps between those, slight anisotropy gains no likelihood, however much strong anisotropy would. So for such sites an
anisotropic model is estimated, and compared by BIC.
"""

import math

import numpy as np

from ablink._choice import forms
from ablink._choice.trial_fit import TrialFit
from ablink._covariance.forms import Matern
from ablink._covariance.kernel import NUGGET, Direction, directions
from ablink._likelihoods.model import GaussianModel

_MARGIN = 5.0  # nats that a richer form must gain, beyond BIC's penalty
_SUBSAMPLE_SITES = 20_000  # the size of the subsample on which a large model is tested
_TINY_SHARE, _SECOND_NU = 1e-7, 1.5  # the second term's share and nu


def _score_gain(gradient: np.ndarray, information: np.ndarray, moving: list[bool]) -> float:
    """Return half the score statistic g' I^-1 g, over the parameters that the mask `moving` selects.

    That is the rise in log-likelihood that a Newton step in those parameters is predicted to give.
    """
    sizes = np.sqrt(np.diag(information)[moving]) + 1e-300
    values, vectors = np.linalg.eigh(information[np.ix_(moving, moving)] / sizes / sizes[:, None])
    return float(np.sum(((gradient[moving] / sizes) @ vectors) ** 2 / np.maximum(values, 1e-9))) / 2


def _advice_for_strings(trial: TrialFit) -> list[str]:
    """Return advice if the sites lie along strings, such as drill holes, and anisotropy clearly fits better."""
    structure = trial.model.structure
    kind = "vertical" if forms.fills_a_volume(structure) else "rotated"
    if structure.direction_of_strings() is None:
        return []
    candidate = forms.candidate_with_new_pilot(trial := forms.on_subsample(trial), kind)
    if not forms.bic_change(trial, candidate, candidate.trial.loglik) < -2 * _MARGIN:
        return []
    sign = "a vertical range that differs from the horizontal one" if kind == "vertical" else "a direction"
    return [
        f'The data reject one isotropic term: they show {sign}. Try covariance=Matern("{kind}"), or covariance="auto".'
    ]


def advice_on_default(trial: TrialFit) -> list[str]:
    """Return a line of advice if the data clearly reject one isotropic term, and otherwise no lines.

    Only a Gaussian model with the default covariance is tested, and only if its phi and r are free.
    """
    model, evaluation, structure = trial.model, trial.evaluation, trial.model.structure
    if not (isinstance(model, GaussianModel) and structure.form == Matern()):
        return []
    free = {model.covariance.names[index] for index in evaluation.coordinates.free}
    if not {"phi", "r"} <= free:
        return []
    (fitted,), shared = trial.blocks
    spacing = structure.scales.spacing
    shortening = min(math.hypot(*(spacing[stem] / fitted[stem] for stem in spacing)), 1) ** 0.75
    first = fitted | {"r": fitted["r"] * (1 - _TINY_SHARE)}
    second = {stem: fitted[stem] * shortening for stem in spacing} | {"nu": _SECOND_NU, "r": _TINY_SHARE}
    form = Matern("rotated" if forms.can_rotate(structure) else None) + Matern()
    richer = structure.with_form(form).sampled(_SUBSAMPLE_SITES)
    statistics, slopes = model.on(richer).differentiate(richer.covariance.theta([first, second], shared))
    if not np.isfinite(statistics.log_det[0]):
        return []
    beta = statistics.best_beta()[0] if (held := evaluation.likelihood.fixed.beta) is None else held
    sigma2 = model.standard_factor(None) or float(statistics.squares(beta)[0]) / model.n
    gradient, information = (
        total / richer.exact.scale_up for total in (slopes.gradient(sigma2, beta), slopes.information)
    )

    def gain(*tested: Direction) -> float:
        in_default = [NUGGET, (0, "sill"), (0, "range"), (0, "axis"), *[(0, "nu")] * ("nu" in free)]
        moving = [direction in in_default or direction in tested for direction in every_direction]
        return _score_gain(gradient, information, moving)

    every_direction = directions(richer.covariance)
    rotations = [direction for direction in every_direction if direction == (0, "rotation")]
    rotation_weight = math.sqrt(forms.readings_per_station(structure))  # as "auto" counts them
    tests = ("a direction", rotations, rotation_weight), ("a second scale", [(1, "sill"), (1, "nu"), (1, "range")], 1.0)
    signs = [
        words
        for words, tested, weight in tests
        if gain(*tested) - gain() > weight * len(tested) * math.log(model.n) / 2 + _MARGIN
    ]
    if "a direction" not in signs and (layers := _advice_for_strings(trial)):
        return layers
    if not signs:
        return []
    return [f'The data reject one isotropic term: they show {" and ".join(signs)}. Try covariance="auto".']

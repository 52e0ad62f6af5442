"""Warnings about predictions that follow from the model, but are implausible beside the observed values."""

import numpy as np

from ablink._data.transforms import Transform
from ablink._likelihoods.model import SpatialModel
from ablink._results.moments import Moments
from ablink._support.errors import warn

_NEGATIVE_SHARE = 0.1  # of the 95% intervals may reach below zero without a warning
_WILD_RATIO = 100  # a mean of more than this many times the largest observation is warned of
_MAP_TARGETS, _HIGH_RATIO = 100, 2.0  # the fewest targets of a map; a high ratio of their mean to the data's
_TYPICAL_SDS = 0.25  # how far above the data's mean, on the model's scale, typical places may be predicted


def _options_for(y: np.ndarray) -> str:
    """Return, as text for a warning, the transforms or families that suit these non-negative data."""
    if np.isin(y, (0, 1)).all():
        return 'family="binomial"'
    first, second = ("log", "sqrt") if y.min() > 0 else ("sqrt", "log1p")
    counts = "" if (y % 1).any() else ', or for counts family="negative_binomial"'
    return f'transform="{first}" or transform="{second}"{counts}'


def warn_if_implausible(model: SpatialModel, moments: Moments) -> None:
    """If the data are never negative, warn when many 95% intervals reach below zero, or means are far too high."""
    response, y = model.structure.response, model.y
    if moments.size == 0 or y.min() < 0:
        return
    if response.scale is None and (share := np.mean(moments[0] < 1.96 * moments[1])) > _NEGATIVE_SHARE:
        warn(
            f"the data are never negative, but {share:.0%} of these 95% intervals reach below zero; if the values "
            f"cannot, give the model {_options_for(y)}"
        )
    warn_of_wild_means(model, moments)
    if response.transform and moments.shape[1] >= _MAP_TARGETS:
        _warn_of_a_high_map(y, response.transform, moments)


def _warn_of_a_high_map(y: np.ndarray, transform: Transform, moments: Moments) -> None:
    """Warn if the back-transformed predictive means average far above the mean of `y`, for no visible reason.

    The warning is given only if the predictions on the transformed scale are not unusually high, so that the excess
    comes from their variances. The leave-one-out check of misfit misses this fault when stations have repeated
    readings, since a row that is left out is then predicted closely by its station's other rows.
    """
    transformed, average = transform.forward(y), moments[4].mean()
    if moments[0].mean() < transformed.mean() + _TYPICAL_SDS * transformed.std() and average > _HIGH_RATIO * y.mean():
        warn(
            f"these means average {average:.3g}, while the data's mean is {y.mean():.3g}, though the places are not "
            f'predicted to be higher than usual: under transform="{transform.name}" they rest on a far tail that the '
            "data do not show; try another transform, or map the median"
        )


def warn_of_wild_means(model: SpatialModel, moments: Moments) -> None:
    """Warn of back-transformed means that are far above the largest observation, per unit of exposure."""
    response, y = model.structure.response, model.y
    if len(moments) > 4 and (count := np.sum(moments[4] > _WILD_RATIO * np.max(y / model.structure.rows.sizes))):
        poisson = response.family and not response.family.dispersed
        advice = ', and family="negative_binomial" may suit better' if poisson else ""
        warn(
            f"{count:,} of these means are over {_WILD_RATIO} times the largest of the data, since they rest on the "
            f"far tail of a very uncertain prediction; quantiles and exceedances do not{advice}"
        )

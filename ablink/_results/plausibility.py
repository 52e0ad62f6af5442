"""Predictions that follow from the model, but that the data could hardly bear out."""

import numpy as np

from ablink._engines.model import Data
from ablink._results.moments import Moments
from ablink._support.errors import warn

_MANY = 0.1
_WILD = 100  # times the largest value


def _options_for(y: np.ndarray) -> str:
    """Those that suit data that are never negative."""
    if np.isin(y, (0, 1)).all():
        return 'family="binomial"'
    first, second = ("log", "sqrt") if y.min() > 0 else ("sqrt", "log1p")
    counts = "" if (y % 1).any() else ', or for counts family="negative_binomial"'
    return f'transform="{first}" or transform="{second}"{counts}'


def warn_if_implausible(model: Data, moments: Moments) -> None:
    response, y = model.layout.response, model.y
    if moments.size == 0 or y.min() < 0:
        return
    if response.scale is None and (share := np.mean(moments[0] < 1.96 * moments[1])) > _MANY:
        warn(
            f"the data are never negative, but {share:.0%} of these 95% intervals reach below zero; if the values "
            f"cannot, give the model {_options_for(y)}"
        )
    if len(moments) > 4 and (count := np.sum(moments[4] > _WILD * np.max(y / model.layout.rows.sizes))):
        poisson = response.family and not response.family.dispersed
        advice = ', and family="negative_binomial" may suit better' if poisson else ""
        warn(
            f"{count:,} of these means are over {_WILD} times the largest of the data, since they rest on the far tail "
            f"of a very uncertain prediction; quantiles and exceedances do not{advice}"
        )

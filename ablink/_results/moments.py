"""The first four moments of a predictive mixture of normals, accumulated without keeping the normals."""

from typing import Any

import numpy as np

from ablink._data.transforms import Scale, Transform

Moments = np.ndarray
"""A column for each site: the mean, sd, skewness and excess kurtosis on the model's own scale.

Under a `Transform`, two more rows have the mean and variance on the data's scale. Those come from every one of the
normals, since the moments of back-transformed values can depend on their far tails.
"""


def moment_rows(scale: Scale | None) -> int:
    """Return the number of rows in an array of `Moments` under this transform or link, `scale`.

    Four rows hold the mean, sd, skewness and excess kurtosis on the model's scale. A `Transform`, which includes the
    log link, adds two for the mean and variance on the data's scale.
    """
    return 6 if isinstance(scale, Transform) else 4


class MixtureMoments:
    """Running moments of a mixture of normals, whose weights may differ from site to site.

    `log_weight` is the log of the total weight so far.
    """

    def __init__(self, scale: Scale | None) -> None:
        self._transform = scale if isinstance(scale, Transform) else None
        self._origins: list[np.ndarray] = []  # powers about the first normal's means lose nothing in rounding
        self._powers: Any = 0.0
        self.log_weight: Any = -np.inf

    def add(self, means: np.ndarray, variances: np.ndarray, log_weights: np.ndarray | float = 0.0) -> None:
        """Add normals with these `means` (normals, sites) and `variances` to the mixture.

        Together they have the weight exp(`log_weights`), which is one number or one for each site, and they split it
        equally.
        """
        back = self._transform.moments(means, variances) if self._transform else ()
        self._origins = self._origins or [centres.mean(axis=0) for centres in (means, *back[:1])]
        squares = (offsets := means - self._origins[0]) ** 2
        powers = [offsets, squares + variances, offsets * (squares + 3 * variances)]
        powers.append(squares * (squares + 6 * variances) + 3 * variances**2)
        if back:
            powers += [offsets := back[0] - self._origins[1], offsets**2 + back[1]]
        self.log_weight = np.logaddexp(self.log_weight, log_weights)
        share = np.exp(log_weights - self.log_weight)
        self._powers = (1 - share) * self._powers + share * np.array([power.mean(axis=0) for power in powers])

    def moments(self) -> Moments:
        """Return the mean, sd, skewness and excess kurtosis of the mixture so far, with a column for each site.

        Under a `Transform`, two more rows hold the mean and variance on the data's scale.
        """
        first, second, third, fourth, *back = self._powers
        variance = np.maximum(second - first**2, 1e-150)
        fourth = fourth - 4 * first * third + 6 * first**2 * second - 3 * first**4
        third = third - 3 * first * second + 2 * first**3
        shape = np.array([third / variance**1.5, fourth / variance**2 - 3])
        rows = [self._origins[0] + first, np.sqrt(variance), *np.where(np.abs(shape) < 1e-9, 0, shape)]
        if back:
            rows += [np.maximum(self._origins[1] + back[0], 0), np.maximum(back[1] - back[0] ** 2, 0)]
        return np.array(rows)

"""Kriging from the means of groups of places, where the sites lie in strings, such as stations, drill holes or tracks.

Kriging from all the data spreads its weight smoothly over a distant string's many readings, and so averages their noise
away. A few neighbours picked from that string cannot do so, but the mean of a group of its readings can. That mean is
treated as one reading of the field at the group's centre, with the noise variance of a mean.

The groups form a binary tree, in which each group joins two "children" that are places or smaller groups. A "source" is
a place or a group that a prediction can be kriged from.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ablink._covariance.kernel import Kernel
from ablink._data.sites import Panel
from ablink._results.predictor import Sources
from ablink._vecchia.kriging import krige
from ablink._vecchia.readings import Noise, Pooled, Readings
from ablink._vecchia.thinning import ThinnedSearch
from ablink.kernels.sparse import propagate

# A smooth field with no nugget needs some allowance for a group's mean not being its centre's value. In a rough field
# the mean is the better predictor of the two, and the whole variance of their difference would cost accuracy.
_CENTRING_SHARE = 0.1


class GroupReadings(NamedTuple):
    """The mean readings of the places and then of the groups, with the methods of `Readings` that kriging needs.

    Each place or group has a row of `means`, which holds the covariates and then the response. The noise variance of
    row i is `nugget_shares[i]` times the nugget, plus `variances[i]`.
    """

    means: np.ndarray
    nugget_shares: np.ndarray
    variances: np.ndarray

    @property
    def reweighted(self) -> bool:
        """Whether `pooled` does work for every row at each new nugget, so that callers should take a `subset` first.

        That is always true of groups.
        """
        return True

    def subset(self, groups: np.ndarray) -> "GroupReadings":
        """Return the readings of these places or groups alone."""
        return GroupReadings(*(column[groups] for column in self))

    def pooled(self, nugget: float) -> Pooled:
        """Return the means, with their noise variances at this nugget."""
        return Pooled(self.means, Noise(0.0, 1.0, nugget * self.nugget_shares + self.variances))


def _summed(values: np.ndarray, children: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the places' rows of `values`, followed by a row for each group that is a weighted sum of its children's.

    `children` and `weights` are (groups, 2).
    """
    sums = np.pad(values, ((0, len(children)), (0, 0)))
    propagate(np.arange(len(values), len(sums), dtype=np.int32), children, weights, sums)
    return sums


def _centring_variances(kernel: Kernel, offsets: np.ndarray) -> np.ndarray:
    """Return the variance of (f(c - h) + f(c + h)) / 2 - f(c), for the field f and each offset h from a centre c.

    That is 2 gamma(h) - gamma(2 h) / 2 for the variogram gamma. Kriging from one exact reading gives the correlations.
    """
    centre, neighbors = np.zeros((1, offsets.shape[1])), np.zeros((len(offsets), 1), np.int32)
    exact = Noise(0.0, 0.0, np.ones(1))
    near, far = (
        1 - krige(centre, np.empty((1, 0)), lag * offsets, neighbors, kernel, exact, keep_weights=True).weights[:, 0]
        for lag in (1, 2)
    )
    return kernel.sills.sum() * np.maximum(2 * near - far / 2, 0)


def _pooled_groups(
    points: np.ndarray, readings: Readings, children: np.ndarray, kernel: Kernel
) -> tuple[np.ndarray, GroupReadings]:
    """Return the centres and the mean readings of the places at `points`, followed by those of the groups.

    `children` (groups, 2) holds the indices of the two places or groups that each group joins. In the means, each
    reading is weighted by the inverse of its noise variance under `kernel`, which is a typical component's.
    """
    precisions = readings.precisions(kernel.nugget)
    shares = precisions / readings.each_row(readings.sums(precisions))
    totals = _summed(readings.sums(precisions)[:, None], children, np.ones(children.shape))[:, 0]
    weights = totals[children] / totals[len(points) :, None]
    known = np.zeros(len(shares)) if readings.variances is None else readings.variances
    noise = _summed(readings.sums(np.column_stack([shares**2, shares**2 * known])), children, weights**2)
    centres = _summed(points, children, weights)
    # Two halves of a uniform string lie sqrt(3) of its RMS radii apart.
    offsets = (centres[children[:, 1]] - centres[children[:, 0]]) / np.sqrt(3)
    noise[len(points) :, 1] += _CENTRING_SHARE * _centring_variances(kernel, offsets)
    means = _summed(readings.sums(readings.values * shares[:, None]), children, weights)
    return centres, GroupReadings(means, noise[:, 0].copy(), noise[:, 1].copy())


class PooledGroups:
    """Groups of nearby places in all the panels, each pooled into one mean that predictions can krige from.

    Sources are numbered with all the places first, and then all the groups. The groups follow the same layout as the
    places: panel by panel, and within a panel with one group's replicates at consecutive numbers.
    """

    def __init__(
        self, panels: Sequence[Panel], searches: Sequence[ThinnedSearch], places: Sources, readings: Readings,
        kernel: Kernel,
    ) -> None:  # fmt: skip
        self._panels, self._searches = panels, searches
        counts = [(panel.sites.n - 1) * panel.copies for panel in panels]
        self._first_groups = (len(places.points) + np.cumsum([0, *counts])).tolist()
        children = [
            self._numbered(k, search.children[:, None, :], np.arange(panel.copies)[:, None]).reshape(-1, 2)
            for k, (panel, search) in enumerate(zip(panels, searches, strict=True))
        ]
        centres, self.readings = _pooled_groups(places.points, readings, np.concatenate(children), kernel)
        replicates = [np.tile(panel.replicates, panel.sites.n - 1) for panel in panels]
        self.sources = Sources(centres, np.concatenate([places.replicates, *replicates]))

    def _numbered(self, k: int, groups: np.ndarray, copy: int | np.ndarray) -> np.ndarray:
        """Convert indices of sites and groups within panel k to indices among all the sources.

        In `groups`, an index below the panel's number of sites is a single site. `copy` is the position of the wanted
        replicate among the panel's replicates.
        """
        panel = self._panels[k]
        group_numbers = self._first_groups[k] + (groups - panel.sites.n) * panel.copies + copy
        return np.where(groups < panel.sites.n, panel.places(groups, copy), group_numbers).astype(np.int32)

    def nearest(self, panel: int, copy: int, points: np.ndarray, m: int) -> np.ndarray:
        """Return the indices of the m sources nearest to each point, (points, m), padded with -1.

        They all belong to one replicate, which is at position `copy` among the replicates of the panel numbered
        `panel`.
        """
        return self._numbered(panel, self._searches[panel].nearest_groups(points, m), copy)

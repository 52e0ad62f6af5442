"""Sites: from the user's coordinates to the order and neighbour sets that every engine shares."""

from functools import cached_property

import numpy as np

from ablink._covariance.matern import Table, correlation_table
from ablink._data.frame import Frame, axis_groups
from ablink._data.places import inverse_permutation, position_ranks
from ablink._data.tree import Tree
from ablink.kernels.tree import neighbor_scales

SCALE_NEIGHBORS = 8


class Sites:
    """A set of sites with its conditioning order and neighbours, each computed when first needed.

    Of the `coords` at tied distances, the earlier wins; `order`, if given, lists them in conditioning order. Arrays
    follow the tree's sorting, and `rows` gives the row of `coords` at each position. `counts` are the readings that
    each site stands for, if that is not one.
    """

    def __init__(
        self,
        coords: np.ndarray,
        lonlat: bool,
        m: int,
        order: np.ndarray | None = None,
        counts: np.ndarray | None = None,
    ) -> None:
        self.m, self.n = m, len(coords)
        self.frame = Frame.around(axis_groups(coords, None, lonlat, False), lonlat)
        self.tree = Tree(self.frame.points(coords), self.frame.tolerance)
        self.points, self.rows = self.tree.points, self.tree.labels
        self.nugget_shares = np.ones(1) if counts is None else 1 / counts[self.rows]
        self._given_order = order

    @classmethod
    def of(cls, coords: np.ndarray, m: int) -> "Sites":
        """Planar sites that carry no values, in max-min order."""
        return cls(coords[np.argsort(position_ranks(coords), kind="stable")], False, m)

    @cached_property
    def unpooled(self) -> np.ndarray:
        """Which sites are one reading and have only such neighbours, as networks assume."""
        if len(self.nugget_shares) == 1:
            return np.ones(self.n, bool)
        single = np.append(self.nugget_shares == 1, True)
        return single[:-1] & single[self.neighbors].all(axis=1)

    @cached_property
    def positions(self) -> np.ndarray:
        """Where each row of `coords` is: the inverse of `rows`."""
        return inverse_permutation(self.rows)

    @cached_property
    def order(self) -> np.ndarray:
        return self.tree.maxmin_order() if self._given_order is None else self.positions[self._given_order]

    @cached_property
    def neighbors(self) -> np.ndarray:
        """(n, min(m, n - 1)), nearest first and padded with -1."""
        return self.tree.nearest_earlier(inverse_permutation(self.order), max(min(self.m, self.n - 1), 1))

    @cached_property
    def _distances(self) -> tuple[np.ndarray, np.ndarray]:
        nearest, scales = np.empty(self.n), np.empty(self.n)
        neighbor_scales(self.points, self.neighbors, SCALE_NEIGHBORS, nearest, scales)
        return nearest, scales

    @property
    def nearest(self) -> np.ndarray:
        """Each site's distance to its first neighbour; 0 for the first site."""
        return self._distances[0]

    @property
    def scales(self) -> np.ndarray:
        """Each site's own scale: the RMS distance to its first few neighbours."""
        return self._distances[1]

    @cached_property
    def spacing(self) -> float:
        """The typical scale of a site."""
        distinct = self.scales[self.scales > self.frame.tolerance]
        return float(np.median(distinct)) if len(distinct) else 1.0

    @cached_property
    def distance_range(self) -> tuple[float, float]:
        """Bounds on the distance between two distinct sites."""
        distinct = self.nearest[self.nearest > self.frame.tolerance]
        return max(distinct.min(initial=1.0), self.frame.tolerance), self.tree.diameter

    def table(self, phi: float, nu: float) -> Table:
        """The correlation table for all pairs of these sites."""
        smallest, largest = self.distance_range
        return correlation_table(nu, smallest / phi, largest / phi)

"""What an engine is: a source of kriging weights, and of the sums that a likelihood needs."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from ablink._covariance.matern import Theta
from ablink._covariance.parameters import NU_DOMAIN
from ablink._data.sites import Sites
from ablink._engines.kriging import Kriged, krige, task_spans
from ablink._engines.networks import Interval, Ranges
from ablink._support.threads import parallel_map
from ablink.kernels.vecchia import add_whitened

Sums = tuple[np.ndarray, np.ndarray]
"""For each of several thetas: the log-determinant of the correlation matrix, infinite where it is singular, and
the lower triangle of the Gram matrix of the whitened columns."""

Rows = slice | np.ndarray


class Engine(ABC):
    """An engine on one set of sites. Here phi is in the frame's unit, and sites are in the tree's sorting."""

    ranges: Ranges | None = None
    trained_m: Interval = (0, math.inf)

    def __init__(self, sites: Sites) -> None:
        self.sites = sites

    @abstractmethod
    def weights(self, theta: Theta) -> tuple[np.ndarray, np.ndarray] | None:
        """Kriging weights and log-variances, or None where the model is singular."""

    @abstractmethod
    def bind(self, values: np.ndarray, columns: int) -> Callable[[np.ndarray], Sums]:
        """A function from thetas (count, 3) to the sums of the first `columns` of `values`."""

    def expect_more_values(self) -> None:  # noqa: B027
        """Keep whatever makes a further `bind` cheap."""

    @cached_property
    def box(self) -> tuple[Interval, Interval, Interval]:
        """The lowest and highest phi, nu and r that the engine serves."""
        if self.ranges is None:
            return (0.0, math.inf), NU_DOMAIN, (0.0, 1.0)
        low, high = self.ranges.spacing
        return (self.sites.spacing / high, self.sites.spacing / low), self.ranges.nu, self.ranges.r

    def exact_solver(self, theta: Theta, values: np.ndarray, keep_weights: bool = False) -> Callable[[Rows], Kriged]:
        """A function that solves any of the sites exactly."""
        sites = self.sites
        points, neighbors = sites.points, sites.neighbors
        model = np.array([1 / theta.phi]), sites.table(theta.phi, theta.nu), theta.r
        shares = sites.nugget_shares
        solve = partial(krige, points, values, keep_weights=keep_weights, nugget_shares=shares)
        return lambda rows: solve(
            points[rows], neighbors[rows], *model, target_shares=shares if len(shares) == 1 else shares[rows]
        )


class SiteBySiteEngine(Engine):
    """An engine that finds every site's weights anew for each theta."""

    @abstractmethod
    def solver(self, theta: Theta, values: np.ndarray, keep_weights: bool = False) -> Callable[[slice], Kriged]:
        """A function that kriges `values` to a span of the sites."""

    def spans(self) -> list[slice]:
        return task_spans(*self.sites.neighbors.shape)

    def weights(self, theta: Theta) -> tuple[np.ndarray, np.ndarray] | None:
        parts = parallel_map(self.solver(theta, np.empty((self.sites.n, 0)), True), self.spans())
        if any(part.singular for part in parts):
            return None
        variances = np.concatenate([part.variances for part in parts])
        return np.concatenate([part.weights for part in parts]), np.log(variances)

    def bind(self, values: np.ndarray, columns: int) -> Callable[[np.ndarray], Sums]:
        return partial(self._sums, values, columns, self.spans())

    def _sums(self, values: np.ndarray, columns: int, spans: list[slice], thetas: np.ndarray) -> Sums:
        log_determinants, grams = np.empty(len(thetas)), np.empty((len(thetas), columns, columns))

        def evaluate(index: int) -> None:
            solve = self.solver(Theta(*thetas[index].tolist()), values)
            parts = np.zeros((len(spans), columns, columns))
            logs = parallel_map(lambda k: add_sums(values[spans[k]], solve(spans[k]), parts[k]), range(len(spans)))
            log_determinants[index], grams[index] = sum(logs), parts.sum(axis=0)

        parallel_map(evaluate, range(len(thetas)))
        return log_determinants, grams


def add_sums(values: np.ndarray, kriged: Kriged, gram: np.ndarray) -> float:
    """Add some sites to a Gram matrix, and return their log-determinant."""
    return math.inf if kriged.singular else add_whitened(values, kriged.values, kriged.variances, gram)


class ExactEngine(SiteBySiteEngine):
    """Vecchia's approximation, with a factorisation at every site."""

    def solver(self, theta: Theta, values: np.ndarray, keep_weights: bool = False) -> Callable[[slice], Kriged]:
        return self.exact_solver(theta, values, keep_weights)

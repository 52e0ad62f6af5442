"""The interface of an engine, which supplies kriging weights and the two sums in Vecchia's likelihood.

Given its neighbours N(i), site i has the kriging weights w_i and the conditional variance v_i. With x_i the site's row
of covariates and response, the sums are

    log-determinant = sum_i log v_i,
    Gram matrix     = sum_i z_i z_i',    where z_i = (x_i - w_i' x_N(i)) / sqrt(v_i) is the whitened row.

Engines differ only in how they find w and v: by exact solves (`exact`), or from networks (`ablink._networks`).

"Pooled" values are each place's mean of its readings. A "span" is a slice of a panel's sites, and a "task" is one span
as a unit of work for a thread.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np

from ablink._covariance.covariance import Covariance
from ablink._covariance.kernel import Kernel, Kernels
from ablink._data.sites import Panel
from ablink._support.summation import Summand, total
from ablink._support.threads import parallel_map, spans
from ablink._vecchia.kriging import Kriged, site_solver, task_spans
from ablink._vecchia.readings import Noise, Pooled, Readings
from ablink.kernels.vecchia import add_whitened

Sums = tuple[np.ndarray, np.ndarray]
"""For each of several thetas: the log-determinant of the places' covariance matrix, infinite where it is singular,
and the lower triangle of the Gram matrix of their whitened columns."""

Weights = tuple[np.ndarray, np.ndarray]
"""The kriging weights (sites, m) and the logs of the conditional variances (sites,) of one panel."""

Solver = Callable[[Any], Kriged]
"""A function that kriges some sites of one panel, given by their rows, from their neighbours."""

_PATCH_SITES = 256  # consecutive sites, and so close together, in each patch of a sample


class Engine(ABC):
    """A source of kriging weights and likelihood sums for some panels. Its thetas are in the frame's units."""

    def __init__(self, panels: list[Panel], covariance: Covariance) -> None:
        self.panels, self.covariance = panels, covariance

    @abstractmethod
    def weights(self, theta: np.ndarray, readings: Readings) -> list[Weights] | None:
        """Return each panel's kriging weights and log-variances at `theta`, or None if the model is singular."""

    @abstractmethod
    def bind(self, readings: Readings) -> Callable[[np.ndarray], Sums]:
        """Prepare for these `readings`, and return a function that computes the likelihood's two sums from them.

        The function takes thetas (count, parameters), and returns a log-determinant and a Gram matrix for each. They
        cover each place's mean reading, and not the variation within places.
        """

    def expect_more_values(self) -> None:  # noqa: B027
        """Tell the engine that `bind` will be called for other responses too, so that it caches shared work."""

    @cached_property
    def distance_range(self) -> tuple[float, float]:
        """A lower and an upper bound on the distance between distinct sites, in the frame's units."""
        smallest, largest = zip(*(panel.sites.distance_range for panel in self.panels), strict=True)
        return min(smallest), max(largest)

    def kernel(self, theta: np.ndarray) -> Kernel:
        """Return the covariance at `theta`, with its correlations tabulated over the sites' distances."""
        return Kernels(self.covariance, theta[None]).tabulated(0, *self.distance_range)

    def exact_solvers(self, kernel: Kernel, pooled: Pooled, keep_weights: bool = False) -> list[Solver]:
        """Return, for each panel, a function that kriges the pooled values exactly to any of its sites."""
        values, noise = pooled

        def solver(panel: Panel) -> Solver:
            by_site = Noise(noise.base, noise.factor, panel.each_site(noise.per_point))
            return site_solver(panel.sites, kernel, panel.by_site(values), by_site, keep_weights)

        return list(map(solver, self.panels))


class SiteBySiteEngine(Engine):
    """An engine that finds every site's weights anew for each theta."""

    scale_up = 1.0  # the factor from sums over the sites that are solved to sums over all

    @abstractmethod
    def solvers(self, theta: np.ndarray, kernel: Kernel, pooled: Pooled, keep_weights: bool = False) -> list[Solver]:
        """Return, for each panel, a function that kriges the pooled values to a span of its sites."""

    def spans(self, panel: Panel) -> list[slice]:
        """Split a panel's sites into spans, each of which is one task for a thread."""
        return task_spans(*panel.sites.neighbors.shape)

    @cached_property
    def tasks(self) -> list[tuple[int, slice]]:
        """The units of parallel work, each a panel's index and a span of its sites."""
        return [(k, span) for k, panel in enumerate(self.panels) for span in self.spans(panel)]

    def weights(self, theta: np.ndarray, readings: Readings) -> list[Weights] | None:
        kernel = self.kernel(theta)
        values, noise = readings.pooled(kernel.nugget)
        solvers = self.solvers(theta, kernel, Pooled(np.empty((len(values), 0)), noise), True)
        parts: list[list[Weights]] = [[] for _ in solvers]
        solved = parallel_map(lambda task: solvers[task[0]](task[1]), self.tasks)
        for (k, _), part in zip(self.tasks, solved, strict=True):
            if part.singular:
                return None
            parts[k].append((part.weights, np.log(part.variances)))
        by_panel = [zip(*panel_parts, strict=True) for panel_parts in parts]
        return [(np.concatenate(weights), np.concatenate(logs)) for weights, logs in by_panel]

    def bind(self, readings: Readings) -> Callable[[np.ndarray], Sums]:
        return partial(self._sums, readings)

    def task_sums(self, theta: np.ndarray, kernel: Kernel, readings: Readings) -> list[Summand]:
        """Return each task's log-determinant and Gram matrix at `theta`."""
        pooled, shape = readings.pooled(kernel.nugget), (readings.columns, readings.columns)
        solvers = self.solvers(theta, kernel, pooled)

        def solve(task: tuple[int, slice]) -> Summand:
            (k, span), gram = task, np.zeros(shape)
            return add_sums(self.panels[k].by_site(pooled.values)[span], solvers[k](span), gram), gram

        return parallel_map(solve, self.tasks)

    def _sums(self, readings: Readings, thetas: np.ndarray) -> Sums:
        kernels, distances, size = Kernels(self.covariance, thetas), self.distance_range, readings.columns
        log_determinants, grams = np.empty(len(thetas)), np.empty((len(thetas), size, size))

        def evaluate(index: int) -> None:
            by_task = self.task_sums(thetas[index], kernels.tabulated(index, *distances), readings)
            log_determinants[index], grams[index] = total(by_task)

        parallel_map(evaluate, range(len(thetas)))
        return self.scale_up * log_determinants, self.scale_up * grams


def sampled_patches(panels: list[Panel], site_count: int | None) -> list[tuple[int, slice]]:
    """Choose a sample of about `site_count` sites, as evenly spaced patches of consecutive, and so nearby, sites.

    Returns (panel index, slice of its sites) for each patch. The list is empty, which means no sampling, unless the
    panels have at least twice `site_count` sites.
    """
    if site_count is None or (step := sum(panel.sites.n for panel in panels) // site_count) < 2:
        return []
    return [(k, span) for k, panel in enumerate(panels) for span in spans(panel.sites.n, _PATCH_SITES)][::step]


def add_sums(values: np.ndarray, kriged: Kriged, gram: np.ndarray) -> float:
    """Add the outer products of some sites' whitened rows to `gram` in place, and return the sum of their log v_i.

    `values` holds the sites' rows x_i, and `kriged` their kriged values and variances. If the kriging equations were
    singular, the result is infinity.
    """
    return math.inf if kriged.singular else add_whitened(values, kriged.values, kriged.variances, gram)

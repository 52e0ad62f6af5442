"""What the engines that have a network share."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from ablink._covariance.covariance import Covariance
from ablink._data.sites import Panel
from ablink._engines.base import Engine, Solver, Sums
from ablink._engines.networks import Interval, Networks
from ablink._engines.readings import Readings


class NetworkEngine(Engine):
    """It serves one isotropic term on one panel. Sites that are not `single` are left to exact solves."""

    def __init__(self, panels: list[Panel], covariance: Covariance, networks: Networks, single: np.ndarray) -> None:
        super().__init__(panels, covariance)
        self.sites, self.networks, self.single = panels[0].sites, networks, single
        self.trained_m: Interval = (0, math.inf)

    @cached_property
    def box(self) -> tuple[Interval, Interval, Interval]:
        """The lowest and highest phi, nu and r that the engine serves."""
        ranges = self.networks.ranges
        return (self.sites.spacing / ranges.spacing[1], self.sites.spacing / ranges.spacing[0]), ranges.nu, ranges.r

    def outside(self, thetas: np.ndarray) -> np.ndarray:
        """Which thetas lie beyond its range."""
        low, high = np.transpose(self.box)
        return np.any((thetas < low) | (thetas > high), axis=1)

    def bind_near(self, readings: Readings, theta: np.ndarray) -> Callable[[np.ndarray], Sums]:
        """Like `bind`, for a correction to build on: always quick and smooth, but only close near `theta`."""
        return self.bind(readings)

    def exact_solver(self, theta: np.ndarray, readings: Readings, keep_weights: bool = False) -> Solver:
        kernel = self.kernel(theta)
        return self.exact_solvers(kernel, readings.pooled(kernel.nugget), keep_weights)[0]

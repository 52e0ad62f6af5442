"""The base class of the two network engines: the range that they were trained for, and their exact fall-back.

A network "serves" a site or a theta if it supplies the kriging weights there. The rest are solved exactly.
"""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from ablink._covariance.covariance import Covariance
from ablink._covariance.parameters import Kind
from ablink._data.sites import Panel
from ablink._networks.trained import Interval, Networks
from ablink._vecchia.engine import Engine, Solver, Sums
from ablink._vecchia.readings import Readings

# The whole domain of each kind of parameter, for those that the training does not limit.
_DOMAINS = {
    Kind.RANGE: (0.0, math.inf),
    Kind.RATIO: (0.0, 1.0),
    Kind.ANGLE: (-math.inf, math.inf),
    Kind.VARIANCE: (0.0, math.inf),
}


class NetworkEngine(Engine):
    """An engine whose weights come from a network. It handles one covariance term on one panel.

    Attributes:
        single: A mask of the sites that have one reading, as do all their neighbours. It is all False unless theta is
            just (phi, nu, r). A network that was trained only on equal noise variances serves no other sites.
        trained_m: The fewest and the most neighbours that the network was trained for.
    """

    def __init__(self, panels: list[Panel], covariance: Covariance, networks: Networks, single: np.ndarray) -> None:
        super().__init__(panels, covariance)
        self.sites, self.networks, self.single = panels[0].sites, networks, single
        self.trained_m: Interval = (0, math.inf)

    @cached_property
    def box(self) -> tuple[Interval, ...]:
        """The lowest and highest value of each parameter that the engine serves."""
        ranges = self.networks.ranges
        shortest, longest = (self.sites.spacing / end if end else math.inf for end in reversed(ranges.spacing))
        # In another metric the spacing changes with the shape, so each site is judged alone.
        phi = (shortest, longest) if self.covariance.isotropic else _DOMAINS[Kind.RANGE]
        trained = {"phi": phi, "nu": ranges.nu, "r": ranges.r}
        return tuple(trained.get(stem) or _DOMAINS[kind] for _, stem, kind, _ in self.covariance.parameters)

    def outside(self, thetas: np.ndarray) -> np.ndarray:
        """Return a mask of the thetas that lie outside `box`."""
        low, high = np.transpose(self.box)
        return np.any((thetas < low) | (thetas > high), axis=1)

    def is_quick_with(self, fixed: np.ndarray) -> bool:
        """Whether the likelihood needs no costly new set-up as the free parameters vary. NaN in `fixed` marks those."""
        return True

    def exact_share(self, readings: Readings, theta: np.ndarray) -> float:
        """Return the share of the sites that are solved exactly at `theta`."""
        return 1 - float(self.single.mean())

    def bind_near(self, readings: Readings, theta: np.ndarray) -> Callable[[np.ndarray], Sums]:
        """Like `bind`, return a function from thetas to the likelihood's sums, but one accurate only near `theta`.

        In return it is always quick, and smooth in theta. It is meant as the baseline that a surrogate then corrects.
        """
        return self.bind(readings)

    def exact_solver(
        self, theta: np.ndarray, readings: Readings, keep_weights: bool = False
    ) -> tuple[Solver, np.ndarray]:
        """Return a function that kriges any given sites exactly at `theta`, and the array of values that it kriges.

        Those values are each place's mean of the `readings`.
        """
        kernel = self.kernel(theta)
        pooled = readings.pooled(kernel.nugget)
        return self.exact_solvers(kernel, pooled, keep_weights)[0], pooled.values

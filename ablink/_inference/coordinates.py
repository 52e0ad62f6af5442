"""Coordinates for theta in which posteriors are nearly Gaussian.

"Unbounded" values are (log phi, log nu, logit r). At long ranges the data fix only the nugget relative to the
signal between neighbours, which makes a curved ridge in those; with that ratio in place of r it is straight. Each
axis is then bent softly at its limits, so that searches and samplers meet no walls.
"""

import math
from dataclasses import dataclass

import numpy as np

from ablink._covariance.matern import NU_DOMAIN
from ablink._data.sites import Sites
from ablink.kernels.matern import rough_variogram

_LOGIT_R_LIMITS = (-14.0, 23.0)  # a nugget below 1e-10 is lost in rounding
_BENDS = (0.25, 0.08, 0.25)
_NU_POWER = 0.5


def to_unbounded(thetas: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore", invalid="ignore"):
        unbounded = np.log(thetas)
        unbounded[..., 2] -= np.log1p(-thetas[..., 2])
    return unbounded


def from_unbounded(unbounded: np.ndarray) -> np.ndarray:
    thetas = np.exp(unbounded)
    thetas[..., 2] = 1 / (1 + np.exp(-unbounded[..., 2]))
    return thetas


def log_jacobians(unbounded: np.ndarray) -> np.ndarray:
    """The log of each parameter's derivative for its unbounded value."""
    logs = unbounded.copy()
    logs[..., 2] -= 2 * np.logaddexp(0, unbounded[..., 2])
    return logs


def domain_limits(sites: Sites) -> np.ndarray:
    """Unbounded limits (3, 2), beyond which the likelihood no longer changes or the model is not defined."""
    phi = math.log(1e-4 * sites.spacing), math.log(1e4 * max(sites.tree.diameter, 1.0))
    return np.array([phi, np.log(NU_DOMAIN), _LOGIT_R_LIMITS])


def squeezed_nu(log_nu: np.ndarray) -> np.ndarray:
    """Large values of nu are all much alike, so a negative power of it is more symmetric than its log."""
    return -np.exp(-_NU_POWER * log_nu) / _NU_POWER


def log_signal(thetas: np.ndarray, spacing: float) -> np.ndarray:
    """The log of the share of the spatial variance that separates typical neighbours."""
    return np.log(rough_variogram(np.clip(spacing / thetas[:, 0], 1e-30, 1e30), thetas[:, 1]))


@dataclass(frozen=True)
class Coordinates:
    """One coordinate for each parameter that is NaN in `fixed`, within unbounded `limits` (3, 2)."""

    fixed: np.ndarray
    limits: np.ndarray
    spacing: float

    @property
    def free(self) -> np.ndarray:
        return np.flatnonzero(np.isnan(self.fixed))

    def thetas(self, unbounded: np.ndarray) -> np.ndarray:
        """Whole thetas from the free parameters' unbounded values. Fixed values pass through unrounded."""
        whole = np.zeros((len(unbounded), 3))
        whole[:, self.free] = unbounded
        return np.where(np.isnan(self.fixed), from_unbounded(whole), self.fixed)

    def unbounded(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The free parameters' unbounded values at `points`, and the log-Jacobian of that map."""
        values, log_jacobian = np.zeros((len(points), len(self.free))), np.zeros(len(points))
        for column, index in enumerate(self.free):
            straight = points[:, column] - self._shear(index, values)
            low, high, bend = self._axis(index)
            under, over = np.logaddexp(0, (low - straight) / bend), np.logaddexp(0, (straight - high) / bend)
            value = np.clip(straight + bend * (under - over), low, high)
            log_jacobian -= under + over
            if index == 1:
                value = -np.log(-_NU_POWER * value) / _NU_POWER
                log_jacobian += _NU_POWER * value
            values[:, column] = np.clip(value, *self.limits[index])
        return values, log_jacobian

    def points(self, thetas: np.ndarray) -> np.ndarray:
        """The inverse map. Thetas at or past a limit are moved just inside it."""
        values = np.clip(to_unbounded(thetas), *self.limits.T)[:, self.free]
        points = np.empty_like(values)
        for column, index in enumerate(self.free):
            low, high, bend = self._axis(index)
            value = squeezed_nu(values[:, column]) if index == 1 else values[:, column]
            value = np.clip(value, low + bend / 200, high - bend / 200)
            bent = np.log(np.expm1((low - value) / bend) / np.expm1((value - high) / bend))
            points[:, column] = value + bend * bent + self._shear(index, values)
        return points

    def near_limits(self, thetas: np.ndarray) -> np.ndarray:
        """For each parameter, the share of `thetas` in the outer 3% at its low and its high limit: (3, 2)."""
        low, high = self.limits.T
        position = (to_unbounded(thetas) - low) / (high - low)
        margin = np.minimum(0.03, 0.3 / (high - low))
        shares = np.column_stack([np.mean(position < margin, axis=0), np.mean(position > 1 - margin, axis=0)])
        return shares * np.isnan(self.fixed)[:, None]

    def _axis(self, index: int) -> tuple[float, float, float]:
        low, high = squeezed_nu(self.limits[1]) if index == 1 else self.limits[index]
        return low, high, min(_BENDS[index], (high - low) / 8)

    def _shear(self, index: int, values: np.ndarray) -> np.ndarray | float:
        return log_signal(self.thetas(values), self.spacing) if index == 2 else 0.0

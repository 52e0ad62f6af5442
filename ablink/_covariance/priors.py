"""The prior of a covariance's parameters: defaults that do not depend on units, and the user's own."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ablink._covariance.coordinates import Coordinates, from_unbounded, to_unbounded
from ablink._covariance.parameters import Kind

Density = Callable[[np.ndarray], np.ndarray]
"""The log-density of one parameter's values in the frame's units, up to a constant."""

_RATIO_SCALE = 1.0
_GRID = 4001


def _log_normal(median: float, sd: float, values: np.ndarray) -> np.ndarray:
    return -0.5 * (np.log(values / median) / sd) ** 2 - np.log(values)


def _log_rayleigh(ratios: np.ndarray) -> np.ndarray:
    """With a uniform angle, this is the normal prior that the log of a flat shape has."""
    thinness = np.maximum(-np.log(ratios), 1e-100)
    return np.log(thinness) - 0.5 * (thinness / _RATIO_SCALE) ** 2 + thinness


def _half_student_sd(variances: np.ndarray) -> np.ndarray:
    """With three degrees of freedom, and as its scale twice the residuals' sd, or 2 on a link's scale."""
    return -2 * np.log1p(variances / 12) - np.log(variances) / 2


def _half_student_spread(dispersions: np.ndarray) -> np.ndarray:
    """Likewise, with a scale of 1, for one over the root: the coefficient of variation that the dispersion adds."""
    return -2 * np.log1p(1 / (3 * dispersions)) - 1.5 * np.log(dispersions)


def _evenly_tilted(dips: np.ndarray) -> np.ndarray:
    return np.log(np.maximum(np.cos(np.radians(dips)), 1e-100))


def _gamma(shape: float, rate: float, values: np.ndarray) -> np.ndarray:
    return (shape - 1) * np.log(values) - rate * values


def _logit_normal(shares: np.ndarray) -> np.ndarray:
    return -0.5 * to_unbounded(Kind.SHARE, shares) ** 2 - np.log(shares) - np.log1p(-shares)


_DEFAULTS: dict[str, Density] = {
    "phi": partial(_log_normal, 0.1, 2),
    **dict.fromkeys(("phi_z", "phi_time"), partial(_log_normal, 0.1, 3)),
    "nu": partial(_log_normal, 1, 1),
    **dict.fromkeys(("r", "angle", "roll"), np.zeros_like),
    **dict.fromkeys(("ratio", "ratio_z"), _log_rayleigh),
    "dip": _evenly_tilted,
    "dispersion": _half_student_spread,
    "sigma2": _half_student_sd,
}


def _users(prior: Any, unit: float, values: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        try:
            density = np.asarray(prior.logpdf(values * unit), dtype=float).reshape(values.shape)
        except (TypeError, ValueError):  # it takes one number at a time
            density = np.array([float(prior.logpdf(value)) for value in (values * unit).tolist()])
    return np.where(np.isfinite(density), density, -np.inf)


def _around_the_wrap(density: Density, period: float, angles: np.ndarray) -> np.ndarray:
    return np.logaddexp.reduce([density(angles % period + period * turn) for turn in range(-2, 3)])


def _check(prior: Any, name: str) -> None:
    if not callable(getattr(prior, "logpdf", None)):
        raise ValueError(f"the prior for {name} needs a logpdf method, as scipy.stats distributions have")
    arguments, dimensions = getattr(prior, "numargs", 0), getattr(prior, "dim", 1)
    if isinstance(prior, type) or arguments:
        raise ValueError(f"the prior for {name} lacks its parameters; freeze it, as in stats.gamma(2)")
    try:
        with np.errstate(all="ignore"):
            size = np.asarray(prior.logpdf(0.5), dtype=float).size
    except (TypeError, IndexError) as error:
        raise ValueError(f"the prior for {name} must be a distribution of one number ({error})") from None
    except ValueError:  # it may refuse a value outside its support
        return
    if size != 1 or dimensions != 1:
        raise ValueError(f"the prior for {name} must be a distribution of one number, not of {max(size, dimensions)}")


def _grid_with_mass(prior: Any, density: Density, name: str, kind: Kind, unit: float, limits: np.ndarray) -> np.ndarray:
    """Unbounded values within `limits` at which the prior has mass, between the nearest two at which it has none."""
    low, high = limits
    if kind is not Kind.ANGLE and callable(getattr(prior, "support", None)):
        stated = to_unbounded(kind, np.clip(np.ravel(prior.support()) / unit, 0, 1 if kind is Kind.SHARE else np.inf))
        low, high = max(low, stated[0]), min(high, stated[1])
    grid = np.linspace(low, high, _GRID) if low < high else np.empty(0)
    if len(grid) == 0 or not len(inside := np.flatnonzero(np.isfinite(density(from_unbounded(kind, grid))))):
        first, last = from_unbounded(kind, limits) * unit
        raise ValueError(f"the prior for {name} has no mass where the model is defined, from {first:.6g} to {last:.6g}")
    return grid[[max(inside[0] - 1, 0), *inside, min(inside[-1] + 1, len(grid) - 1)]]


@dataclass(frozen=True)
class ThetaPrior:
    """`coordinates` are cut to its support where they can be. `modes` are those of the user's priors."""

    coordinates: Coordinates
    densities: tuple[Density, ...]
    modes: dict[int, float]

    @classmethod
    def of(cls, given: Mapping[str, Any], coordinates: Coordinates, units: np.ndarray) -> "ThetaPrior":
        densities, limits, modes, least_shares = [], coordinates.limits.copy(), {}, 0.0
        for index, (name, stem, kind, _) in enumerate(coordinates.covariance.parameters):
            density, span = _DEFAULTS[stem], limits[index]
            if name in given:
                _check(given[name], name)
                density = partial(_users, given[name], units[index])
                if period := coordinates.periods.get(index):
                    density, span = partial(_around_the_wrap, density, period), np.radians([0, period])
                grid = _grid_with_mass(given[name], density, name, kind, units[index], span)
                values = from_unbounded(kind, grid)
                heights = density(values)
                highest = values[heights >= heights.max() - 1e-9]
                modes[index] = float(highest[len(highest) // 2])
                least_shares += values[0] if index in coordinates.free_shares else 0.0
                if coordinates.stands_alone(index) and not period:
                    limits[index] = grid[[0, -1]]
            densities.append(density)
        if least_shares and least_shares >= coordinates.spare_share:
            raise ValueError("the priors of the shares have no mass where those add up to at most 1")
        return cls(replace(coordinates, limits=limits), tuple(densities), modes)

    @classmethod
    def of_the_paper(cls, coordinates: Coordinates, side: float) -> "ThetaPrior":
        """`side` is that of the square that holds the sites."""
        published: dict[str, Density] = {
            "phi": partial(_gamma, 1.5, 30 / side),
            "nu": partial(_log_normal, math.exp(0.5), 0.5),
            "r": _logit_normal,
        }
        return cls(
            coordinates, tuple((_DEFAULTS | published)[own.stem] for own in coordinates.covariance.parameters), {}
        )

    def __call__(self, unbounded: np.ndarray, thetas: np.ndarray) -> np.ndarray:
        """The log-density of the unbounded values, which give these thetas."""
        coordinates = self.coordinates
        logs = coordinates.log_volume(unbounded) - np.sum(
            (unbounded[:, coordinates.columns(None)] / _RATIO_SCALE) ** 2, axis=1
        )
        if (last := coordinates.remainder) is not None and len(coordinates.free_shares):
            logs += self.densities[last](thetas[:, last])
        return logs + sum(self.densities[k](thetas[:, k]) for k in coordinates.free[coordinates.columns(*Kind)])

    def at_modes(self, theta: np.ndarray) -> np.ndarray:
        """With every parameter that has a user's prior at its mode."""
        return self.supported(np.array([[self.modes.get(index, value) for index, value in enumerate(theta)]]))[0]

    def supported(self, thetas: np.ndarray) -> np.ndarray:
        """With its mode wherever a user's prior has no mass, and no limit keeps the parameter from there."""
        thetas, coordinates = thetas.copy(), self.coordinates
        for index, value in self.modes.items():
            if np.array_equal(coordinates.limits[index], coordinates.domain[index]):
                thetas[~np.isfinite(self.densities[index](thetas[:, index])), index] = value
        shares = coordinates.covariance.shares
        others = np.setdiff1d(shares, list(self.modes))
        excess = np.maximum(thetas[:, shares].sum(axis=1) - 1, 0)
        if len(others) and excess.any():
            left = np.maximum(1 - 1.1 * excess / thetas[:, others].sum(axis=1), 1e-3)
            thetas[:, others] *= left[:, None]
        return thetas

"""The prior of a covariance's parameters: defaults that do not depend on units, and any that the user gives.

By default, ranges (in the frame's units) and nu are log-normal, shares and orientations are uniform, and the standard
deviation is half-Student. Every density here is a log-density up to a constant.
"""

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

_RATIO_SCALE = 1.0  # the scale of the Rayleigh prior on -log(ratio)
_GRID_POINTS = 4001  # in the search for the support and mode of a user's prior


def _log_normal(median: float, sd: float, values: np.ndarray) -> np.ndarray:
    return -0.5 * (np.log(values / median) / sd) ** 2 - np.log(values)


def _rayleigh_log_ratio(ratios: np.ndarray) -> np.ndarray:
    """Return the log-density of an anisotropy ratio for which -log(ratio) has a Rayleigh distribution.

    In 2-D and with a uniform angle, this equals the default prior of a wholly free anisotropy ellipse, which is normal
    on the ellipse's matrix log (see `rotation`).
    """
    thinness = np.maximum(-np.log(ratios), 1e-100)
    return np.log(thinness) - 0.5 * (thinness / _RATIO_SCALE) ** 2 + thinness


def _half_student_sd(variances: np.ndarray) -> np.ndarray:
    """Return the log-density of a variance whose square root is half-Student with three degrees of freedom.

    The scale is twice the residuals' sd, or 2 on a link's scale.
    """
    return -2 * np.log1p(variances / 12) - np.log(variances) / 2


def _half_student_variation(dispersions: np.ndarray) -> np.ndarray:
    """Return the log-density of a negative binomial's dispersion, when 1 / sqrt(dispersion) is half-Student.

    1 / sqrt(dispersion) is the coefficient of variation that is added to the Poisson's. The half-Student has three
    degrees of freedom and a scale of 1.
    """
    return -2 * np.log1p(1 / (3 * dispersions)) - 1.5 * np.log(dispersions)


def _uniform_direction(dips: np.ndarray) -> np.ndarray:
    """Return the log-density of the dip, in degrees, of a direction that is uniform on the sphere."""
    return np.log(np.maximum(np.cos(np.radians(dips)), 1e-100))


def _gamma(shape: float, rate: float, values: np.ndarray) -> np.ndarray:
    return (shape - 1) * np.log(values) - rate * values


def _logit_normal(shares: np.ndarray) -> np.ndarray:
    return -0.5 * to_unbounded(Kind.SHARE, shares) ** 2 - np.log(shares) - np.log1p(-shares)


_DEFAULT_DENSITIES: dict[str, Density] = {
    "phi": partial(_log_normal, 0.1, 2),
    **dict.fromkeys(("phi_z", "phi_time"), partial(_log_normal, 0.1, 3)),
    "nu": partial(_log_normal, 1, 1),
    **dict.fromkeys(("r", "angle", "roll"), np.zeros_like),
    **dict.fromkeys(("ratio", "ratio_z"), _rayleigh_log_ratio),
    "dip": _uniform_direction,
    "dispersion": _half_student_variation,
    "sigma2": _half_student_sd,
}


def _user_density(prior: Any, unit: float, values: np.ndarray) -> np.ndarray:
    """Return a user's `logpdf` at values in the frame's units, with minus infinity wherever it is not finite."""
    with np.errstate(all="ignore"):
        try:
            density = np.asarray(prior.logpdf(values * unit), dtype=float).reshape(values.shape)
        except (TypeError, ValueError):  # it takes one number at a time
            density = np.array([float(prior.logpdf(value)) for value in (values * unit).tolist()])
    return np.where(np.isfinite(density), density, -np.inf)


def _wrapped_density(density: Density, period: float, angles: np.ndarray) -> np.ndarray:
    """Return the log-density of angles modulo `period`, by summing `density` over five periods."""
    return np.logaddexp.reduce([density(angles % period + period * turn) for turn in range(-2, 3)])


def _check_user_prior(prior: Any, name: str) -> None:
    """Raise a `ValueError` unless `prior` acts as a frozen SciPy distribution of one number."""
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
    """Return a fine grid of one parameter's unbounded values, within `limits`, that covers a user's prior's support.

    Its inner values all have a positive density. Each end is the nearest value with a density of 0, or else the limit.
    `density` is the log-density of `prior` in the frame's units, and `unit` converts those to the user's. Raises a
    `ValueError` if the prior has no mass within the limits.
    """
    low, high = limits
    if kind is not Kind.ANGLE and callable(getattr(prior, "support", None)):
        stated = to_unbounded(kind, np.clip(np.ravel(prior.support()) / unit, 0, 1 if kind is Kind.SHARE else np.inf))
        low, high = max(low, stated[0]), min(high, stated[1])
    grid = np.linspace(low, high, _GRID_POINTS) if low < high else np.empty(0)
    if len(grid) == 0 or not len(inside := np.flatnonzero(np.isfinite(density(from_unbounded(kind, grid))))):
        first, last = from_unbounded(kind, limits) * unit
        raise ValueError(f"the prior for {name} has no mass where the model is defined, from {first:.6g} to {last:.6g}")
    return grid[[max(inside[0] - 1, 0), *inside, min(inside[-1] + 1, len(grid) - 1)]]


@dataclass(frozen=True)
class ThetaPrior:
    """The joint prior of a covariance's parameters. Calling it gives the log-density of their unbounded values.

    Attributes:
        coordinates: The coordinates, with limits cut to the prior's support where they can be.
        densities: One log-density for each parameter of a theta.
        modes: The mode of each prior that the user gave, by the parameter's index.
    """

    coordinates: Coordinates
    densities: tuple[Density, ...]
    modes: dict[int, float]

    @classmethod
    def of(cls, given: Mapping[str, Any], coordinates: Coordinates, units: np.ndarray) -> "ThetaPrior":
        """Return the default prior, but for the distributions `given` by name, which are in the user's `units`."""
        densities, limits, modes, least_shares = [], coordinates.limits.copy(), {}, 0.0
        for index, (name, stem, kind, _) in enumerate(coordinates.covariance.parameters):
            density, span = _DEFAULT_DENSITIES[stem], limits[index]
            if name in given:
                _check_user_prior(given[name], name)
                density = partial(_user_density, given[name], units[index])
                if period := coordinates.periods.get(index):
                    density, span = partial(_wrapped_density, density, period), np.radians([0, period])
                grid = _grid_with_mass(given[name], density, name, kind, units[index], span)
                values = from_unbounded(kind, grid)
                log_densities = density(values)
                modal_values = values[log_densities >= log_densities.max() - 1e-9]
                modes[index] = float(modal_values[len(modal_values) // 2])
                least_shares += values[0] if index in coordinates.free_shares else 0.0
                if coordinates.stands_alone(index) and not period:
                    limits[index] = grid[[0, -1]]
            densities.append(density)
        if least_shares and least_shares >= coordinates.spare_share:
            raise ValueError("the priors of the shares have no mass where those add up to at most 1")
        return cls(replace(coordinates, limits=limits), tuple(densities), modes)

    @classmethod
    def of_the_paper(cls, coordinates: Coordinates, side: float) -> "ThetaPrior":
        """Return the prior of the A-BLINK paper (Feng, Majumder, Reich and Abba, arXiv 2411.06324).

        The paper's sites fill the unit square, so phi is scaled by `side`, that of the square that holds these sites.
        """
        published: dict[str, Density] = {
            "phi": partial(_gamma, 1.5, 30 / side),
            "nu": partial(_log_normal, math.exp(0.5), 0.5),
            "r": _logit_normal,
        }
        densities = _DEFAULT_DENSITIES | published
        return cls(coordinates, tuple(densities[parameter.stem] for parameter in coordinates.covariance.parameters), {})

    def __call__(self, unbounded: np.ndarray, thetas: np.ndarray) -> np.ndarray:
        """Return the log-density of each row of `unbounded`, Jacobian included. `thetas` are the same rows' thetas."""
        coordinates = self.coordinates
        logged_shapes = unbounded[:, coordinates.columns(None)]
        log_prior = coordinates.log_volume(unbounded) - np.sum((logged_shapes / _RATIO_SCALE) ** 2, axis=1)
        if (remainder := coordinates.remainder) is not None and len(coordinates.free_shares):
            log_prior += self.densities[remainder](thetas[:, remainder])
        return log_prior + sum(self.densities[k](thetas[:, k]) for k in coordinates.free[coordinates.columns(*Kind)])

    def at_modes(self, theta: np.ndarray) -> np.ndarray:
        """Return `theta` with every parameter that has a user's prior moved to that prior's mode."""
        return self.supported(np.array([[self.modes.get(index, value) for index, value in enumerate(theta)]]))[0]

    def supported(self, thetas: np.ndarray) -> np.ndarray:
        """Return `thetas` moved into the prior's support.

        A value at which a user's prior has no mass is replaced by that prior's mode. This is skipped for a parameter
        whose limits in `coordinates` were narrowed to the support, since clipping to those limits does the job. If the
        shares then add up to more than 1, those with default priors shrink.
        """
        thetas, coordinates = thetas.copy(), self.coordinates
        for index, value in self.modes.items():
            if np.array_equal(coordinates.limits[index], coordinates.domain[index]):
                thetas[~np.isfinite(self.densities[index](thetas[:, index])), index] = value
        shares = coordinates.covariance.shares
        default_shares = np.setdiff1d(shares, list(self.modes))
        excess = np.maximum(thetas[:, shares].sum(axis=1) - 1, 0)
        if len(default_shares) and excess.any():
            shrinkage = np.maximum(1 - 1.1 * excess / thetas[:, default_shares].sum(axis=1), 1e-3)
            thetas[:, default_shares] *= shrinkage[:, None]
        return thetas

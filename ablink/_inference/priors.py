"""Priors and fixed values, checked and put on the scales that inference works in."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ablink._covariance.matern import NAMES, checked
from ablink._data.inputs import as_choice, as_coefficients
from ablink._engines.model import Model
from ablink._inference.coordinates import from_unbounded, log_jacobians, to_unbounded
from ablink._inference.optimise import LogDensity

PARAMETERS = (*NAMES, "sigma2", "beta")


def _named(given: Any, what: str) -> dict[str, Any]:
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise ValueError(f"{what} must be a dict keyed by {', '.join(PARAMETERS)}, not {given!r}")
    return {as_choice(name, f"name in {what}:", PARAMETERS): value for name, value in given.items()}


def checked_values(given: Any, what: str, model: Model) -> dict[str, Any]:
    """Parameter values as the user gave them, checked."""
    return {
        name: as_coefficients(value, model.p) if name == "beta" else checked(name, value)
        for name, value in _named(given, what).items()
    }


@dataclass(frozen=True)
class Values:
    """Some parameters' values in standard form. NaN in `theta`, or None, means that none was given."""

    theta: np.ndarray
    sigma2: float | None
    beta: np.ndarray | None

    @classmethod
    def of(cls, values: Mapping[str, Any], model: Model) -> "Values":
        theta = np.array([values.get(name, np.nan) for name in NAMES]) / (model.sites.frame.unit, 1, 1)
        sigma2, beta, regression = values.get("sigma2"), values.get("beta"), model.regression
        return cls(
            theta,
            None if sigma2 is None else sigma2 / regression.scale**2,
            None if beta is None else regression.standard_beta(beta),
        )


def _normal(mean: float, sd: float, x: np.ndarray) -> np.ndarray:
    return -0.5 * ((x - mean) / sd) ** 2


def _logistic(x: np.ndarray) -> np.ndarray:
    return -np.logaddexp(0, x) - np.logaddexp(0, -x)


def _log_of_gamma(shape: float, rate: float, x: np.ndarray) -> np.ndarray:
    return shape * x - rate * np.exp(x)


def _user_density(prior: Any, index: int, unit: float, x: np.ndarray) -> np.ndarray:
    """A prior on a parameter's own scale, as a density of its log or logit."""
    unbounded = np.tile(x[:, None], 3)
    values = from_unbounded(unbounded)[:, index] * unit
    with np.errstate(all="ignore"):
        try:
            density = np.asarray(prior.logpdf(values), dtype=float).reshape(x.shape)
        except (TypeError, ValueError):  # it takes one number at a time
            density = np.array([float(prior.logpdf(value)) for value in values.tolist()])
    return np.where(np.isfinite(density), density, -np.inf) + log_jacobians(unbounded)[:, index]


def _support(prior: Any, density: LogDensity, index: int, unit: float, limits: np.ndarray) -> np.ndarray:
    """The part of `limits` where the prior has mass."""
    low, high = limits
    if callable(getattr(prior, "support", None)):
        ends = np.clip(np.ravel(prior.support()) / unit, 0, 1 if NAMES[index] == "r" else np.inf)
        stated = to_unbounded(np.tile(ends[:, None], 3))[:, index]
        low, high = max(low, stated[0]), min(high, stated[1])
    grid = np.linspace(low, high, 4001) if low < high else np.empty(0)
    if len(grid) == 0 or not len(inside := np.flatnonzero(np.isfinite(density(grid)))):
        first, last = from_unbounded(np.tile(limits[:, None], 3))[:, index] * unit
        raise ValueError(
            f"the prior for {NAMES[index]} has no mass where the model is defined, from {first:.6g} to {last:.6g}"
        )
    return grid[[max(inside[0] - 1, 0), min(inside[-1] + 1, len(grid) - 1)]]


def _check_prior(prior: Any, name: str) -> None:
    if not callable(getattr(prior, "logpdf", None)):
        raise ValueError(f"the prior for {name} needs a logpdf method, as scipy.stats distributions have")
    if isinstance(prior, type) or getattr(prior, "numargs", 0):
        raise ValueError(f"the prior for {name} lacks its parameters; freeze it, as in stats.gamma(2)")
    try:
        with np.errstate(all="ignore"):
            size = np.asarray(prior.logpdf(0.5), dtype=float).size
        size = max(size, prior.dim) if hasattr(prior, "dim") else size
    except (TypeError, IndexError) as error:
        raise ValueError(f"the prior for {name} must be a distribution of one number ({error})") from None
    except ValueError:  # it may refuse a value outside its support
        return
    if size != 1:
        raise ValueError(f"the prior for {name} must be a distribution of one number, not of {size}")


def _family(prior: Any) -> str | None:
    return getattr(getattr(prior, "dist", None), "name", None)


@dataclass(frozen=True)
class Priors:
    """`densities` are those of log phi, log nu and logit r, and `support` (3, 2) bounds them.

    sigma2 is inverse gamma, and 1 / sigma2 where shape and scale are 0. beta is flat where it has no precision.
    """

    densities: tuple[LogDensity, ...]
    support: np.ndarray
    sigma2_shape: float = 0.0
    sigma2_scale: float = 0.0
    beta_mean: np.ndarray | None = None
    beta_precision: np.ndarray | None = None

    @classmethod
    def of(cls, given: Any, model: Model, limits: np.ndarray) -> "Priors":
        unit, support = model.sites.frame.unit, limits.copy()
        if isinstance(given, str):
            as_choice(given, "priors", ("paper",))
            side = np.ptp(model.sites.points, axis=0).max()  # the paper's unit square
            paper = partial(_log_of_gamma, 1.5, 30 / side), partial(_normal, 0.5, 0.5), partial(_normal, 0, 1)
            return cls(paper, support)

        priors = _named(given, "priors")
        densities: list[LogDensity] = [partial(_normal, math.log(0.1), 2), partial(_normal, 0, 1), _logistic]
        for index, name in enumerate(NAMES):
            if name in priors:
                _check_prior(priors[name], name)
                scale = unit if name == "phi" else 1.0
                densities[index] = partial(_user_density, priors[name], index, scale)
                support[index] = _support(priors[name], densities[index], index, scale, limits[index])
        sigma2 = _sigma2_prior(priors["sigma2"], model) if "sigma2" in priors else (0.0, 0.0)
        beta = _beta_prior(priors["beta"], model) if "beta" in priors and model.p else (None, None)
        return cls(tuple(densities), support, *sigma2, *beta)


def _sigma2_prior(prior: Any, model: Model) -> tuple[float, float]:
    if _family(prior) == "invgamma":
        given = dict(zip(("a", "loc", "scale"), prior.args, strict=False)) | prior.kwds
        shape, scale = given["a"], given.get("scale", 1.0)
        if np.ndim(shape) == np.ndim(scale) == 0 and given.get("loc", 0) == 0 and shape > 0 and scale > 0:
            return float(shape), float(scale) / model.regression.scale**2
    raise ValueError("the prior for sigma2 must be scipy.stats.invgamma(a, scale=b), with a and b positive and no loc")


def _beta_prior(prior: Any, model: Model) -> tuple[np.ndarray, np.ndarray]:
    if _family(prior) == "norm" and np.shape(prior.mean()) in ((), (1,), (model.p,)):
        mean, sd = (np.broadcast_to(moment, model.p).astype(float) for moment in (prior.mean(), prior.std()))
        if np.isfinite([mean, sd]).all():
            root = model.regression.user_root(np.eye(model.p)) / sd[:, None]
            return model.regression.standard_beta(mean), np.einsum("ki,kj->ij", root, root)
    raise ValueError(
        f"the prior for beta must be scipy.stats.norm(mean, sd) with sd positive, each one number or {model.p} of them"
    )

"""The user's priors and fixed values, checked and converted to the standard form in which inference works."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ablink._covariance.coordinates import Coordinates
from ablink._covariance.priors import ThetaPrior
from ablink._data.inputs import as_coefficients
from ablink._data.options import as_choice
from ablink._likelihoods.model import SpatialModel

_NON_THETA_NAMES = ("sigma2", "beta")


def checked_values(given: Any, what: str, model: SpatialModel) -> dict[str, Any]:
    """Check the user's parameter values, and return them by name in the user's units.

    `what` names the argument that they came in, for error messages.
    """
    named = model.covariance.with_full_names(given, what, _NON_THETA_NAMES)
    beta = {"beta": as_coefficients(named.pop("beta"), model.p)} if "beta" in named else {}
    return model.covariance.checked(named) | beta


@dataclass(frozen=True)
class ParameterValues:
    """The values of some parameters, in standard form. NaN in `theta`, or None, means that none was given.

    `sigma2` is a factor on the whole covariance matrix. With known errors or a family, the variance is an entry of
    `theta` instead, and this factor is 1.
    """

    theta: np.ndarray
    sigma2: float | None
    beta: np.ndarray | None

    @classmethod
    def of(cls, values: Mapping[str, Any], model: SpatialModel) -> "ParameterValues":
        """Convert checked values, by name and in the user's units, to standard form."""
        theta = np.array([values.get(name, np.nan) for name in model.covariance.names]) / model.units
        sigma2, beta = model.standard_factor(values.get("sigma2")), values.get("beta")
        return cls(theta, sigma2, None if beta is None else model.regression.standard_beta(beta))

    @classmethod
    def of_argument(cls, given: Any, what: str, model: SpatialModel) -> "ParameterValues":
        """Check and convert the values that the user gave in the argument called `what`."""
        return cls.of(checked_values(given, what, model), model)


class NormalPrior(NamedTuple):
    """A normal prior for beta in standard form, by its mean (p,) and its precision matrix (p, p)."""

    mean: np.ndarray
    precision: np.ndarray


def _distribution_name(prior: Any) -> str | None:
    """Return the name of a frozen scipy.stats distribution, or None for anything else."""
    return getattr(getattr(prior, "dist", None), "name", None)


@dataclass(frozen=True)
class Priors:
    """The priors of theta, sigma2 and beta, in standard form.

    sigma2 is inverse gamma, which becomes a density of 1 / sigma2 where its shape and scale are 0. `beta` is the user's
    prior, if one was given. `relabellings` are the permutations of a theta that exchange terms which neither
    priors nor fixed values tell apart.
    """

    theta: ThetaPrior
    relabellings: list[np.ndarray]
    sigma2_shape: float = 0.0
    sigma2_scale: float = 0.0
    beta: NormalPrior | None = None

    @classmethod
    def of(cls, given: Any, model: SpatialModel, fixed: ParameterValues) -> "Priors":
        """Build the priors from the user's `priors` argument: distributions by name, "paper", or None."""
        covariance, paper = model.covariance, isinstance(given, str) and as_choice(given, "priors", ("paper",))
        priors = {} if paper else covariance.with_full_names(given, "priors", _NON_THETA_NAMES)
        coordinates = Coordinates.of(covariance, model.structure.scales, fixed.theta, priors)
        relabellings = covariance.relabellings(
            fixed.theta, [_comparison_key(priors.get(name)) for name in covariance.names]
        )
        if paper:
            side = float(np.ptp(model.structure.box[:, model.structure.frame.groups["phi"]], axis=0).max())
            return cls(ThetaPrior.of_the_paper(coordinates, side), relabellings)
        has_sigma2_prior = "sigma2" in priors and not covariance.has_variance
        sigma2 = _sigma2_prior(priors["sigma2"], model) if has_sigma2_prior else (0.0, 0.0)
        beta = _beta_prior(priors["beta"], model) if "beta" in priors and model.p else None
        return cls(ThetaPrior.of(priors, coordinates, model.units), relabellings, *sigma2, beta)


def _comparison_key(prior: Any) -> Any:
    """Return a key that is equal for two priors that are the same."""
    return repr((_distribution_name(prior), prior.args, prior.kwds)) if _distribution_name(prior) else id(prior)


def _sigma2_prior(prior: Any, model: SpatialModel) -> tuple[float, float]:
    """Return the shape and scale, in standard form, of the user's inverse gamma prior for sigma2."""
    if _distribution_name(prior) == "invgamma":
        arguments = dict(zip(("a", "loc", "scale"), prior.args, strict=False)) | prior.kwds
        shape, scale = arguments["a"], arguments.get("scale", 1.0)
        if np.ndim(shape) == np.ndim(scale) == 0 and arguments.get("loc", 0) == 0 and shape > 0 and scale > 0:
            return float(shape), float(scale) / model.regression.scale**2
    raise ValueError("the prior for sigma2 must be scipy.stats.invgamma(a, scale=b), with a and b positive and no loc")


def _beta_prior(prior: Any, model: SpatialModel) -> NormalPrior:
    """Return the mean and precision matrix, in standard form, of the user's independent normal priors for beta."""
    if _distribution_name(prior) == "norm" and np.shape(prior.mean()) in ((), (1,), (model.p,)):
        mean, sd = (np.broadcast_to(moment, model.p).astype(float) for moment in (prior.mean(), prior.std()))
        if np.isfinite([mean, sd]).all():
            root = model.regression.user_root(np.eye(model.p)) / sd[:, None]
            return NormalPrior(model.regression.standard_beta(mean), np.einsum("ki,kj->ij", root, root))
    raise ValueError(
        f"the prior for beta must be scipy.stats.norm(mean, sd) with sd positive, each one number or {model.p} of them"
    )

"""The outcome of inference, from which a result is built: plain numbers in the user's units, and their check."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ablink._likelihoods.model import SpatialModel

TOLERANCE = 0.1  # the largest `Check.error` that passes: nats, as a standard deviation over the posterior
# The stored group in which a posterior keeps the user's normal prior for beta, as a `mean` and a `root`.
BETA_PRIOR = "beta_prior"


@dataclass(frozen=True)
class Check:
    """Whether a result was tested against exact Vecchia, and how that test went.

    Attributes:
        error: The sd, in nats over fresh draws, of the exact log-likelihood less the one that was used, or half the
            largest error at some draws in the tails, weighted down where the density is low, if that is more. With no
            test it is 0 if the exact likelihood was used throughout, and NaN for an approximation.
        passed: False only if the result was tested, and its error is above 0.1.
        method: What finally ran: an engine's name, "anchored+correction", "original+correction" or
            "exact+interpolation". A correction ends in "+exact" if some draws lay beyond the network's range.
        exact_evaluations: How many likelihoods the run took with exact kriging weights.
        fallback: Why the engine that was asked for was not used, or a method was given up; or "".
        neighbor_shift: About how far any estimate would move with twice the neighbours, in its sds. That is a test of
            Vecchia's approximation itself. It is NaN in older files, and where that model is singular or too large.
        tested: Whether `error` was measured. A result from the exact likelihood needs no test, and none is made of a
            family's maximum-likelihood estimate.
    """

    error: float
    passed: bool
    method: str
    exact_evaluations: int
    fallback: str = ""
    neighbor_shift: float = math.nan
    tested: bool = False

    @classmethod
    def of_exact_route(cls, exact_evaluations: int, fallback: str = "") -> "Check":
        """Return the check of a result that used the exact likelihood throughout, and so needs no test."""
        return cls(0.0, True, "exact", exact_evaluations, fallback)

    @classmethod
    def of_approximation(cls, error: float, method: str, exact_evaluations: int, fallback: str = "") -> "Check":
        """Return the check of an approximate result. `error` is the measured one, or NaN if there was no test."""
        return cls(error, not error > TOLERANCE, method, exact_evaluations, fallback, tested=not math.isnan(error))

    def verdict(self) -> str:
        """Return the summary's text on whether the result passed its check, without the method that `str` adds."""
        if self.tested:
            outcome = "passed" if self.passed else "FAILED"
            line = (
                f"Check against exact Vecchia {outcome}: error {self.error:.2g} nats, where at most {TOLERANCE} passes."
            )
        elif self.error == 0:
            line = "Exact Vecchia was used throughout, so no test against it was needed."
        else:
            line = "This result is approximate, and was not tested against exact Vecchia."
        if self.neighbor_shift > 0:  # it is 0 if nothing is free, or if there are no more neighbours to be had
            line += f"\nWith twice the neighbours, the estimates would move by about {self.neighbor_shift:.2f} sd."
        return line

    def __str__(self) -> str:
        route = f"method {self.method}, {self.exact_evaluations:,} exact evaluations"
        return f"{self.verdict()}\nRoute: {'; '.join(filter(None, [route, self.fallback]))}."


class Components(NamedTuple):
    """The equally weighted parameter values that predictions average over.

    `parameters` holds them by name, with a row for each component. Given a component, beta is normal with the mean in
    `parameters` and the covariance A A', where A is its matrix in `beta_root` (components, p, p).
    """

    parameters: dict[str, np.ndarray]
    beta_root: np.ndarray


class Outcome(NamedTuple):
    """All that inference hands to a result.

    Attributes:
        fixed: The names of the parameters that were held fixed.
        warning_texts: The messages that are raised as warnings.
        groups: The other values to store, as groups[group][name]: such as "draws" for a posterior, or "params" and
            "stderr" for an estimate.
        remarks: Lines that appear only in the summary.
    """

    components: Components
    check: Check
    fixed: tuple[str, ...]
    warning_texts: tuple[str, ...]
    groups: dict[str, dict[str, Any]]
    remarks: tuple[str, ...] = ()


def in_user_units(
    model: SpatialModel, thetas: np.ndarray, sigma2: np.ndarray, beta: np.ndarray
) -> dict[str, np.ndarray]:
    """Convert rows of thetas, sigma2 and beta from standard form, and return the parameters by name."""
    values = model.covariance.named(np.ascontiguousarray((thetas * model.units).T))
    values.setdefault("sigma2", sigma2 * model.regression.scale**2)
    return values | {"beta": model.regression.user_beta(beta)}

"""What inference hands to a result: plain numbers in the user's units."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ablink._engines.model import Data


@dataclass(frozen=True)
class Check:
    """The test of a result against exact Vecchia.

    Attributes:
        error: The sd, in nats over fresh draws, of the exact log-likelihood less the one that was used.
        passed: Whether that is at most 0.1.
        method: What finally ran: an engine's name, "anchored+correction", "original+correction" or
            "exact+interpolation". A correction ends in "+exact" if some draws lay beyond the network's range.
        exact_evaluations: How many exact likelihoods the run took.
        fallback: Why the engine that was asked for was not used, or a method was given up; or "".
        neighbor_shift: About how far any estimate would move with twice the neighbours, in its sds. That is a test of
            Vecchia's approximation itself. It is NaN in older files, and where that model is singular or too large.
    """

    error: float
    passed: bool
    method: str
    exact_evaluations: int
    fallback: str = ""
    neighbor_shift: float = math.nan

    def __str__(self) -> str:
        line = (
            f"Check against exact Vecchia {'passed' if self.passed else 'FAILED'}: error {self.error:.2g} nats, "
            f"method {self.method}, {self.exact_evaluations:,} exact evaluations."
        )
        if self.fallback:
            line += f" ({self.fallback[0].upper()}{self.fallback[1:]}.)"
        if math.isfinite(self.neighbor_shift):
            line += f"\nWith twice the neighbours, the estimates would move by about {self.neighbor_shift:.2f} sd."
        return line


class Components(NamedTuple):
    """The equally weighted parameter values that predictions average over.

    `parameters` holds them by name. Given each, beta is normal with that mean and covariance `beta_root @ beta_root.T`.
    """

    parameters: dict[str, np.ndarray]
    beta_root: np.ndarray


class Outcome(NamedTuple):
    """`groups` holds what is particular to a posterior or to an estimate, as it is stored.

    `doubts` become warnings, while `remarks` are only lines of the summary.
    """

    components: Components
    check: Check
    fixed: tuple[str, ...]
    doubts: tuple[str, ...]
    groups: dict[str, dict[str, Any]]
    remarks: tuple[str, ...] = ()


def in_user_units(model: Data, thetas: np.ndarray, sigma2: np.ndarray, beta: np.ndarray) -> dict[str, np.ndarray]:
    """Parameters by name, from standard form."""
    values = model.covariance.named(np.ascontiguousarray((thetas * model.units).T))
    values.setdefault("sigma2", sigma2 * model.regression.scale**2)
    return values | {"beta": model.regression.user_beta(beta)}

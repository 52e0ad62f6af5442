"""Posterior draws with their summary and their export to ArviZ: the result of `GP.sample`."""

from typing import Any

import numpy as np

from ablink._diagnostics.convergence import bulk_ess, rhat
from ablink._diagnostics.outcome import Outcome
from ablink._likelihoods.latent_model import AnyModel
from ablink._results.result import Result
from ablink._results.validation import pointwise_log_densities
from ablink._support.errors import require
from ablink._support.limits import check_memory

_LOO_DRAWS, _LOO_VALUES = 1000, 50_000_000  # pointwise densities are thinned to about so many draws, and values
_FAMILY_COST = 25  # the cost of a family's pointwise densities, relative to a Gaussian response's


class Posterior(Result):
    """Draws from the posterior, made by `GP.sample` or `ablink.load`.

    Attributes:
        draws: The covariance's parameters and `sigma2` as (chains, draws), and `beta` as (chains, draws, p).
    """

    def __init__(self, model: AnyModel, outcome: Outcome) -> None:
        super().__init__(model, outcome)
        self.draws: dict[str, np.ndarray] = outcome.groups["draws"]

    def to_arviz(self, *, log_likelihood: bool = False) -> Any:
        """Return the draws in the data structure of the installed version of ArviZ.

        Fixed parameters are left out. Angles are shifted by whole periods to lie around their circular mean, so that
        ordinary summaries describe them.

        With `log_likelihood`, each observation's log density given all the others is added, for `arviz.loo`. The draws
        are then thinned to about 1,000, and to as few as 100 for large data.
        """
        arviz, n = require("arviz", "arviz"), self._model.n
        draws = self._model.covariance.unwrapped(self.draws)
        groups: dict[str, Any] = {"observed_data": {"y": self._model.y}}
        if log_likelihood:
            values = _LOO_VALUES // (_FAMILY_COST if self._model.covariance.latent else 1)
            step = -(-draws["sigma2"].size // int(np.clip(values // n, 100, _LOO_DRAWS)))
            draws = {name: values[:, ::step] for name, values in draws.items()}
            check_memory(8 * n * draws["sigma2"].size, "the pointwise log-likelihood", "use .loo() instead")
            groups["log_likelihood"] = {"y": pointwise_log_densities(self._model, draws)}
        groups["posterior"] = {
            name: values for name, values in draws.items() if name not in self._outcome.fixed and values.size
        }
        labels = {
            "coords": {"coefficient": list(self.beta_names)},
            "dims": {"beta": ["coefficient"], "y": ["site"]},
        }
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(**groups, **labels)
        return arviz.from_dict(groups, **labels)

    def _title(self) -> str:
        chains, draws = self.draws["sigma2"].shape
        return f"Posterior from {self._model.structure.size()} with m = {self.m}: {chains} x {draws:,} draws"

    def _rows(self) -> dict[str, dict[str, float]]:
        rows = {}
        for name, values in self._by_name(self._model.covariance.unwrapped(self.draws)).items():
            lower, upper = np.quantile(values, [0.025, 0.975])
            mean, sd = (values.mean(), values.std(ddof=1)) if np.ptp(values) > 0 else (lower, 0.0)
            rows[name] = {
                "mean": mean,
                "sd": sd,
                "lower": lower,
                "upper": upper,
                "ess": bulk_ess(values),
                "rhat": rhat(values),
            }
        return rows

"""What the driver asks of a sampler: to warm up to a frozen plan, to run it, and to check what it drew.

`GaussianSampler` and `LatentSampler` are the two kinds.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from ablink._diagnostics.convergence import bulk_ess
from ablink._diagnostics.outcome import Check
from ablink._likelihoods.conjugate import Draws
from ablink._likelihoods.parameter_posterior import ParameterPosterior
from ablink._mcmc.settings import SampleSettings
from ablink._optimise.posterior_modes import Mode
from ablink._support.executors import run_tasks
from ablink._vecchia.statistics import SufficientStatistics

Plan = TypeVar("Plan")


class FieldDraws(NamedTuple):
    """What chains record of a latent field.

    Attributes:
        traces: A few quantities by which its mixing is judged, (all draws, quantities).
        kept: The numbers of the draws at which it was kept whole.
        values: Those fields, (kept, nodes), in single precision.
    """

    traces: np.ndarray
    kept: np.ndarray
    values: np.ndarray


class Run(NamedTuple):
    """The draws of all the chains, one chain after another, with a family's field and where its chains ended."""

    draws: Draws
    field: FieldDraws | None = None
    ends: Sequence[Any] = ()


class Conclusion(NamedTuple):
    """A run's check against exact Vecchia, and the few draws that stand for all in predictions.

    Attributes:
        components: Those draws. Given one, beta is normal, with its `beta_mean` and the root in `beta_roots`.
        statistics: For a Gaussian response, their sufficient statistics.
        groups: For a family, the kept fields that are predicted from with each of them, (components, fields for each).
    """

    check: Check
    components: Draws
    beta_roots: np.ndarray
    statistics: SufficientStatistics | None = None
    groups: np.ndarray | None = None


@dataclass
class Sampler(ABC, Generic[Plan]):
    """One way to sample a posterior whose `modes` are known. Chains run on any `executor`, and move the `bar`."""

    target: ParameterPosterior
    modes: list[Mode]
    settings: SampleSettings
    rng: np.random.Generator
    executor: Any
    bar: Any

    @abstractmethod
    def warm_up(self) -> Plan:
        """Do all adaptation, and return the frozen plan of a run: its updates, its starts and its length."""

    @abstractmethod
    def run(self, plan: Plan) -> Run:
        """Run the chains exactly as planned."""

    @abstractmethod
    def replanned(self, plan: Plan, run: Run, last: bool) -> Plan | None:
        """Return a better plan after a `run` that mixed badly, or None. After the `last`, none follows."""

    @abstractmethod
    def conclude(self, plan: Plan, run: Run) -> Conclusion:
        """Test the run against exact Vecchia if it needs that, and choose the draws that predictions will use."""

    def least_ess(self, run: Run) -> float:
        """Return the least bulk ESS of the covariance's free parameters, sigma2 and a family's beta and field.

        One that is free but has never moved counts as a single draw.
        """
        draws, fixed = run.draws, self.target.fixed
        columns = [*draws.thetas.T[self.target.coordinates.free], *([draws.sigma2] if fixed.sigma2 is None else [])]
        if run.field:
            columns += [*(draws.beta.T if fixed.beta is None else []), *run.field.traces.T]
        sizes = [bulk_ess(column.reshape(self.settings.chains, -1)) for column in columns]
        return float(np.nan_to_num(sizes, nan=1.0).min(initial=len(draws.sigma2)))

    def _chains(
        self, chain: Callable[..., Any], plan: Any, starts: Sequence[Any], label: str, local_map: Any = map
    ) -> Any:
        """Return `chain(plan, (start, seed), report)` for each start: from the executor, or here by `local_map`."""
        self.bar.reset(len(starts) * plan.draws)
        self.bar.set_description(label)
        tasks = [(start, int(self.rng.integers(2**63))) for start in starts]
        if self.executor is None:
            return list(local_map(partial(chain, plan, report=self.bar.update), tasks))
        results = []
        for result in run_tasks(partial(chain, report=int), [(plan, task) for task in tasks], self.executor):
            results.append(result)
            self.bar.update(plan.draws)
        return results

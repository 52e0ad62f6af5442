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
        traces: The field at a few places and then its sd, by which mixing is judged, (all draws, quantities).
        kept: The indices of the draws at which the whole field was stored.
        values: Those stored fields, (kept, places), in single precision.
    """

    traces: np.ndarray
    kept: np.ndarray
    values: np.ndarray


class Run(NamedTuple):
    """The draws of all the chains, concatenated one chain after another.

    For a latent model, `field` is what was recorded of the field, and `ends` holds each chain's last position, from
    which it can continue.
    """

    draws: Draws
    field: FieldDraws | None = None
    ends: Sequence[Any] = ()


class Conclusion(NamedTuple):
    """A run's check against exact Vecchia, and the few draws that stand for all in predictions.

    Attributes:
        components: Those draws. Given one, beta is normal with that draw's `beta_mean` and the covariance A A', where
            A is the draw's matrix in `beta_roots`, (components, p, p).
        statistics: For a Gaussian response, the likelihood's sufficient statistics at each component.
        groups: For a latent model, indices into the stored fields, (components, fields for each). Predictions krige the
            fields of a row under that component's covariance.
    """

    check: Check
    components: Draws
    beta_roots: np.ndarray
    statistics: SufficientStatistics | None = None
    groups: np.ndarray | None = None


@dataclass
class Sampler(ABC, Generic[Plan]):
    """The base class of the samplers of a posterior `target`, whose `modes` have been found already.

    The chains run on the `executor`, or in this process if that is None. `bar` is the progress bar.
    """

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
        """Return a better plan after a `run` that mixed badly, or None if there is none.

        `last` says that the new plan is the final attempt, and will not be revised again.
        """

    @abstractmethod
    def conclude(self, plan: Plan, run: Run) -> Conclusion:
        """Test the run against exact Vecchia if it needs that, and choose the draws that predictions will use."""

    def least_ess(self, run: Run) -> float:
        """Return the least bulk effective sample size among the quantities that the run sampled.

        They are the covariance's free parameters and sigma2, and for a latent model also beta and the field's traces. A
        free quantity whose draws are all equal counts as having a size of 1.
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
        """Run `chain(plan, (start, seed), report)` for each start with a fresh seed, and return the list of results.

        The calls run on the executor, or without one through `local_map`, which works like `map`. `report` advances the
        progress bar, whose text is `label`.
        """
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

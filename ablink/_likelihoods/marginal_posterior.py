"""The marginal posterior of a Gaussian model's theta, with beta and sigma2 integrated out.

With a flat prior for beta and an inverse gamma (a, b) for sigma2, integrating both out leaves a density in proportion
to

    p(theta) |C|^(-1/2) |X' C^-1 X|^(-1/2) (b + S / 2)^-(a + (n - p) / 2),

where C is Vecchia's correlation matrix and S is the generalised least-squares residual sum of squares.

Under a normal prior for beta, sigma2 cannot be integrated out too. It is then one more coordinate: its log, centred and
scaled as it would be under a flat prior.

A "state" is a theta with its log posterior density and its sufficient statistics. A surrogate's state is "doubtful" if
its expected error is more than `SurrogateChain.allowed` permits at that density.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ablink._likelihoods.conjugate import Draws, beta_given, draw_beta
from ablink._likelihoods.likelihood import Evaluation
from ablink._likelihoods.parameter_posterior import LogDensity, ParameterPosterior
from ablink._likelihoods.profile import ProfileLikelihood, QuadraticSurrogate
from ablink._likelihoods.surrogate_chain import Surrogate, SurrogateChain
from ablink._vecchia.statistics import SufficientStatistics

_NO_SURROGATE = SurrogateChain((), 0.0, 0.0)


class States(NamedTuple):
    """Some thetas, one in each row, with their log posterior densities and sufficient statistics.

    `sigma2` is NaN where it is integrated out. `log_det` and `factor` are those of `SufficientStatistics`.
    """

    log_density: np.ndarray
    thetas: np.ndarray
    sigma2: np.ndarray
    log_det: np.ndarray
    factor: np.ndarray

    @property
    def whitened(self) -> SufficientStatistics:
        """The sufficient statistics at these thetas."""
        return SufficientStatistics(self.log_det, self.factor)

    def take(self, rows: np.ndarray) -> "States":
        return States(*(column[rows] for column in self))

    def put(self, rows: np.ndarray, replacements: "States") -> None:
        """Overwrite some `rows` in place."""
        for column, replacement in zip(self, replacements, strict=True):
            column[rows] = replacement


class SurrogateStates(NamedTuple):
    """`States` that were computed by surrogates alone, with the errors to expect of them.

    Attributes:
        errors: The error in nats to expect of each log-density; infinite if there was no surrogate to give it.
        doubtful: Whether that error is more than is allowed.
        values, log_prior: The unbounded values and log prior densities, for `MarginalPosterior.settled`.
    """

    states: States
    errors: np.ndarray
    doubtful: np.ndarray
    values: np.ndarray
    log_prior: np.ndarray

    def optimistic_log_densities(self) -> np.ndarray:
        """Return plausible upper bounds on the log-densities: each doubtful one is raised by twice its error."""
        with np.errstate(invalid="ignore"):
            return np.nan_to_num(self.states.log_density + np.where(self.doubtful, 2 * self.errors, 0), nan=np.inf)


@dataclass(frozen=True)
class MarginalPosterior(ParameterPosterior):
    """The log posterior density of a Gaussian model's theta, as a function of the sampler's points.

    If sigma2 cannot be integrated out, it is a point's last coordinate. At each theta, the likelihood comes from the
    first surrogate whose expected error is small enough, or from `likelihood` itself if there is no such surrogate.
    """

    likelihood: ProfileLikelihood
    surrogate: SurrogateChain = _NO_SURROGATE

    @property
    def _has_normal_beta(self) -> bool:
        """Whether beta is free and has a normal prior."""
        return self.fixed.beta is None and self.priors.beta is not None

    @property
    def dimensions(self) -> int:
        return len(self.coordinates.free) + (self._has_normal_beta and self.fixed.sigma2 is None)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return self.states(points).log_density

    def around(self, point: np.ndarray) -> tuple[LogDensity, Evaluation | None]:
        if self.likelihood.engine != "exact" or len(self.coordinates.free) == 0:  # it is cheap as it is
            return self, None
        origin = self.likelihood.at(self.coordinates.unbounded(point[None])[0][0])
        return replace(self, surrogate=SurrogateChain((QuadraticSurrogate(origin),), 0.0, np.inf)), origin

    def with_surrogates(self, rule: SurrogateChain, *surrogates: Surrogate | None) -> "MarginalPosterior":
        """Return a copy that uses these `surrogates`, skipping any None, with the limits on error that `rule` has."""
        return replace(self, surrogate=rule._replace(surrogates=tuple(filter(None, surrogates))))

    def rough_states(self, points: np.ndarray) -> tuple[States, np.ndarray]:
        """Return the states at `points` under the looser tolerance of `SurrogateChain.rough`, and a mask.

        The mask marks the states that met only that looser tolerance, which the method `states` would compute more
        accurately.
        """
        surrogate_states = replace(self, surrogate=self.surrogate.rough()).guess(points)
        allowed = self.surrogate.allowed(surrogate_states.states.log_density)
        unsure = ~surrogate_states.doubtful & (surrogate_states.errors > allowed)
        return self.settled(surrogate_states), unsure

    def states(self, points: np.ndarray) -> States:
        """Return the states at `points`, each within the error that is allowed at its density."""
        return self.settled(self.guess(points))

    def states_at_unbounded(self, values: np.ndarray) -> States:
        """Return the states at rows of unbounded `values`, which must be within the parameters' limits.

        The log-densities are those of the unbounded values, so they lack the Jacobian of the map to the sampler's
        points.
        """
        if self.surrogate.surrogates:
            return self.settled(self._surrogate_states(values, 0.0))
        thetas = self.coordinates.thetas(unbounded := values[:, : len(self.coordinates.free)])
        return self._states_from(
            values, thetas, self.priors.theta(unbounded, thetas), self.likelihood.statistics(thetas)
        )

    def whitened(self, thetas: np.ndarray) -> SufficientStatistics:
        """Return the sufficient statistics at `thetas`, from the surrogates wherever those are accurate enough."""
        return self.states_at_unbounded(self.padded(self.coordinates.values(thetas))).whitened

    def guess(self, points: np.ndarray) -> SurrogateStates:
        """Return the states at `points` by the surrogates alone, with no call to the likelihood."""
        unbounded, log_jacobian = self.coordinates.unbounded(points)
        return self._surrogate_states(np.column_stack([unbounded, points[:, unbounded.shape[1] :]]), log_jacobian)

    def settled(self, surrogate_states: SurrogateStates) -> States:
        """Return the states, after replacing the doubtful ones in place by those from the likelihood itself."""
        states, _, doubtful, values, log_prior = surrogate_states
        if doubtful.any():
            thetas = states.thetas[doubtful]
            statistics = self.likelihood.statistics(thetas)
            states.put(doubtful, self._states_from(values[doubtful], thetas, log_prior[doubtful], statistics))
        return states

    def _surrogate_states(self, values: np.ndarray, log_jacobian: np.ndarray | float) -> SurrogateStates:
        """Ask each surrogate in turn about the unbounded values that those before it left doubtful."""
        unbounded, count, size = values[:, : len(self.coordinates.free)], len(values), self.model.p + 1
        thetas = self.coordinates.thetas(unbounded)
        log_prior = self.priors.theta(unbounded, thetas) + log_jacobian
        errors = np.where(doubtful := log_prior > -np.inf, np.inf, 0.0)
        states = States(np.full(count, -np.inf), thetas, np.ones(count), np.zeros(count), np.zeros((count, size, size)))
        for surrogate in self.surrogate.surrogates:
            if len(rows := np.flatnonzero(doubtful)):
                with np.errstate(all="ignore"):  # far from its design points, a surrogate can give anything
                    statistics, errors[rows] = surrogate(thetas[rows])
                    states.put(rows, self._states_from(values[rows], thetas[rows], log_prior[rows], statistics))
                doubtful[rows] = errors[rows] > self.surrogate.allowed(states.log_density[rows])
        return SurrogateStates(states, errors, doubtful, values, log_prior)

    def _states_from(
        self, values: np.ndarray, thetas: np.ndarray, log_prior: np.ndarray, statistics: SufficientStatistics
    ) -> States:
        """Return the states at `thetas`, given their unbounded `values`, log prior densities and sufficient statistics.

        The density follows the module's formula, adapted if beta or sigma2 is fixed or beta has a normal prior.
        """
        log_density = log_prior - statistics.log_det / 2
        shape, scale = self._sigma2_given(statistics)
        sigma2 = np.full(len(thetas), np.nan if self.fixed.sigma2 is None else self.fixed.sigma2)
        if self._has_normal_beta:
            if self.fixed.sigma2 is None:
                sigma2 = scale / shape * np.exp(np.clip(values[:, -1] / np.sqrt(shape), -100, 100))
            log_density += self._log_density_with_normal_beta(statistics, sigma2)
        else:
            if self.fixed.beta is None:
                log_density -= np.einsum("tkk->t", statistics.factor[:, :-1, :-1]) / 2
            if self.fixed.sigma2 is None:
                log_density -= shape * np.log(scale)
            else:
                log_density -= scale / sigma2
        return States(np.where(np.isnan(log_density), -np.inf, log_density), thetas, sigma2, *statistics)

    def complete(self, states: States, rng: np.random.Generator) -> Draws:
        """Return joint draws at the `states`, by drawing sigma2 if it was integrated out, and then beta."""
        statistics, sigma2 = states.whitened, states.sigma2
        if np.isnan(sigma2).any():
            shape, scale = self._sigma2_given(statistics)
            sigma2 = scale / rng.gamma(shape, size=len(scale))
        return draw_beta(self.model.n, states.thetas, statistics, sigma2, self.fixed.beta, rng, self.priors)

    def _sigma2_given(self, statistics: SufficientStatistics) -> tuple[float, np.ndarray]:
        """Return the shape and scales of sigma2's inverse gamma distribution given theta, for a fixed or flat beta."""
        degrees_of_freedom = self.model.n - (self.model.p if self.fixed.beta is None else 0)
        squares = statistics.squares(self.fixed.beta)
        return self.priors.sigma2_shape + degrees_of_freedom / 2, self.priors.sigma2_scale + squares / 2

    def _log_density_with_normal_beta(self, statistics: SufficientStatistics, sigma2: np.ndarray) -> np.ndarray:
        """Return part of the joint log-density of theta and log sigma2, with beta integrated over its normal prior.

        It leaves out two terms, which the caller supplies: theta's log prior, and -log |C| / 2.
        """
        priors = self.priors
        assert priors.beta is not None
        mean, root = beta_given(statistics, sigma2, None, priors)
        offset = mean - priors.beta.mean
        return (
            np.log(np.einsum("tkk->tk", root)).sum(axis=1)
            - np.einsum("ti,ij,tj->t", offset, priors.beta.precision, offset) / 2
            - (priors.sigma2_shape + self.model.n / 2) * np.log(sigma2)
            - (priors.sigma2_scale + statistics.squares(mean) / 2) / sigma2
        )

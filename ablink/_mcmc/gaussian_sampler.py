"""Samples a Gaussian response's posterior by independence Metropolis-Hastings, with surrogates for the likelihood.

Warm-up fits the proposal and trains the surrogates together. The chains draw the covariance's parameters, and sigma2
and beta are drawn given those. `metropolis` has the updates themselves.
"""

from dataclasses import dataclass, field

import numpy as np

from ablink._diagnostics.outcome import Check
from ablink._likelihoods.conjugate import Draws, beta_given
from ablink._likelihoods.marginal_posterior import MarginalPosterior
from ablink._likelihoods.priors import ParameterValues
from ablink._mcmc.metropolis import MetropolisPlan, run_metropolis_chain
from ablink._mcmc.proposal import ImportanceSample, fit_proposal, widened
from ablink._mcmc.representatives import representatives
from ablink._mcmc.sampler import Conclusion, Run, Sampler
from ablink._mcmc.student_mixture import StudentMixture
from ablink._networks.procedure import lbfgsb_point_estimate
from ablink._optimise.posterior_modes import distinct_modes, mode_from
from ablink._surrogates.check import check_against_exact, tail_discrepancy
from ablink._surrogates.training import SurrogateMethod, SurrogateTrainer

# The draws that are checked, and that predictions average over. Even at 20 sites, three times as many move an interval
# by only about 0.01 sd.
_COMPONENTS = 32
_MANY_SITES = 4000  # from here the check against exact Vecchia is a large part of a run, so it may end early
_LEAST_TESTED = 8  # with fewer distinct thetas to check, this many are added from the importance sample
_TARGET_AUTOCORRELATION_TIME = 3.5  # in draws; thinning aims to bring the predicted time below this
_MOST_PREDICTED_THINNING, _LAST_THINNING = 4, 6  # steps for each draw: the most that is planned, and in a last attempt
_HIGHER_GROUND = 3.0  # nats above the highest mode, from which a point shows that the search missed one
_WORST_START = 10.0  # nats below the mode, beyond which an estimate is no start for the random walk
_BURN_IN = 20  # draws that the independence sampler discards by default
_WALK_BURN_IN = 2000  # steps that the paper's random walk discards by default


@dataclass
class GaussianSampler(Sampler[MetropolisPlan]):
    """The sampler for a Gaussian response. `method` says which surrogates of the likelihood it uses, if any."""

    target: MarginalPosterior
    method: SurrogateMethod | None = field(kw_only=True)
    _trainer: SurrogateTrainer | None = field(default=None, init=False)
    _importance: ImportanceSample | None = field(default=None, init=False)

    def warm_up(self) -> MetropolisPlan:
        """Fit a proposal that covers every mode, train the surrogates at its draws, and return the plan of the run.

        Fitting the proposal explores the posterior. If that finds a density well above the highest mode's, a mode was
        missed: it is found by maximising from that point and added to `modes`, and the proposal is fitted once more.
        """
        if self.method is None and (self.target.dimensions == 0 or self.settings.sampler == "metropolis"):
            return self._random_walk(self.target)
        importance = self._fitted(self._near_modes(), ceiling := self.modes[0].value + _HIGHER_GROUND)
        if importance.log_densities.max() > ceiling:
            highest = importance.points[importance.log_densities.argmax()]
            self.modes[:] = distinct_modes([*self.modes, mode_from(self.target, highest)])
            importance = self._fitted(self._near_modes())
        return self._planned(importance, least_thinning=1)

    def _near_modes(self) -> StudentMixture:
        """Return a first proposal, fitted to the cheap local approximation of the posterior around each mode.

        If the sampler uses surrogates, this also creates their trainer, from the points that were drawn in that fit.
        """
        samples = [fit_proposal(mode.density, StudentMixture.at(mode), self.rng, [], rounds=1) for mode in self.modes]
        rough = ImportanceSample.pooled(samples)
        if self.method:
            self._trainer = SurrogateTrainer(self.target, self.modes[0], rough.points, rough.log_densities, self.method)
        # A mode's cheap density does not know where the true one is singular, which may be just beyond the mode.
        return StudentMixture.union([rough.proposal, StudentMixture.at(self.modes[0])], [0.8, 0.2])

    def replanned(self, plan: MetropolisPlan, run: Run, last: bool) -> MetropolisPlan | None:
        """Return a plan whose proposal is widened to cover the points that the chains visited in a badly mixed `run`.

        If the next run will be the `last`, it also gets the most thinning. The random walk has no such proposal, so for
        it the result is None.
        """
        if plan.proposal is None:
            return None
        visited, repeats = self.target.points(run.draws.thetas), np.unique(run.draws.sigma2, return_inverse=True)[1]
        for column in range(len(self.target.coordinates.free), self.target.dimensions):
            visited[:, column] = self.rng.normal(size=len(visited))[repeats]  # sigma2's is nearly standard normal
        wider = widened(plan.proposal, visited, self.rng)
        importance = self._fitted(wider)
        # A fit to the bulk would drop the very tails in which they stuck.
        importance = importance._replace(proposal=StudentMixture.union([importance.proposal, wider], [0.8, 0.2]))
        return self._planned(importance, _LAST_THINNING if last else 1)

    def _fitted(self, proposal: StudentMixture, ceiling: float = np.inf) -> ImportanceSample:
        """Refit `proposal` to the posterior, and return it with its importance sample. Any surrogates train meanwhile.

        The fit ends early if it finds a log-density above `ceiling`.
        """
        trainer = self._trainer
        density, train = (trainer.rough_log_densities, trainer.train) if trainer else (self.target, None)
        return fit_proposal(density, proposal, self.rng, self.target.coordinates.tails, train=train, ceiling=ceiling)

    def _planned(self, importance: ImportanceSample, least_thinning: int) -> MetropolisPlan:
        """Freeze the surrogates, and plan chains with as much thinning as the importance weights predict they need."""
        settings, trainer, self._importance = self.settings, self._trainer, importance
        fresh = importance.redrawn(trainer.train if trainer else self.target, self.rng)
        predicted = int(fresh.autocorrelation_time() / _TARGET_AUTOCORRELATION_TIME) + 1
        thinning = max(least_thinning, min(predicted, _MOST_PREDICTED_THINNING))
        target = trainer.frozen(fresh.points, settings.draws * settings.chains * thinning) if trainer else self.target
        if settings.sampler == "metropolis":
            return self._random_walk(target)
        starts = fresh.dispersed(settings.chains, self.rng)
        starts[~np.isfinite(target(starts))] = self.modes[0].point  # the sample's densities were only rough
        burn_in = _BURN_IN * thinning if settings.warmup is None else settings.warmup
        return MetropolisPlan(target, fresh.proposal, starts, settings.draws, burn_in, thinning)

    def _random_walk(self, target: MarginalPosterior) -> MetropolisPlan:
        """Return the plan for the random-walk Metropolis sampler of the A-BLINK paper.

        The chains start at the user's `init`, or without one at the paper's L-BFGS-B point estimate. If the density
        there is too low, they start at the highest mode.
        """
        settings, model, (start, theta, highest, *_) = self.settings, target.model, self.modes[0]
        if settings.init:
            init = ParameterValues.of_argument(settings.init, "init", model).theta
            hinted = target.points(model.covariance.around(np.where(np.isnan(init), theta, init)[None], theta))
            start = hinted[0] if np.isfinite(target(hinted)[0]) else start
        else:

            def loglik(thetas: np.ndarray) -> np.ndarray:
                return target.whitened(thetas).loglik(model.n, target.fixed.sigma2, target.fixed.beta)

            # An estimate at the edge of the domain can be thousands of steps from the posterior.
            estimate = target.points(lbfgsb_point_estimate(loglik, target.coordinates, theta)[None])
            start = estimate[0] if target(estimate)[0] > highest - _WORST_START else start
        burn_in = (_WALK_BURN_IN if settings.warmup is None else settings.warmup) if target.dimensions else 0
        return MetropolisPlan(target, None, np.tile(start, (settings.chains, 1)), settings.draws, burn_in)

    def run(self, plan: MetropolisPlan) -> Run:
        chains, solves = zip(*self._chains(run_metropolis_chain, plan, list(plan.starts), "Sampling"), strict=True)
        self.target.likelihood.solve_count.exact_evaluations += sum(solves)
        return Run(Draws.joined(chains))

    def conclude(self, plan: MetropolisPlan, run: Run) -> Conclusion:
        """Choose the draws that predictions average over, and test the likelihood that the chains used.

        The test compares it with the exact Vecchia likelihood at those draws and, if surrogates were used, at some
        draws in the posterior's tails.
        """
        target, draws, sites = plan.target, run.draws, self.target.model.structure.site_count
        name = "exact+interpolation" if target.surrogate.surrogates else target.likelihood.engine
        if self._trainer and (network := self._trainer.network):
            name = f"{network.engine}+correction{'+exact' if network.outside(draws.thetas).any() else ''}"
        gave_up = self.method and self.method.network and not name.startswith(self.settings.engine)
        fallback = f'engine "{self.settings.engine}" was no help where this posterior lies' if gave_up else ""

        components = draws.take(representatives(draws, _COMPONENTS, target.coordinates))
        statistics, error = check_against_exact(target, components, thrifty=sites >= _MANY_SITES)
        # An sd over a few distinct draws would hide their errors.
        if name != "exact" and self._importance and len(np.unique(components.thetas, axis=0)) < _LEAST_TESTED:
            extra = target.complete(target.states(self._importance.resample(_LEAST_TESTED, self.rng)), self.rng)
            error = check_against_exact(target, Draws.joined([components, extra]), thrifty=False)[1]
        if target.surrogate.surrogates:
            error = max(error, tail_discrepancy(target, draws))
        effort = target.likelihood.solve_count.exact_evaluations, fallback
        check = Check.of_exact_route(*effort) if name == "exact" else Check.of_approximation(error, name, *effort)

        # On the very edge of singularity, rounding can refuse a theta that the chains accepted.
        usable = np.flatnonzero(np.isfinite(statistics.log_det) | np.isinf(statistics.log_det).all())
        components, statistics = components.take(usable), statistics.take(usable)
        means, roots = beta_given(statistics, components.sigma2, target.fixed.beta, target.priors)
        return Conclusion(check, components._replace(beta_mean=means), roots, statistics)

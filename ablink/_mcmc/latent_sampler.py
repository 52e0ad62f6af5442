"""Samples the parameters and the field of a family's posterior jointly, by Hamiltonian Monte Carlo (HMC).

Warm-up fits the parameters' proposal to their posterior under expectation propagation (EP), and corrects it by some
exact draws of the field. Tuning chains from dispersed starts then tune the updates, and measure their autocorrelation,
from which the length of the run is planned. `hmc` has the updates themselves.
"""

import math
from dataclasses import replace

import numpy as np

from ablink._diagnostics.outcome import Check
from ablink._likelihoods.conjugate import Draws
from ablink._mcmc.hmc import ChainOutput, HMCPlan, Tuning, positions_at_centre, run_hmc_chain
from ablink._mcmc.proposal import ImportanceSample, fit_proposal
from ablink._mcmc.reparameterisation import Reparameterisations
from ablink._mcmc.representatives import equal_groups, representatives
from ablink._mcmc.sampler import Conclusion, FieldDraws, Run, Sampler
from ablink._mcmc.student_mixture import StudentMixture, moments

_STATES = 32  # drawn at the centre by all chains together, to judge EP's approximation by
# The proposal's fit takes this share of the usual points, since each is a run of EP. At 1,500 sites, a quarter of that
# made the predicted autocorrelation time half as long again, and twice as many shortened it only a little.
_EFFORT = 0.5
_TEMPERING_LENGTH = 2 * math.pi  # radians; a shorter trajectory hardly helps the state to follow
# The variance of the log-density's change over a step of one sd, in squared nats, below which no tempering is needed.
_HARMLESS_VARIANCE = 0.4
_TUNING_STAGE, _TUNING_ESS = 100, 50  # a tuning chain runs in stages of so many draws, until all together have this ESS
_BURN_IN_SHARE = 0.2  # of the first stage, which is left out of that ESS
# A draw gets this share of the autocorrelation time in moves of the parameters, and so many moves more. Quick chains
# then reach an ESS of about 0.3 of the draws, at which chance seldom lifts an R-hat above 1.01, and slow ones 0.2.
_ESS_AIM, _SPARE_MOVES = 0.2, 0.3
# The limit on rows times moves for each draw, and the bounds on the limit on moves that follows from it.
_MOST_WORK, _MOST_MOVES = 50_000, (4.0, 30.0)
# Whole fields are kept at so many draws, or at as many as have so many values in all (134 MB).
_KEPT_FIELDS, _MOST_FIELD_VALUES = 1000, 2**25
_COMPONENTS = 40  # the most covariances under which predictions krige those fields
_NO_DRAWS = np.empty(0, int)


class LatentSampler(Sampler[HMCPlan]):
    """The sampler for a binomial, Poisson or negative binomial response.

    It draws from the exact posterior of the Vecchia model. EP only guides its proposals, and so adds no error.
    """

    def warm_up(self) -> HMCPlan:
        """Fit and correct the proposal, run the tuning chains, and plan a run that they predict to be long enough."""
        settings, (reparameterisations, importance) = self.settings, self._ep_posterior()
        plan = HMCPlan(reparameterisations, importance.proposal, np.eye(self.target.dimensions), 0.0)
        count, graph = -(-_STATES // settings.chains), reparameterisations.problem.model.graph
        seeds = self.rng.integers(2**63, size=settings.chains).tolist()
        at_centre = graph.map(lambda seed: positions_at_centre(plan, count, np.random.default_rng(seed)), seeds)
        if self.target.dimensions:
            plan = _corrected(plan, np.array([position.values for chain in at_centre for position in chain]))
        points = importance.dispersed(settings.chains, self.rng)
        starts = [chain[-1]._replace(point=point) for chain, point in zip(at_centre, points, strict=True)]
        return self._tuned(replace(plan, starts=starts))

    def _ep_posterior(self) -> tuple[Reparameterisations, ImportanceSample]:
        """Fit a proposal to the parameters' posterior under EP, which finds its tails far sooner than chains could.

        Returns the field's reparameterisations, centred on that posterior, and an importance sample of that posterior,
        which holds the proposal.
        """
        target, mode, size = self.target, self.modes[0], self.target.dimensions
        reparameterisations = Reparameterisations.around(target, mode.point, mode.axes, mode.point[None])
        proposal = StudentMixture.union([StudentMixture.at(mode) for mode in self.modes], [1.0] * len(self.modes))
        if size == 0:
            return reparameterisations, ImportanceSample(proposal, mode.point[None], np.zeros(1), np.ones(1))
        density, tails = reparameterisations.log_densities, target.coordinates.tails
        importance = fit_proposal(density, proposal, self.rng, tails, rounds=min(2 + size // 2, 6), effort=_EFFORT)
        target.likelihood.solve_count.exact_evaluations += len(importance.points)
        centre, covariance = moments(importance.points, importance.weights)
        if reparameterisations.at(centre):  # a user's prior can have a hole
            axes = np.linalg.cholesky(covariance + 0.05 * mode.axes @ mode.axes.T)
            reparameterisations = Reparameterisations.around(target, centre, axes, importance.resample(200, self.rng))
        return reparameterisations, importance

    def _tuned(self, plan: HMCPlan) -> HMCPlan:
        """Run adapting chains until their autocorrelation can be measured, and return the final plan.

        They run in stages. After a stage that leaves the effective sample size too small, the proposal is refitted to
        the points that they have visited. If the user gave `warmup`, they run for just that many draws.
        """
        settings, stages = self.settings, list[list[ChainOutput]]()
        length = _TUNING_STAGE if settings.warmup is None else max(settings.warmup, 2)
        plan = replace(plan, draws=math.ceil(_BURN_IN_SHARE * length))
        outputs, done = self._outputs(plan, "Warming up"), plan.draws
        while True:
            plan = replace(
                plan, starts=[output.end for output in outputs], draws=length - done % length, warmed_up=done
            )
            stages.append(outputs := self._outputs(plan, "Warming up"))
            done += plan.draws
            so_far = self._joined([part for chain in zip(*stages, strict=True) for part in chain])
            ess = self.least_ess(so_far)
            if ess >= _TUNING_ESS or settings.warmup is not None or done >= settings.draws / 2:
                break
            plan = self._refitted(plan, so_far)
        tuning = Tuning(*np.mean([output.end.tuning for output in outputs], axis=0))
        starts = [output.end._replace(tuning=tuning) for output in outputs]
        # A short warm-up cannot show a long autocorrelation, but the acceptance rate implies a least one.
        by_acceptance = 2.5 / max(tuning.independence_acceptance, 0.1) - 1 if ess < _TUNING_ESS else 0.0
        moves = self._moves_per_draw(max(len(so_far.draws.beta) / ess, by_acceptance))
        return replace(plan, starts=starts, draws=settings.draws, moves_per_draw=moves, warmed_up=None)

    def _moves_per_draw(self, autocorrelation_time: float) -> float:
        """Return how many updates of the parameters to make for each recorded draw, on average.

        The number grows with `autocorrelation_time`, which is counted in such updates. It is capped, and the cap is
        lower for more rows.
        """
        most = np.clip(_MOST_WORK / self.target.model.n, *_MOST_MOVES)
        return float(min(_ESS_AIM * autocorrelation_time + _SPARE_MOVES, most))

    def replanned(self, plan: HMCPlan, run: Run, last: bool) -> HMCPlan | None:
        """Return a plan with more updates for each draw, as the autocorrelation of `run` asks, and a refitted proposal.

        Returns None if the number of updates, which is capped, would grow by less than half.
        """
        moves = self._moves_per_draw(plan.moves_per_draw * len(run.draws.beta) / self.least_ess(run))
        if moves < 1.5 * plan.moves_per_draw:
            return None
        return replace(self._refitted(plan, run), starts=run.ends, moves_per_draw=moves)

    def _refitted(self, plan: HMCPlan, run: Run) -> HMCPlan:
        """Return the plan with most of its proposal moved to where the chains went in a run, if they moved enough."""
        points = self.target.points(run.draws.thetas)
        if points.size == 0 or len(np.unique(points, axis=0)) < 10 * points.shape[1]:
            return plan
        centre, covariance = moments(points, np.full(len(points), 1 / len(points)))
        visited = StudentMixture.guarded(np.ones(1), centre[None], covariance[None])
        return replace(plan, proposal=StudentMixture.union([plan.proposal, visited], [0.3, 0.7]))

    def _outputs(self, plan: HMCPlan, label: str, kept: np.ndarray = _NO_DRAWS) -> list[ChainOutput]:
        """Run the chains of `plan`, and return the output of each. `label` is the text on the progress bar.

        The whole field is kept at the draws `kept`, whose numbers count through the first chain, then the second, and
        so on.
        """
        factorisations = len(plan.starts) * (1 + int(plan.draws * plan.moves_per_draw))
        self.target.likelihood.solve_count.exact_evaluations += factorisations
        starts = [(start, {draw - k * plan.draws for draw in kept}) for k, start in enumerate(plan.starts)]
        return self._chains(run_hmc_chain, plan, starts, label, plan.reparameterisations.problem.model.graph.map)

    def _joined(self, outputs: list[ChainOutput], kept: np.ndarray = _NO_DRAWS) -> Run:
        """Concatenate the chains' outputs into one `Run`. `kept` numbers the draws whose whole field was kept."""
        *columns, ends = zip(*outputs, strict=True)
        points, betas, traces, fields = map(np.concatenate, columns)
        draws = Draws(self.target.thetas(points), np.ones(len(points)), betas, betas, np.zeros(len(points)))
        return Run(draws, FieldDraws(traces, kept, fields), ends)

    def run(self, plan: HMCPlan) -> Run:
        total, nodes = len(plan.starts) * plan.draws, plan.reparameterisations.problem.model.graph.n
        count = min(_KEPT_FIELDS, total, max(_MOST_FIELD_VALUES // nodes, 1))
        count -= count % math.ceil(count / _COMPONENTS)  # so that every component gets equally many
        kept = np.arange(1, count + 1) * total // count - 1
        return self._joined(self._outputs(plan, "Sampling", kept), kept)

    def conclude(self, plan: HMCPlan, run: Run) -> Conclusion:
        """Choose a few representative draws, and assign each stored field to one with parameters like its own.

        Predictions krige each group of fields under its representative's covariance. The chains used no approximate
        likelihood, so there is nothing to test.
        """
        assert run.field
        kept, count, target = run.draws.take(run.field.kept), len(run.field.kept), self.target
        components = max(divisor for divisor in range(1, _COMPONENTS + 1) if count % divisor == 0)
        centres = representatives(kept, components, target.coordinates)
        check = Check.of_exact_route(target.likelihood.solve_count.exact_evaluations)
        roots = np.zeros((len(centres), target.model.p, target.model.p))
        return Conclusion(check, kept.take(centres), roots, groups=equal_groups(target.points(kept.thetas), centres))


def _corrected(plan: HMCPlan, states: np.ndarray) -> HMCPlan:
    """Return the plan with its proposal corrected for EP's bias, and with the moves of the parameters tuned.

    The rows of `states` are posterior draws of the standardised field and beta, with the parameters held at their
    posterior's centre. For each, `slope_errors` gives the exact gradient in the parameters less EP's. The mean of these
    errors is EP's bias, by which the proposal is shifted. Their covariance shows how tightly a given field constrains
    the parameters, and so sets the plan's `tempering_length` and `step_precision`.
    """
    reparameterisations, errors = plan.reparameterisations, plan.reparameterisations.slope_errors(states)
    bias, noise = errors.mean(axis=1), np.atleast_2d(np.cov(errors))
    bias *= max(1 - 3 * np.trace(noise) / len(states) / (bias @ bias + 1e-300), 0)  # less what noise explains
    shifted = replace(plan.proposal, centres=plan.proposal.centres + reparameterisations.axes @ bias)
    largest_variance, to_sds = float(np.linalg.eigvalsh(noise)[-1]), np.linalg.inv(reparameterisations.axes)
    tempered = largest_variance > _HARMLESS_VARIANCE or reparameterisations.problem.model.graph.small
    length = _TEMPERING_LENGTH * max(largest_variance, 1) ** 0.25 if tempered else 0.0
    precision = to_sds.T @ (np.eye(len(bias)) + noise / (1 + length**2 / 6)) @ to_sds
    proposal = StudentMixture.union([plan.proposal, shifted], [0.1, 0.9])
    return replace(plan, proposal=proposal, step_precision=precision, tempering_length=length)

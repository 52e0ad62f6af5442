"""Runs one Metropolis-Hastings chain for a Gaussian response's covariance parameters.

The default is an independence sampler with delayed acceptance (Christen and Fox, 2005). With target p, rough density p*
and proposal q, a move from x to y must pass two stages, with probabilities

    min(1, w(y) / w(x)) for w = p* / q,    and then    min(1, c(y) / c(x)) for c = p / p*.

The chain then has p as its stationary density. The alternative is the random walk of the A-BLINK paper.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from ablink._likelihoods.conjugate import Draws
from ablink._likelihoods.likelihood import SolveCount
from ablink._likelihoods.marginal_posterior import MarginalPosterior, States
from ablink._mcmc.student_mixture import StudentMixture
from ablink._networks.procedure import random_walk_metropolis
from ablink._support.threads import spans

_BATCH = 1024  # proposals that are evaluated together


@dataclass(frozen=True)
class MetropolisPlan:
    """All that the chains need, frozen after warm-up. With no `proposal`, they are the paper's random walk.

    `starts` has a point for each chain. `burn_in` counts the steps that are discarded, and each of the `draws` takes
    `thinning` steps.
    """

    target: MarginalPosterior
    proposal: StudentMixture | None
    starts: np.ndarray
    draws: int
    burn_in: int
    thinning: int = 1


def _join(parts: list[States]) -> States:
    return States(*map(np.concatenate, zip(*parts, strict=True)))


def _two_stage_scan(rough: np.ndarray, fine: np.ndarray, slacks: np.ndarray) -> tuple[list[int], list[int]]:
    """Accept or reject each of a batch of candidates in turn, by the two stages of delayed acceptance.

    `rough` is log(p* / q) and `fine` is log(p / q), at the chain's start (index 0) and then at each candidate.
    `slacks`, (candidates, 2), holds -log(u) for the uniform random number u of each stage. Returns two lists of
    indices: where the chain is after each candidate, and the candidates that passed the first stage.
    """
    first_stage, second_stage, current = rough.tolist(), np.where(fine == rough, 0, fine - rough).tolist(), 0
    visited, passed = [], []
    for candidate, (first_slack, second_slack) in enumerate(slacks.tolist(), 1):
        if first_stage[candidate] + first_slack > first_stage[current]:
            passed.append(candidate)
            if second_stage[candidate] + second_slack > second_stage[current]:
                current = candidate
        visited.append(current)
    return visited, passed


def delayed_acceptance(
    target: MarginalPosterior, proposal: StudentMixture, start: np.ndarray, steps: int, rng: np.random.Generator
) -> Iterator[States]:
    """Yield the states of an independence Metropolis-Hastings chain with delayed acceptance, a batch at a time.

    Candidates do not depend on the chain's state, so the rough density is evaluated for a whole batch at once. The
    target density is computed only for those that pass the first stage. Each such value can change the chain's path,
    and so which later candidates pass. The batch is therefore scanned again until all that pass have their target
    density.
    """
    for span in spans(steps, _BATCH):
        points = np.vstack([start, proposal.draw(span.stop - span.start, rng)])
        (states, unsure), log_proposal = target.rough_states(points), proposal.logpdf(points)
        rough, slacks = states.log_density - log_proposal, rng.exponential(size=(len(points) - 1, 2))
        while True:
            with np.errstate(invalid="ignore"):
                visited, passed = _two_stage_scan(rough, states.log_density - log_proposal, slacks)
            if not (rows := [row for row in (0, *passed) if unsure[row]]):
                break
            states.put(np.array(rows), target.states(points[rows]))
            unsure[rows] = False
        start = points[visited[-1]]
        yield states.take(np.array(visited))


def run_metropolis_chain(
    plan: MetropolisPlan, task: tuple[np.ndarray, int], report: Callable[[int], object]
) -> tuple[Draws, int]:
    """Run one chain from the (start, seed) in `task`, and return its draws and its number of exact likelihoods.

    The draws include sigma2 and beta. The number is returned, and not added to the shared counter, since the chain may
    run in another process. `report` is called with each batch's number of draws.
    """
    start, rng, steps = task[0], np.random.default_rng(task[1]), plan.burn_in + plan.draws * plan.thinning
    target = replace(plan.target, likelihood=replace(plan.target.likelihood, solve_count=SolveCount()))
    if target.dimensions == 0:
        batches: Iterator[States] = iter([target.states(start[None]).take(np.zeros(steps, int))])
    elif plan.proposal is None:
        batches = map(_join, random_walk_metropolis(target.states_at_unbounded, target.coordinates, start, steps, rng))
    else:
        batches = delayed_acceptance(target, plan.proposal, start, steps, rng)

    kept, done = [], 0
    for states in batches:
        after_burn_in = done - plan.burn_in + np.arange(1, len(states.thetas) + 1)
        rows = np.flatnonzero((after_burn_in > 0) & (after_burn_in % plan.thinning == 0))
        kept.append(target.complete(states.take(rows), rng))
        done += len(states.thetas)
        report(len(rows))
    return Draws.joined(kept), target.likelihood.solve_count.exact_evaluations

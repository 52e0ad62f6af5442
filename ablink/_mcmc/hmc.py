"""Hamiltonian Monte Carlo (HMC) for a latent field, alternating with Metropolis-Hastings for its parameters.

A chain holds a point, which is the parameters in the sampler's coordinates, and a state, which is the field and beta in
that point's `Reparameterisation`. The state is nearly standard normal, so this is split HMC (Shahbaba, Lan, Johnson and
Neal, 2014): a leapfrog step solves the standard normal's part exactly, as a rotation. Step sizes and the lengths of
trajectories are therefore angles, in radians.

A move of the parameters may leave the state as it is. If that would often be rejected, the move is a tempered
transition: the log-density changes linearly from the old point's to the new one's along a Hamiltonian trajectory, which
gives the state time to follow. Neal (2005, arXiv math/0502099) does the like with Metropolis updates.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ablink._mcmc.reparameterisation import Reparameterisation, Reparameterisations, State
from ablink._mcmc.student_mixture import StudentMixture

# The length of an HMC trajectory, in radians. A quarter turn would give a standard normal an independent draw.
_TRAJECTORY_LENGTH = 1.4
_MOST_HMC_STEPS, _MOST_TEMPERING_STEPS = 64, 150  # leapfrog steps in a trajectory
_HMC_ACCEPTANCE, _LOCAL_ACCEPTANCE = 0.75, 0.45  # the rates that warm-up aims at
# A local move's precision is multiplied by up to exp of this, at random: a tail can hold a chain fast.
_LOG_PRECISION_JITTER = 3.0
_PROPOSAL_BATCH = 64  # independence proposals drawn at once
_BURN_IN = 8  # HMC updates that are discarded from a start in the Gaussian approximation
TRACED_SITES = 9  # at which the field is recorded in every draw, to judge its mixing


class Tuning(NamedTuple):
    """The quantities that a chain adapts during warm-up.

    Attributes:
        log_step_size: The log of the leapfrog step size, in radians, before division by `Reparameterisation.stiffness`.
        log_precision: The log of the factor on `HMCPlan.step_precision`. A larger one shortens local moves.
        independence_acceptance: A running estimate of the acceptance rate of independence proposals.
    """

    log_step_size: float = math.log(0.4)
    log_precision: float = -0.5
    independence_acceptance: float = 0.3


class Position(NamedTuple):
    """All that a chain needs to continue from where it is.

    `point` holds the parameters, `values` the standardised field and beta, and `tuning` the adapted step sizes.
    """

    point: np.ndarray
    values: np.ndarray
    tuning: Tuning


@dataclass(frozen=True)
class HMCPlan:
    """All that the chains need for a run of `draws` consecutive draws, from their `starts`.

    Attributes:
        proposal: The distribution of independence proposals for the parameters. Local moves leave it invariant.
        step_precision: A precision matrix that limits the size of the parameters' local moves. It is multiplied by
            exp(`Tuning.log_precision`).
        tempering_length: The length of a tempered transition's trajectory, in radians. With 0, a move of the
            parameters leaves the state unchanged.
        moves_per_draw: The mean number of moves of the parameters for each recorded draw. Each move is followed by an
            HMC update of the state, which costs far less, and one more such update ends the draw.
        warmed_up: How many draws of warm-up went before, if the `Tuning` is still to adapt; None once it is frozen.
    """

    reparameterisations: Reparameterisations
    proposal: StudentMixture
    step_precision: np.ndarray
    tempering_length: float
    starts: Sequence[Position] = ()
    draws: int = 0
    moves_per_draw: float = 1.0
    warmed_up: int | None = 0


class ChainOutput(NamedTuple):
    """What one chain drew.

    Attributes:
        points, betas: The parameters' draws, (draws, free parameters), and beta's in standard form, (draws, p).
        traces: The field at a few nodes (places), and then its sd over all nodes, (draws, quantities).
        fields: The whole field at the draws that were asked for, (kept draws, nodes).
        end: The position from which the chain can continue.
    """

    points: np.ndarray
    betas: np.ndarray
    traces: np.ndarray
    fields: np.ndarray
    end: Position


def _acceptance_probability(log_ratio: float) -> float:
    return 0.0 if math.isnan(log_ratio) else math.exp(min(log_ratio, 0))


def hmc_step(
    reparameterisation: Reparameterisation, state: State, log_step_size: float, rng: np.random.Generator
) -> tuple[State, float]:
    """Make one Hamiltonian Monte Carlo update of the field and beta, with the parameters held fixed.

    Returns the next state and the acceptance probability. `log_step_size` is as in `Tuning`. The step size is
    multiplied by a random factor, since any one size could mix badly in some direction of the posterior.
    """
    step_size = math.exp(log_step_size) * rng.uniform(0.5, 1.3) / reparameterisation.stiffness
    steps = min(math.ceil(_TRAJECTORY_LENGTH / step_size), _MOST_HMC_STEPS)
    proposed, log_ratio = reparameterisation.trajectory(
        state, reparameterisation, steps, min(step_size, _TRAJECTORY_LENGTH / steps), rng
    )
    return proposed if rng.random() < (acceptance := _acceptance_probability(log_ratio)) else state, acceptance


class _Chain:
    """One running chain. `gain` is the step size of its stochastic adaptation, and 0 after warm-up."""

    def __init__(self, plan: HMCPlan, start: Position, rng: np.random.Generator) -> None:
        self.plan, self.rng, self.point, self.gain = plan, rng, start.point, 0.0
        self.log_step_size, self.log_precision, self.independence_acceptance = start.tuning
        reparameterisation = plan.reparameterisations.at(self.point)
        assert reparameterisation
        self.reparameterisation, self.state = reparameterisation, reparameterisation.state(start.values)
        self._independent = self._independence_proposals()

    @property
    def position(self) -> Position:
        tuning = Tuning(self.log_step_size, self.log_precision, self.independence_acceptance)
        return Position(self.point, self.state.values, tuning)

    def _independence_proposals(self) -> Iterator[tuple[np.ndarray, tuple[float, np.ndarray]]]:
        """Yield (point, (log-prior, theta)) for endless draws from the proposal, computed in batches for speed."""
        while True:
            points = self.plan.proposal.draw(_PROPOSAL_BATCH, self.rng)
            log_priors, _, thetas = self.plan.reparameterisations.target.prior(points)
            yield from zip(points, zip(log_priors, thetas, strict=True), strict=True)

    def update_state(self) -> None:
        """Update the state by HMC, and adapt the leapfrog step size."""
        self.state, acceptance = hmc_step(self.reparameterisation, self.state, self.log_step_size, self.rng)
        # With few data, steps cost little, and the posterior's tails are far stiffer than its bulk.
        largest = -0.7 if self.reparameterisation.gaussian.graph.small else 0.5
        self.log_step_size = min(self.log_step_size + self.gain * (acceptance - _HMC_ACCEPTANCE), largest)

    def move_parameters(self) -> None:
        """Make one Metropolis-Hastings move of the parameters, together with the state, and adapt its tuning.

        The new point is either an independent draw from the proposal distribution q, or a local Crank-Nicolson step.
        The more often independent draws have been accepted, the more often they are tried. Both kinds of move are
        reversible with respect to q, so the same Hastings ratio, q(current) / q(new), applies to both.
        """
        plan, rng, known, acceptance = self.plan, self.rng, None, 0.0
        if independent := rng.random() < min(max(1.5 * self.independence_acceptance, 0.03), 0.9):
            point, known = next(self._independent)
        else:
            factor = math.exp(self.log_precision + _LOG_PRECISION_JITTER * rng.random())
            point = plan.proposal.crank_nicolson_step(self.point, factor * plan.step_precision, rng)
        if reparameterisation := plan.reparameterisations.at(point, known):
            stiffness = max(reparameterisation.stiffness, self.reparameterisation.stiffness)
            step_size = min(0.7 * math.exp(self.log_step_size) / stiffness, 0.8)
            steps = min(math.ceil(plan.tempering_length / step_size), _MOST_TEMPERING_STEPS)
            state, log_ratio = self.reparameterisation.trajectory(self.state, reparameterisation, steps, step_size, rng)
            log_q_current, log_q_proposed = plan.proposal.logpdf(np.array([self.point, point]))
            if rng.random() < (acceptance := _acceptance_probability(log_ratio + log_q_current - log_q_proposed)):
                self.point, self.reparameterisation, self.state = point, reparameterisation, state
        if independent:
            self.independence_acceptance += self.gain / 3 * (acceptance - self.independence_acceptance)
        else:
            self.log_precision = max(self.log_precision + 2 * self.gain * (_LOCAL_ACCEPTANCE - acceptance), -0.5)


def positions_at_centre(plan: HMCPlan, count: int, rng: np.random.Generator) -> list[Position]:
    """Run HMC for the field and beta alone, and return `count` successive positions of that chain.

    The parameters are held at `plan.reparameterisations.centre`, in the middle of their posterior, and the step size is
    tuned on the way. The chain starts from a draw of the Gaussian approximation, and its first few updates are
    discarded.
    """
    problem, positions = plan.reparameterisations.problem, []
    values = rng.normal(size=problem.model.graph.n + len(problem.design))
    chain = _Chain(plan, Position(plan.reparameterisations.centre, values, Tuning()), rng)
    for update in range(_BURN_IN + count):
        chain.gain = 1 / math.sqrt(4 + update)
        chain.update_state()
        positions.append(chain.position)
    return positions[_BURN_IN:]


def run_hmc_chain(
    plan: HMCPlan, task: tuple[tuple[Position, set[int]], int], report: Callable[[int], object]
) -> ChainOutput:
    """Run one chain. `task` is ((its start, the numbers of the draws at which to keep the whole field), its seed).

    `report(1)` is called after each draw. Every draw records the field at a few nodes (places), which are spread evenly
    by rank from the lowest linear predictor to the highest.
    """
    (start, kept), seed = task
    chain, graph = _Chain(plan, start, np.random.default_rng(seed)), plan.reparameterisations.problem.model.graph
    ranks = np.linspace(0, len(graph.row_nodes) - 1, TRACED_SITES).astype(int)
    traced = graph.row_nodes[np.argsort(plan.reparameterisations.central_predictors, kind="stable")[ranks]]
    rows, fields = [], []
    for draw in range(plan.draws):
        chain.gain = 0.0 if plan.warmed_up is None else 1 / math.sqrt(4 + plan.warmed_up + draw)
        for _ in range(int((draw + 1) * plan.moves_per_draw) - int(draw * plan.moves_per_draw)):
            if len(start.point):
                chain.move_parameters()
            chain.update_state()
        chain.update_state()
        gaussian, values = chain.reparameterisation.gaussian, chain.state.values
        field = gaussian.fields(values[None])[0]
        rows.append((chain.point, gaussian.betas(values), np.append(field[traced], field.std())))
        if draw in kept:
            fields.append(field.astype(np.float32))
        report(1)
    points, betas, traces = map(np.array, zip(*rows, strict=True))
    return ChainOutput(points, betas, traces, np.array(fields, np.float32).reshape(-1, graph.n), chain.position)

"""Reparameterises a latent field so that its posterior is nearly standard normal, whatever the parameters.

For given covariance parameters (a "point"), expectation propagation (EP) gives a Gaussian approximation of the
posterior of the field and beta. The sampler's state z is their standardised value: (field, beta) = mean + root z, where
root is a square root of that Gaussian's covariance. Any such map leaves the posterior exact, as long as it depends only
on the point. With a good map, the parameters can move far while z is held fixed.

So EP is run at only a few values of the parameters, the design points, and its cavity distributions are interpolated
between them. A row's cavity is the normal distribution of its linear predictor given all the other rows.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from ablink._data.families import LikelihoodTerms
from ablink._likelihoods.evidence import Evidence
from ablink._likelihoods.expectation_propagation import EPApproximation, EPStart, TiltedMoments, expectation_propagation
from ablink._likelihoods.latent_gaussian import LatentGaussian, SolverStart
from ablink._likelihoods.latent_model import LatentProblem
from ablink._likelihoods.parameter_posterior import ParameterPosterior
from ablink._support.algebra import squared_distances
from ablink.kernels.families import leapfrog

# In sds: the first design points' distance from the centre, and how far beyond the farthest one cavities are
# extrapolated.
_AXIAL_DISTANCE, _EXTRAPOLATION = 1.3, 2.0
# Cavities are always extrapolated this far from the centre, in a point's units: a mode's sds can be far too small.
_LEAST_REACH = 2.0
_EXTRA_POINTS = 4  # the most further design points for each parameter
_EP_TOLERANCE = 0.5  # the mismatch at which EP stops, in `log_densities`
_SOLVE_TOLERANCE = 0.02  # the squared error that a reparameterisation's solves may leave, in posterior sds


class State(NamedTuple):
    """The field and its coefficients, standardised by some reparameterisation.

    Attributes:
        values: The vector z, with an entry for each node of the graph and each free coefficient.
        energy: Minus the joint log-density of z and the parameters.
        gradient: The gradient in z of (energy - |z|^2 / 2), as `kernels.families.leapfrog` takes it.
    """

    values: np.ndarray
    energy: float
    gradient: np.ndarray


class Reparameterisation:
    """The exact posterior density of the state z for given parameters, and its Hamiltonian dynamics.

    `gaussian` is the approximation whose mean and covariance define z. `stiffness` is a factor of at least 1, by which
    the leapfrog step size is divided. It is large where the linear predictors are uncertain, so that the likelihood is
    far from Gaussian over their range.
    """

    def __init__(self, gaussian: LatentGaussian, terms: LikelihoodTerms, log_prior: float, stiffness: float) -> None:
        self.stiffness, self.gaussian, graph, root = stiffness, gaussian, gaussian.graph, gaussian.root
        self._constant = log_prior + gaussian.log_volume() + float(terms.constants.sum())
        beta_prior_terms = np.vstack([root.T, gaussian.coefficients]) @ gaussian.problem.precision_root
        innovations = np.vstack([-gaussian.whitened(gaussian.innovations[:-1]), gaussian.innovations[-1]])
        predictors = np.vstack([gaussian.whitened(gaussian.excess), gaussian.predictors + terms.shifts])
        factors = tuple(gaussian.prior), (gaussian.posterior.weights, 1 / np.sqrt(gaussian.posterior.precisions))
        self._graph = graph.neighbors, graph.row_nodes
        self._system = terms.y, terms.sizes, *factors, np.hstack([innovations, beta_prior_terms]), predictors

    def state(self, values: np.ndarray) -> State:
        """Return the `State` whose vector z is `values`, with its energy and gradient under this reparameterisation."""
        gradient = np.empty(len(values))
        energy = leapfrog(*self._graph, self._system, self._system, False, 0, 0.0, values, gradient, gradient)
        return State(values, energy - self._constant, gradient)

    def trajectory(
        self, state: State, destination: "Reparameterisation", steps: int, angle: float, rng: np.random.Generator
    ) -> tuple[State, float]:
        """Draw a momentum and take `steps` leapfrog steps of size `angle`, in radians, from `state`.

        For plain HMC, `destination` is this reparameterisation. If it is that of other parameters, the log-density
        changes gradually from this one's to the destination's along the way, which is a tempered transition. Returns
        the last state and the decrease in the Hamiltonian, which is the log of the Metropolis ratio. A step's size is
        an angle because this is split HMC, in which the standard normal's part of a step is a rotation.
        """
        values, gradient, momentum = state.values.copy(), state.gradient.copy(), rng.normal(size=len(state.values))
        initial_hamiltonian = state.energy + float(np.einsum("i,i", momentum, momentum)) / 2
        path = self._system, destination._system, destination is not self, steps, angle
        energy = leapfrog(*self._graph, *path, values, momentum, gradient) - destination._constant
        hamiltonian = energy + float(np.einsum("i,i", momentum, momentum)) / 2
        return State(values, energy, gradient), initial_hamiltonian - hamiltonian


def _cavity_features(problem: LatentProblem, approximation: EPApproximation) -> np.ndarray:
    """Return each row's cavity mean and variance, transformed for interpolation, (2, rows).

    They become (mean + offset) / sqrt(1 + variance) and log(variance). These change smoothly with the parameters, even
    where the field is so large that the data tell only its sign.
    """
    means, variances = approximation.cavities
    return np.array([(means + problem.offsets) / np.sqrt(1 + variances), np.log(variances)])


def _choose_design_points(sds: np.ndarray, count: int) -> np.ndarray:
    """Return the points at which to run EP, as rows, in standard deviations from the posterior's centre.

    They are the centre, one point to each side of it along each axis, and up to `count` rows of `sds`, which are
    candidates in the same units. Each candidate that is taken is the farthest from the points before it.
    """
    size = sds.shape[1]
    chosen = np.vstack([np.zeros(size), _AXIAL_DISTANCE * np.eye(size), -_AXIAL_DISTANCE * np.eye(size)])
    for _ in range(count if len(sds) else 0):
        if (gaps := squared_distances(sds, chosen).min(axis=1)).max() < 1:
            break
        chosen = np.vstack([chosen, sds[gaps.argmax()]])
    return chosen


def _spline_basis(sds: np.ndarray, design_points: np.ndarray) -> np.ndarray:
    """Return the spline's basis functions at each row x of `sds`: |x - x_k|^3 for each design point x_k, 1 and x."""
    return np.column_stack([np.linalg.norm(sds[:, None] - design_points, axis=2) ** 3, np.ones(len(sds)), sds])


@dataclass(frozen=True)
class Reparameterisations:
    """The reparameterisation at every point of the parameters, from cavities that a spline interpolates.

    Attributes:
        centre, axes: A point in the middle of the posterior, and a square root of its covariance.
        design_points: Where EP was run, in sds from the `centre` along the columns of `axes`.
        spline_weights: The matrix that turns a row of `_spline_basis` into a weight for each design point.
        features: The `_cavity_features` at the design points, (design points, 2, rows).
        central_predictors: The linear predictors at the centre. They start the numerical search for EP's tilted
            moments, which are those of each row's cavity times its likelihood.
        guess: The initial guess for every iterative linear solve, from EP at the centre.
    """

    problem: LatentProblem
    target: ParameterPosterior
    centre: np.ndarray
    axes: np.ndarray
    design_points: np.ndarray
    spline_weights: np.ndarray
    features: np.ndarray
    central_predictors: np.ndarray
    guess: SolverStart | None

    @classmethod
    def around(cls, target: ParameterPosterior, centre: np.ndarray, axes: np.ndarray, visited: np.ndarray) -> Self:
        """Run EP at design points near `centre` and at some outlying rows of `visited`, and fit the spline to them.

        `axes` is a square root of the parameters' posterior covariance, and `visited` is a sample of their posterior.
        """
        evidence, size = target.likelihood, len(centre)
        assert isinstance(evidence, Evidence)
        problem, extra = evidence.problem, size * _EXTRA_POINTS
        design_points = _choose_design_points(np.linalg.solve(axes, (visited - centre).T).T, extra)
        central_theta, *outer_thetas = target.thetas(centre + design_points @ axes.T)
        central = evidence.approximation(central_theta)
        outer_features = problem.model.graph.map(
            lambda theta: _cavity_features(problem, evidence.approximation(theta, central.start)), outer_thetas
        )
        evidence.solve_count.exact_evaluations += len(design_points)
        basis = _spline_basis(design_points, design_points)
        system = np.vstack([basis, np.pad(basis[:, len(design_points) :].T, ((0, 0), (0, size + 1)))])
        spline = design_points, np.linalg.inv(system)[:, : len(design_points)]
        features = np.array([_cavity_features(problem, central), *outer_features])
        return cls(problem, target, centre, axes, *spline, features, central.gaussian.predictors, central.start.guess)

    def _cavities(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each row's interpolated cavity mean and variance. A far point is first pulled towards the centre."""
        sds = np.linalg.solve(self.axes, point - self.centre)
        reach = np.linalg.norm(self.design_points, axis=1).max() + _EXTRAPOLATION
        sds /= max(min(np.linalg.norm(sds) / reach, np.linalg.norm(point - self.centre) / _LEAST_REACH), 1.0)
        weights = _spline_basis(sds[None], self.design_points)[0] @ self.spline_weights
        scaled_means, log_variances = np.einsum("k,kfn->fn", weights, self.features)
        variances = np.exp(np.minimum(log_variances, 12))
        return scaled_means * np.sqrt(1 + variances) - self.problem.offsets, variances

    def log_densities(self, points: np.ndarray) -> np.ndarray:
        """Return the parameters' log-posterior at each point, by a rough EP from the interpolated cavities."""
        problem, (log_densities, _, thetas) = self.problem, self.target.prior(points)

        def evidence(k: int) -> float:
            tilted = TiltedMoments.of(problem.terms(thetas[k]), *self._cavities(points[k]), self.central_predictors)
            start = EPStart(tilted.pseudo_observations(), self.guess)
            return expectation_propagation(problem, thetas[k], start, _EP_TOLERANCE).value

        usable = np.flatnonzero(np.isfinite(log_densities)).tolist()
        log_densities[usable] += problem.model.graph.map(evidence, usable)
        return log_densities

    def at(self, point: np.ndarray, known: tuple[float, np.ndarray] | None = None) -> Reparameterisation | None:
        """Return the reparameterisation at a point, or None where the prior has no mass.

        `known` holds the point's log-prior and theta, if they have been computed already.
        """
        log_prior, theta = known or next(zip(*self.target.prior(point[None])[::2], strict=True))
        if not math.isfinite(log_prior):
            return None
        problem, terms, (means, variances) = self.problem, self.problem.terms(theta), self._cavities(point)
        tilted = TiltedMoments.of(terms, means, variances, self.central_predictors)
        prior = problem.model.graph.prior(theta)
        gaussian = LatentGaussian(problem, prior, tilted.pseudo_observations(), self.guess, _SOLVE_TOLERANCE)
        # The link bends within about one unit, and the rows that say most may be far more uncertain than that.
        marginal_variances = 1 / (1 / variances + tilted.curvatures)
        weights = marginal_variances * tilted.curvatures + 1e-300
        stiffness = math.sqrt(1 + np.sum(marginal_variances * weights) / weights.sum())
        return Reparameterisation(gaussian, terms, log_prior, stiffness)

    def slope_errors(self, states: np.ndarray) -> np.ndarray:
        """Return the gradient of the exact joint log-density in the parameters, less that of EP's log-posterior.

        Both are taken with the parameters at `centre`, and the first with z fixed at each row of `states`. The result
        is (axes, states), in nats per sd along each of the `axes`. If the states are posterior draws given those
        parameters, its mean over them is EP's bias. If its variance is large, moves of the parameters that hold z fixed
        will often be rejected.
        """
        points = self.centre + np.vstack([self.axes.T, -self.axes.T]) / 2

        def exact_log_densities(point: np.ndarray) -> list[float]:
            reparameterisation = self.at(point)
            return [-reparameterisation.state(values).energy if reparameterisation else math.nan for values in states]

        exact = np.array(self.problem.model.graph.map(exact_log_densities, list(points)))
        with np.errstate(invalid="ignore"):
            gaps = exact - self.log_densities(points)[:, None]
            return np.nan_to_num(np.subtract(*np.split(gaps, 2)), posinf=0, neginf=0)

"""The Gaussian posterior of a latent field and its regression coefficients, given pseudo-observations.

Given the coefficients, the field's precision is Q + W, where Q is Vecchia's prior precision and the diagonal W holds
the pseudo-observations' curvatures, summed by node. An incomplete Cholesky factor of Q + W gives the log-determinant
and the variances, and preconditions the conjugate gradients that give the means. The coefficients are found through
their Schur complement.

A node is a place, as `ConditioningGraph` numbers it, and a row is one observation. A pseudo-observation is the Gaussian
that stands in for a row's likelihood. A field's innovations are its values minus their kriged values from each node's
neighbours.
"""

from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ablink._likelihoods.graph import PrecisionFactor
from ablink._likelihoods.latent_model import LatentProblem
from ablink._support.algebra import products
from ablink._support.threads import parallel_map, spans
from ablink.kernels import latent
from ablink.kernels.simd import LANES64

_SOLVE_TOLERANCE = 1e-7  # the squared error that a solve may leave, in posterior sds
_MOST_ITERATIONS = 60  # of conjugate gradients, in one solve


class PseudoObservations(NamedTuple):
    """The quadratic that replaces each row's log-likelihood: slope x - curvature x^2 / 2.

    Here x is the row's linear predictor less its offset. It amounts to observing slope / curvature with a variance of 1
    / curvature.
    """

    curvatures: np.ndarray
    slopes: np.ndarray


class SolverStart(NamedTuple):
    """Initial guesses for the conjugate-gradient solves of a `LatentGaussian`, taken from a similar one.

    `columns` (coefficients + 1, nodes) holds its `LatentGaussian.responses`, and last the field's mean given the
    regression `coefficients`.
    """

    columns: np.ndarray
    coefficients: np.ndarray


class LatentGaussian:
    """The joint Gaussian posterior of the field and the free coefficients. Arrays have the nodes or rows last.

    Attributes:
        prior: The factor of Q.
        posterior: The incomplete factor of Q + W, which is close to the field's precision given the coefficients.
        mean, coefficients: The field and the coefficients at the joint mode.
        responses: Minus the derivative of the field's conditional mean with respect to each coefficient, (coefficients,
            nodes).
        excess: Each covariate minus its row of `responses`, (coefficients, rows). It is the coefficient's net effect on
            each linear predictor once the field has adjusted.
        innovations: The innovations under the prior of each of the `responses`, and then of the mean.
        root: A square root of the coefficients' covariance, which is `root @ root.T`.
        predictors: The mean of each row's linear predictor, less its offset.
        guess: A start for the solves of a similar posterior.
        is_reliable: Whether the incomplete factorisation did not break down, and the solves converged.
    """

    def __init__(
        self,
        problem: LatentProblem,
        prior: PrecisionFactor,
        pseudo_observations: PseudoObservations,
        guess: SolverStart | None,
        tolerance: float = _SOLVE_TOLERANCE,
    ) -> None:
        self.problem, self.graph = problem, problem.model.graph
        self.prior, self.pseudo_observations = prior, pseudo_observations
        graph, design, (curvatures, slopes) = self.graph, problem.design, pseudo_observations
        self._node_curvatures = graph.sums(curvatures)
        self.posterior = PrecisionFactor(np.empty((graph.n, graph.m)), np.empty(graph.n))
        self._workspace = np.empty((graph.n, graph.m + latent.SPARE_SLOTS + 1))
        self.is_reliable = not latent.factorise(
            graph.neighbors, graph.slots, tuple(prior), self._node_curvatures, self._workspace, tuple(self.posterior)
        )

        start, coefficients = guess or SolverStart(np.zeros((len(design) + 1, graph.n)), np.zeros(len(design)))
        slopes = slopes - curvatures * np.einsum("kn,k->n", design, coefficients)
        columns, self.innovations = self._solve(np.vstack([design * curvatures, slopes]), start, tolerance)
        self.responses, self.excess = columns[:-1], design - graph.each_row(columns[:-1].T).T
        # These forms have errors of the second order in those of the solves.
        scaled_innovations = self.innovations[:-1] * prior.precisions
        precision = products(self.excess * curvatures, self.excess)
        precision += products(scaled_innovations, self.innovations[:-1])
        precision += problem.precision + np.diag(1e-13 * np.diag(precision))  # positive definite, despite rounding
        self.root = np.linalg.inv(np.linalg.cholesky(precision)).T
        gradient = np.einsum("kn,n->k", self.excess, slopes - curvatures * graph.each_row(columns[-1]))
        gradient += np.einsum("kn,n->k", scaled_innovations, self.innovations[-1]) - problem.precision @ coefficients
        step = self.root @ (gradient @ self.root)
        columns[-1] -= np.einsum("kn,k->n", self.responses, step)
        self.innovations[-1] -= np.einsum("kn,k->n", self.innovations[:-1], step)
        self.mean, self.coefficients = columns[-1], coefficients + step
        self.guess = SolverStart(columns, self.coefficients)
        self.predictors = graph.each_row(self.mean) + np.einsum("kn,k->n", design, self.coefficients)

    def _solve(self, by_row: np.ndarray, start: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
        """Solve (Q + W) x = b for each b in `by_row` (count, rows), after summing it by node.

        Returns the solutions and their innovations, each (count, nodes). A solve that fails clears `is_reliable`.
        """
        graph, right_sides, solutions = self.graph, self.graph.sums(by_row.T), np.empty((2, len(by_row), self.graph.n))
        system = graph.neighbors, tuple(self.prior), self._node_curvatures, tuple(self.posterior)

        def solve(span: slice) -> float:
            lanes, count = np.zeros((3, graph.n, LANES64)), span.stop - span.start
            lanes[0, :, :count], lanes[1, :, :count] = right_sides[:, span], start[span].T
            squared_error = latent.solve(*system, lanes[0], tolerance, _MOST_ITERATIONS, lanes[1], lanes[2])
            solutions[:, span] = lanes[1:, :, :count].transpose(0, 2, 1)
            return squared_error

        squared_errors = parallel_map(solve, spans(len(by_row), LANES64))
        self.is_reliable &= all(squared_error <= max(tolerance, 1e-3) for squared_error in squared_errors)
        return solutions[0], solutions[1]

    @cached_property
    def covariances(self) -> np.ndarray:
        """The field's posterior covariances given the coefficients, only between each node and its neighbours.

        There is a row for each node. It begins with the covariances with the node's neighbours and ends with the node's
        variance, as `kernels.latent.invert` writes them.
        """
        latent.invert(self.graph.neighbors, self.graph.slots, tuple(self.posterior), self._workspace)
        return self._workspace

    def whitened(self, effects: np.ndarray) -> np.ndarray:
        """Convert derivatives (coefficients, n) with respect to the coefficients into ones with respect to z.

        Here z is the standard normal vector for which the coefficients equal their mean plus `root @ z`.
        """
        return np.einsum("jk,jn->kn", self.root, effects)

    def variances(self) -> np.ndarray:
        """Return the variance of each row's linear predictor. The coefficients add to it if they are integrated out."""
        variances = self.graph.each_row(np.maximum(self.covariances[:, -1], 1 / self.posterior.precisions))
        if self.problem.integrated:
            coefficient_effects = self.whitened(self.excess)
            variances = variances + np.einsum("kn,kn->n", coefficient_effects, coefficient_effects)
        return variances

    def log_volume(self) -> float:
        """Return half the log of the prior precision's determinant over the posterior's, up to a constant."""
        half_log_ratio = float(np.sum(np.log(self.prior.precisions / self.posterior.precisions))) / 2
        return half_log_ratio + (float(np.log(np.diag(self.root)).sum()) if self.problem.integrated else 0.0)

    def log_evidence(self) -> float:
        """Return the log marginal likelihood of the pseudo-observations, up to a constant for each row.

        The constants are chosen so that each row's quadratic log-likelihood is 0 at the row's entry of `predictors`.
        """
        squares = np.sum(self.prior.precisions * self.innovations[-1] ** 2)
        return self.log_volume() - float(squares + self.coefficients @ self.problem.precision @ self.coefficients) / 2

    def sensitivities(self) -> PrecisionFactor:
        """Return the log-evidence's derivatives with respect to the prior's weights and log-precisions."""
        graph, derivatives = self.graph, PrecisionFactor(np.empty_like(self.prior.weights), np.empty(self.graph.n))
        fields = np.column_stack([self.mean, *(self.whitened(self.responses) if self.problem.integrated else [])])
        arrays = graph.neighbors, graph.slots, tuple(self.prior), tuple(self.posterior), self.covariances, fields
        fill_span = partial(latent.sensitivities, *arrays)
        parallel_map(
            lambda span: fill_span(span.start, tuple(array[span] for array in derivatives)), spans(graph.n, 512)
        )
        return derivatives

    def marginal_gram(self, vectors: np.ndarray) -> np.ndarray:
        """Return A V^-1 A' for the `vectors` A (count, rows), where V is the pseudo-observations' marginal covariance.

        V includes the variation of the field and of the free coefficients under their priors.
        """
        curvatures, precisions = self.pseudo_observations.curvatures, self.prior.precisions
        norms = np.sqrt(np.einsum("kn,kn,n->k", vectors, vectors, curvatures))[:, None] + 1e-300
        vectors = vectors / norms
        fields, innovations = self._solve(
            vectors * curvatures, np.zeros((len(vectors), self.graph.n)), _SOLVE_TOLERANCE
        )
        residuals = vectors - self.graph.each_row(fields.T).T
        cross_products = products(residuals * curvatures, self.excess)
        cross_products += products(innovations * precisions, self.innovations[:-1])
        gram = products(residuals * curvatures, residuals) + products(innovations * precisions, innovations)
        return (gram - products(cross_products @ self.root, cross_products @ self.root)) * norms * norms.T

    def beta(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean of beta in standard form, and a square root of its covariance, which is 0 if it is fixed."""
        free_count = len(self.root)
        return self.problem.beta(self.coefficients), np.pad(self.root, (0, self.problem.model.p - free_count))

    def betas(self, states: np.ndarray) -> np.ndarray:
        """Transform standard normal `states` into posterior draws of beta, in standard form.

        A state is a row of standard normals: one for each node, and then one for each free coefficient.
        """
        return self.problem.beta(self.coefficients + np.einsum("jk,...k->...j", self.root, states[..., self.graph.n :]))

    def fields(self, states: np.ndarray) -> np.ndarray:
        """Transform standard normal `states` into posterior draws of the field, (states, nodes).

        A state is a row of standard normals: one for each node, and then one for each free coefficient.
        """
        node_normals, coefficient_normals = np.split(states, [self.graph.n], axis=1)
        fields = self.graph.fields_from_innovations(
            self.posterior.weights, (node_normals / np.sqrt(self.posterior.precisions)).T
        ).T
        return fields + self.mean - np.einsum("dk,kn->dn", coefficient_normals, self.whitened(self.responses))

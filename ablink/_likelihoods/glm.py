"""The generalised linear model with no field, which starts expectation propagation and detects separation."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ablink._likelihoods.expectation_propagation import EPApproximation, EPStart, TiltedMoments, expectation_propagation
from ablink._likelihoods.latent_gaussian import PseudoObservations
from ablink._likelihoods.latent_model import WEAK_SD, LatentModel, LatentProblem
from ablink._support.errors import listed

_SEPARATED_SD = 10.0  # a coefficient in standard form with a larger sd than this is taken to be separated
LARGEST_STARTING_VARIANCE = 5.0  # the most that a start assumes for the field's variance, on the link's scale


class GLMFit(NamedTuple):
    """A generalised linear model at the mode of its coefficients.

    Attributes:
        predictors: Each row's linear predictor, less its offset.
        curvatures: Minus the second derivative of each row's log-likelihood.
        precision: The coefficients' precision matrix, with that of their prior.
    """

    coefficients: np.ndarray
    predictors: np.ndarray
    curvatures: np.ndarray
    precision: np.ndarray

    @classmethod
    def of(cls, problem: LatentProblem) -> "GLMFit":
        """Fit the model by Newton's method with step halving, at a dispersion of 1."""
        terms, design = problem.terms(np.ones(len(problem.model.units))), problem.design
        coefficients, step, best_value = np.zeros(len(design)), np.zeros(len(design)), -np.inf
        for _ in range(200):
            predictors = np.einsum("kn,k->n", design, trial := coefficients + step)
            logliks = TiltedMoments.at(terms, predictors)
            if not (value := logliks.log_normalisers.sum() - trial @ problem.precision @ trial / 2) >= best_value:
                step = step / 2
                continue
            fit = cls(
                trial, predictors, logliks.curvatures, problem.weighted_gram(logliks.curvatures) + problem.precision
            )
            gradient = np.einsum("kn,n->k", design, logliks.slopes) - problem.precision @ trial
            coefficients, step, best_value = trial, np.linalg.solve(fit.precision, gradient), value
            if step @ gradient < 1e-6:
                break
        return fit

    def separation_warnings(self, model: LatentModel) -> list[str]:
        """Return a list with one warning that names the covariates that separate the data, or an empty list.

        Under separation, the likelihood keeps rising as a coefficient goes to infinity.
        """
        curvatures, directions = np.linalg.eigh(self.precision)
        if not (flat := curvatures < _SEPARATED_SD**-2).any():
            return []
        structure, runaway = model.structure, directions[:, flat] @ (self.coefficients @ directions[:, flat])
        effects = np.abs(model.regression.user_root(runaway[:, None])[structure.intercept :, 0])
        X = structure.covariates.values
        effects *= np.ptp(X, axis=0) if structure.intercept else np.abs(X).max(axis=0)
        by_name = zip(structure.beta_names[structure.intercept :], effects, strict=True)
        if not (names := [name for name, effect in by_name if effect > effects.max() / 5]):
            return []
        what = "the classes" if model.family.column == "trials" else "the zeros from the other counts"
        return [
            f"covariate {listed(names)} separates {what}, at least in part, so the data do not determine its "
            "coefficient, which only beta's prior keeps finite; drop it, or merge its rare levels"
        ]

    def start(self, problem: LatentProblem, theta: np.ndarray) -> EPStart:
        """Return the pseudo-observations with which expectation propagation starts at `theta`.

        They approximate each row's likelihood over a normal distribution of its linear predictor. That normal's mean is
        this fit's predictor, and its variance is the field's, up to `LARGEST_STARTING_VARIANCE`.
        """
        sigma2 = float(problem.model.covariance.sigma2(theta))
        variances = np.full(len(self.predictors), min(sigma2, LARGEST_STARTING_VARIANCE))
        return EPStart(TiltedMoments.of(problem.terms(theta), self.predictors, variances).pseudo_observations())


def maximum_likelihood_problem(model: LatentModel, beta: np.ndarray | None) -> tuple[LatentProblem, GLMFit, list[str]]:
    """Set up a latent model for maximum likelihood, in which beta is maximised over and not integrated out.

    Returns the `LatentProblem`, its `GLMFit`, and a list of any warnings of separation. `beta` is the fixed value in
    standard form, or None. Under separation no finite beta is best, so beta is given a weak normal prior.
    """
    problem = LatentProblem.of(model, beta, integrated=False)
    if warning_texts := (glm := GLMFit.of(problem)).separation_warnings(model):
        problem = LatentProblem.of(model, beta, integrated=False, sd=WEAK_SD)
        glm = GLMFit.of(problem)
    return problem, glm, warning_texts


def expectation_propagation_in_turn(
    cases: Iterable[tuple[LatentProblem, np.ndarray]], tolerance: float
) -> Iterator[EPApproximation]:
    """Yield expectation propagation's approximation for each pair of a problem and a theta, all of one model.

    Each run begins where the last ended, or from the fit with no field if that did not converge.
    """
    approximation = None
    for problem, theta in cases:
        if approximation is None or not approximation.converged:
            start = GLMFit.of(problem).start(problem, theta)
        else:
            curvatures, slopes = approximation.gaussian.pseudo_observations
            offset_changes = problem.offsets - approximation.gaussian.problem.offsets
            start = EPStart(PseudoObservations(curvatures, slopes - curvatures * offset_changes))
        yield (approximation := expectation_propagation(problem, theta, start, tolerance))


def approximate_loglik(model: LatentModel, theta: np.ndarray, beta: np.ndarray | None) -> float:
    """Return the approximate log-likelihood at `theta` and `beta`, in standard form. A `beta` of None is estimated."""
    problem, glm, _ = maximum_likelihood_problem(model, beta)
    return expectation_propagation(problem, theta, glm.start(problem, theta), 1e-7).unpenalised_value
